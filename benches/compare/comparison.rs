//! Runs several contenders in turn, and prints how the first one stands to each of the others.
//!
//! A server that writes through the page cache is slowed down when it meets cold memory, and a server that writes
//! past the cache is not. Such a round would flatter chunkvault. It shows in the CPU time, and is run again.

use crate::measure::{Sample, median, rounds};

/// A run is disturbed if a unit of work costs more than this many times the contender's cheapest.
const MAX_COST_OVER_CHEAPEST: f64 = 1.3;
/// At most this many times the wanted number of rounds are run.
const MAX_ROUNDS_FACTOR: usize = 3;

/// A server and the work that it is given, by the name under which it is printed.
pub type Contender<'a> = (&'a str, &'a dyn Fn() -> Sample);

/// Measures the contenders, and prints a line for each.
///
/// Each ratio is that of the first contender's median to the one on that line: once to its median, and once to its
/// best run.
pub fn compare(unit: &str, contenders: &[Contender<'_>]) {
    let wanted = rounds() as usize;
    let mut runs = vec![Vec::new(); contenders.len()];
    for _ in 0..MAX_ROUNDS_FACTOR * wanted {
        for ((_, run), samples) in contenders.iter().zip(&mut runs) {
            if undisturbed(samples).len() < wanted {
                samples.push(run());
            }
        }
    }

    println!(
        "{:<30}{unit:>11}{:>16}{:>7}{:>10}{:>9}{:>7}{:>9}{:>12}{:>10}",
        "median of the runs",
        "(least, most)",
        "CPU s",
        "client s",
        "peak MiB",
        "ratio",
        "to best",
        "CPU to best",
        "repeated"
    );
    // The first contender is what is being judged, so none of its runs is left out.
    print_line(contenders[0].0, &runs[0], &runs[0], runs[0].len() - wanted);
    for ((name, _), samples) in contenders.iter().zip(&runs).skip(1) {
        print_line(name, &undisturbed(samples), &runs[0], samples.len() - wanted);
    }
}

fn undisturbed(samples: &[Sample]) -> Vec<Sample> {
    let max_cost = MAX_COST_OVER_CHEAPEST * least(samples, Sample::cost);
    samples.iter().copied().filter(|sample| sample.cost() <= max_cost).collect()
}

fn least(samples: &[Sample], figure: fn(&Sample) -> f64) -> f64 {
    samples.iter().map(figure).fold(f64::INFINITY, f64::min)
}

fn most(samples: &[Sample], figure: fn(&Sample) -> f64) -> f64 {
    samples.iter().map(figure).fold(0.0, f64::max)
}

fn print_line(name: &str, samples: &[Sample], first: &[Sample], repeated: usize) {
    let rate_of = |sample: &Sample| sample.rate;
    let rate = median(samples.iter().map(rate_of));
    let best_rate = most(samples, rate_of);
    let spread = format!("({:.0}, {best_rate:.0})", least(samples, rate_of));
    let cpu = median(samples.iter().map(|sample| sample.cpu_seconds));
    let client_cpu = median(samples.iter().map(|sample| sample.client_cpu_seconds));
    let peak = most(samples, |sample| sample.peak_mebibytes);

    let first_rate = median(first.iter().map(rate_of));
    let ratio = first_rate / rate;
    let ratio_to_best = first_rate / best_rate;
    let cpu_to_best = median(first.iter().map(Sample::cost)) / least(samples, Sample::cost);

    print!("{name:<30}{rate:>11.0}{spread:>16}{cpu:>7.2}{client_cpu:>10.2}{peak:>9.0}");
    println!("{ratio:>7.2}{ratio_to_best:>9.2}{cpu_to_best:>12.2}{repeated:>10}");
}
