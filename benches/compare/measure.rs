//! Times a piece of work, and prints the medians of several contenders side by side.

use std::time::Instant;

use crate::harness::knob;
use crate::process::{cpu_seconds, peak_mebibytes};

pub const GIB: usize = 1 << 30;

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

/// Gives each run the same start: no one else's dirty pages, and memory that was touched a moment ago.
///
/// A virtual machine's idle memory is several times slower to write.
pub fn prepare_machine() {
    rustix::fs::sync();
    std::hint::black_box(vec![1u8; 3 * GIB / 2]);
}

/// What one run of one contender has measured.
#[derive(Clone, Copy)]
pub struct Sample {
    /// The units of work that were done in a second.
    pub rate: f64,
    pub cpu_seconds: f64,
    pub peak_mebibytes: f64,
}

/// Measures the server with this process id during `work`, which returns how many units it has done.
pub fn sample(pid: i32, work: impl FnOnce() -> f64) -> Sample {
    prepare_machine();
    let cpu_seconds_before = cpu_seconds(pid);
    let started = Instant::now();

    let units_done = work();

    Sample {
        rate: units_done / started.elapsed().as_secs_f64(),
        cpu_seconds: cpu_seconds(pid) - cpu_seconds_before,
        peak_mebibytes: peak_mebibytes(pid),
    }
}

/// Runs the named contenders in turn, round after round, and prints a line for each.
///
/// Each ratio is that of the first contender to the one on that line. It is taken within a round, so that a machine
/// that speeds up or slows down between rounds does not change it.
pub fn compare(unit: &str, contenders: &[(&str, &dyn Fn() -> Sample)]) {
    let mut samples = vec![Vec::new(); contenders.len()];
    for _ in 0..rounds() {
        for (index, (_, run)) in contenders.iter().enumerate() {
            samples[index].push(run());
        }
    }

    println!(
        "{:<28}{unit:>12}{:>8}{:>10}{:>12}{:>14}{:>11}",
        "median of rounds", "CPU s", "peak MiB", "rate ratio", "(least, most)", "CPU ratio"
    );
    for (index, (name, _)) in contenders.iter().enumerate() {
        print_line(name, &samples[index], &samples[0]);
    }
}

/// Prints one contender's medians. Both slices have a sample for each round.
fn print_line(name: &str, samples: &[Sample], baseline: &[Sample]) {
    let rate = median(samples.iter().map(|sample| sample.rate));
    let cpu = median(samples.iter().map(|sample| sample.cpu_seconds));
    let peak = median(samples.iter().map(|sample| sample.peak_mebibytes));

    let mut rate_ratios = Vec::new();
    let mut cpu_ratios = Vec::new();
    for (first, this) in baseline.iter().zip(samples) {
        rate_ratios.push(first.rate / this.rate);
        cpu_ratios.push(first.cpu_seconds / this.cpu_seconds);
    }
    rate_ratios.sort_by(f64::total_cmp);
    let spread = format!("{:.2}, {:.2}", rate_ratios.first().unwrap(), rate_ratios.last().unwrap());
    let rate_ratio = median(rate_ratios);
    let cpu_ratio = median(cpu_ratios);

    println!("{name:<28}{rate:>12.0}{cpu:>8.2}{peak:>10.0}{rate_ratio:>12.2}{spread:>14}{cpu_ratio:>11.2}");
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
