//! Timing, CPU, memory and medians.

use std::time::Instant;

use crate::harness::knob;

pub const GIB: usize = 1 << 30;

pub fn rounds() -> u64 {
    knob("ROUNDS", 5)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// The process and its children, such as nginx's workers.
fn family(pid: i32) -> Vec<String> {
    let children = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    children.split_whitespace().map(str::to_string).chain([pid.to_string()]).collect()
}

pub fn cpu_seconds(pid: i32) -> f64 {
    let ticks = |pid| {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        stat.rsplit(") ")
            .next()
            .unwrap()
            .split(' ')
            .skip(11)
            .take(2)
            .map(|field| field.parse::<f64>().unwrap())
            .sum::<f64>()
    };
    family(pid).into_iter().map(ticks).sum::<f64>() / 100.0
}

/// The CPU time of a process during `work`, finer than the ticks of [`cpu_seconds`]. It leaves out threads that end meanwhile.
pub fn exact_cpu_seconds(pid: i32, work: impl FnOnce()) -> f64 {
    let nanoseconds = |thread: std::fs::DirEntry| {
        let statistics = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        Some((thread.file_name(), statistics.split(' ').next()?.parse::<f64>().ok()?))
    };
    let by_thread = || std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().filter_map(nanoseconds);
    let before: std::collections::HashMap<_, _> = by_thread().collect();
    work();
    by_thread().map(|(thread, after)| after - before.get(&thread).unwrap_or(&0.0)).sum::<f64>() / 1e9
}

pub fn peak_mebibytes(pid: i32) -> f64 {
    let kibibytes = |pid| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<f64>().unwrap()
    };
    family(pid).into_iter().map(kibibytes).sum::<f64>() / 1024.0
}

/// Gives each run the same start: no one else's dirty pages, and memory that was touched a moment ago,
/// since a virtual machine's idle memory is several times slower to write.
pub fn level_the_field() {
    rustix::fs::sync();
    std::hint::black_box(vec![1u8; 3 * GIB / 2]);
}

#[derive(Clone, Copy)]
pub struct Sample {
    /// Work a second.
    pub rate: f64,
    pub cpu_seconds: f64,
    pub peak_mebibytes: f64,
}

/// `work` returns how much it has done.
pub fn sample(pid: i32, work: impl FnOnce() -> f64) -> Sample {
    level_the_field();
    let (cpu_before, started) = (cpu_seconds(pid), Instant::now());
    let rate = work() / started.elapsed().as_secs_f64();
    Sample { rate, cpu_seconds: cpu_seconds(pid) - cpu_before, peak_mebibytes: peak_mebibytes(pid) }
}

/// Runs the contenders in turn, round after round. Each ratio is the first one's to that line's, within a round.
pub fn compare(unit: &str, contenders: &[(&str, &dyn Fn() -> Sample)]) {
    let all: Vec<Vec<Sample>> = (0..rounds()).map(|_| contenders.iter().map(|(_, run)| run()).collect()).collect();
    println!(
        "{:<28}{unit:>12}{:>8}{:>10}{:>12}{:>14}{:>11}",
        "median of rounds", "CPU s", "peak MiB", "rate ratio", "(least, most)", "CPU ratio"
    );
    for (index, (name, _)) in contenders.iter().enumerate() {
        let of = |value: fn(&Sample) -> f64| median(all.iter().map(|round| value(&round[index])));
        let ratios = || all.iter().map(|round| round[0].rate / round[index].rate);
        let spread = format!("{:.2}, {:.2}", ratios().fold(f64::MAX, f64::min), ratios().fold(0.0, f64::max));
        let cpu_ratio = median(all.iter().map(|round| round[0].cpu_seconds / round[index].cpu_seconds));
        let (rate, cpu, peak) =
            (of(|sample| sample.rate), of(|sample| sample.cpu_seconds), of(|sample| sample.peak_mebibytes));
        println!("{name:<28}{rate:>12.0}{cpu:>8.2}{peak:>10.0}{:>12.2}{spread:>14}{cpu_ratio:>11.2}", median(ratios()));
    }
}
