//! Measures whether one user's costly requests hurt others, and whether their cost grows faster than their size.

mod cap;
mod loads;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use self::cap::MemoryCap;
use self::loads::{Actors, FILES_LEFT_OPEN, LOADS, Load, Sender};
use crate::contenders::Vault;
use crate::harness::{Api, MIB, Server, knob, new_id, pause};
use crate::measure::{Growth, growth, rounds, seconds};
use crate::process::{exact_cpu_seconds, peak_mebibytes, reset_peak_memory};

const CAP_BYTES: usize = 512 * MIB;
const TARGET_WAIT_SECONDS: f64 = 2.0;
const PAUSE_BETWEEN_COMMITS_MILLIS: u64 = 20;
/// The statuses with which a server may refuse a load that is over a limit or a budget.
const ALLOWED_REFUSALS: [u16; 2] = [413, 503];

/// Returns the loads to run. `LOADS=rows,commit` chooses only those whose names hold one of those words.
fn chosen_loads() -> impl Iterator<Item = &'static Load> {
    let words = std::env::var("LOADS").unwrap_or_default();
    LOADS.iter().filter(move |load| words.split(',').any(|word| load.name.contains(word)))
}

/// A load whose items exist, and whose requests are ready to be sent.
struct PreparedLoad {
    name: &'static str,
    send: Sender,
}

/// Prepares a load with a user of its own.
fn prepare(vault: &Vault, load: &Load, size: usize) -> PreparedLoad {
    let login = new_id();
    let (user, user_id) = vault.api.add_user(&login);
    let actors = Actors { admin: vault.api.clone(), user, user_id, login };
    PreparedLoad { name: load.name, send: (load.prepare)(&actors, size) }
}

fn label_of(load: &Load) -> String {
    format!("{} {}", load.size, load.name)
}

fn all_served(statuses: &[u16]) -> bool {
    statuses.iter().all(|status| *status < 300)
}

/// Counts the statuses, as in `6 x 200, 34 x 503`. Panics on a failure that is no orderly refusal.
fn tally(statuses: &[u16]) -> String {
    let mut counts = BTreeMap::<u16, usize>::new();
    for &status in statuses {
        assert!(status < 300 || ALLOWED_REFUSALS.contains(&status), "a load was answered with {status}");
        *counts.entry(status).or_default() += 1;
    }

    let entries: Vec<_> = counts.iter().map(|(status, count)| format!("{count} x {status}")).collect();
    entries.join(", ")
}

/// Commits one small file after another until it is told to stop. Returns the seconds of the longest commit.
fn commit_small_files(user: &Api, should_stop: &AtomicBool) -> f64 {
    let mut longest_seconds: f64 = 0.0;
    while !should_stop.load(Ordering::Relaxed) {
        let (transaction, id) = user.stage(b"small");
        let commit_seconds = seconds(|| user.commit(&transaction, &[&id]).send().is(200));
        longest_seconds = longest_seconds.max(commit_seconds);
        pause(PAUSE_BETWEEN_COMMITS_MILLIS);
    }
    longest_seconds
}

/// Runs the loads at once while another user commits small files, and prints a line about it.
///
/// Returns the seconds of the longest of those commits.
fn run_beside_small_commits(vault: &Vault, label: &str, loads: &[PreparedLoad]) -> f64 {
    let (bystander, _) = vault.api.add_user(&new_id());
    let loads_are_over = AtomicBool::new(false);
    reset_peak_memory(vault.pid);

    std::thread::scope(|scope| {
        let commits = scope.spawn(|| commit_small_files(&bystander, &loads_are_over));
        let started = Instant::now();
        let threads: Vec<_> = loads.iter().map(|load| scope.spawn(&load.send)).collect();
        // A load's panic is passed on only after the commits have stopped. Otherwise the scope would never end.
        let results: Vec<_> = threads.into_iter().map(|thread| thread.join()).collect();
        let load_seconds = started.elapsed().as_secs_f64();

        loads_are_over.store(true, Ordering::Relaxed);
        let wait_seconds = commits.join().unwrap();
        let statuses_by_load: Vec<_> = results.into_iter().map(Result::unwrap).collect();

        let peak = peak_mebibytes(vault.pid);
        let answers = tally(&statuses_by_load.concat());
        println!("{label:<36}{load_seconds:>8.1}{peak:>10.0}{wait_seconds:>10.2}   {answers}");
        for (load, statuses) in loads.iter().zip(&statuses_by_load) {
            if loads.len() > 1 && all_served(statuses) {
                println!("    none refused: {}", load.name);
            }
        }
        wait_seconds
    })
}

/// Runs each load alone, and then all of them at once, on a server whose memory is capped.
///
/// `ALONE=0` leaves out the first part.
pub fn under_a_cap() {
    let cap = MemoryCap::new(CAP_BYTES);
    let start_capped_vault = || {
        let mut server = Server::new(&[]);
        server.wrapper = cap.wrapper();
        Vault::of(server.started())
    };
    println!("{:<36}{:>8}{:>10}{:>10}   answers", "under 512 MiB", "s", "peak MiB", "wait s");
    let mut longest_seconds: f64 = 0.0;

    if knob("ALONE", 1) == 1 {
        for load in chosen_loads() {
            let vault = start_capped_vault();
            let prepared = prepare(&vault, load, load.size);
            let wait_seconds = run_beside_small_commits(&vault, &label_of(load), &[prepared]);
            longest_seconds = longest_seconds.max(wait_seconds);
        }
    }

    for _ in 0..rounds() {
        let vault = start_capped_vault();
        let loads: Vec<_> = chosen_loads().map(|load| prepare(&vault, load, load.size)).collect();
        // This load is also sent beforehand, so that the budget for open files is full all along.
        if let Some(open_files) = loads.iter().find(|load| load.name == FILES_LEFT_OPEN) {
            (open_files.send)();
        }
        let wait_seconds = run_beside_small_commits(&vault, "all at once", &loads);
        longest_seconds = longest_seconds.max(wait_seconds);
    }

    println!("the longest small commit took {longest_seconds:.2} s; the target is {TARGET_WAIT_SECONDS} s");
}

/// Prints the server's CPU time for each load and for a tenth of it, and the ratio of their costs for each unit.
pub fn at_ten_times_the_size() {
    println!("{:<36}{:>14}{:>14}{:>8}", "server CPU, median of rounds", "a tenth: ms", "whole: ms", "ratio");
    for load in chosen_loads().filter(|load| load.has_unit_cost) {
        let Growth { small_millis, large_millis, ratio } =
            growth(|| cpu_millis(load, load.size / 10), || cpu_millis(load, load.size));
        let unit_cost_ratio = ratio / 10.0;
        println!("{:<36}{small_millis:>14.1}{large_millis:>14.1}{unit_cost_ratio:>8.2}", label_of(load));
    }
}

/// Sends a load to a fresh and quiet server, and returns the CPU time that the server spent on it.
fn cpu_millis(load: &Load, size: usize) -> f64 {
    let vault = Vault::start(&[]);
    let prepared = prepare(&vault, load, size);
    let cpu_seconds = exact_cpu_seconds(vault.pid, || {
        let statuses = (prepared.send)();
        assert!(all_served(&statuses), "{size} {} were refused", load.name);
    });
    cpu_seconds * 1e3
}
