//! Times a piece of work.

use std::io::Write;
use std::time::Instant;

use parking_lot::Mutex;

use crate::harness::{MIB, knob};
use crate::process::{cpu_seconds, own_cpu_seconds, peak_mebibytes};

pub const GIB: usize = 1 << 30;
const WARMED_BYTES: usize = 3 * GIB / 2;
const MAX_WARMING_PASSES: usize = 4;
/// Memory counts as warm if writing it takes less than this many times as long as it has at best.
const MAX_WARM_OVER_QUICKEST: f64 = 1.5;

/// Returns how often each measurement is repeated. The variable `ROUNDS` sets it.
pub fn rounds() -> u64 {
    knob("ROUNDS", 5)
}

/// Returns the middle value, or the higher of the two in the middle.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Converts bytes to decimal megabytes, the unit in which speeds are printed.
pub fn megabytes(bytes: usize) -> f64 {
    bytes as f64 / 1e6
}

/// Returns how long the work takes.
pub fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// Gives each run the same start: no one else's dirty pages, and memory that was in use a moment ago.
///
/// A virtual machine gives idle memory back to its host, and is then ten times slower to write it. So this fills the
/// page cache and frees it again, until that is about as quick as it has ever been.
pub fn prepare_machine() {
    static QUICKEST_SECONDS: Mutex<Option<f64>> = Mutex::new(None);

    rustix::fs::sync();
    let mut quickest = QUICKEST_SECONDS.lock();
    for _ in 0..MAX_WARMING_PASSES {
        let taken = seconds(pass_through_page_cache);
        let is_warm = quickest.is_some_and(|quickest| taken < MAX_WARM_OVER_QUICKEST * quickest);
        *quickest = Some(quickest.map_or(taken, |quickest| quickest.min(taken)));
        if is_warm {
            return;
        }
    }
}

/// Writes a file that is gone again before it reaches the disk.
fn pass_through_page_cache() {
    let mut file = tempfile::tempfile().unwrap();
    let piece = vec![1; MIB];
    for _ in 0..WARMED_BYTES / MIB {
        file.write_all(&piece).unwrap();
    }
}

/// What one run of one contender has measured.
#[derive(Clone, Copy)]
pub struct Sample {
    /// The units of work that were done in a second.
    pub rate: f64,
    /// The server's CPU time for all of the run.
    pub cpu_seconds: f64,
    /// The same for the client, which is this process and the programs that it has run.
    pub client_cpu_seconds: f64,
    pub units: f64,
    pub peak_mebibytes: f64,
}

impl Sample {
    /// Returns the server's CPU seconds for one unit of work.
    pub fn cost(&self) -> f64 {
        self.cpu_seconds / self.units
    }
}

/// Measures the server with this process id during `work`, which returns how many units it has done.
pub fn sample(pid: i32, work: impl FnOnce() -> f64) -> Sample {
    prepare_machine();
    let cpu_seconds_before = cpu_seconds(pid);
    let client_seconds_before = own_cpu_seconds();
    let started = Instant::now();

    let units = work();

    Sample {
        rate: units / started.elapsed().as_secs_f64(),
        cpu_seconds: cpu_seconds(pid) - cpu_seconds_before,
        client_cpu_seconds: own_cpu_seconds() - client_seconds_before,
        units,
        peak_mebibytes: peak_mebibytes(pid),
    }
}

/// The medians of a time that was taken at a small and at a large size.
pub struct Growth {
    pub small_millis: f64,
    pub large_millis: f64,
    /// The median of each round's large time over its small one.
    pub ratio: f64,
}

/// Takes both times in turn, round after round.
pub fn growth(small_millis: impl Fn() -> f64, large_millis: impl Fn() -> f64) -> Growth {
    let mut smalls = Vec::new();
    let mut larges = Vec::new();
    let mut ratios = Vec::new();
    for _ in 0..rounds() {
        let small = small_millis();
        let large = large_millis();
        smalls.push(small);
        larges.push(large);
        ratios.push(large / small);
    }
    Growth { small_millis: median(smalls), large_millis: median(larges), ratio: median(ratios) }
}
