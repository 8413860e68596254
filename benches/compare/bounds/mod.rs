//! Whether costly requests hurt others: under a memory cap, alone and all at once, and at ten times the size.

mod cap;
mod loads;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use self::cap::MemoryCap;
use self::loads::{Actors, LOADS, Load, Prepared};
use crate::contenders::Vault;
use crate::harness::*;
use crate::measure::{exact_cpu_seconds, median, peak_mebibytes, rounds, seconds};

const CAP_BYTES: usize = 512 * MIB;
const LONGEST_WAIT_SECONDS: f64 = 2.0;

/// `LOADS=rows,commit` runs only the loads whose names hold one of those words.
fn chosen() -> impl Iterator<Item = &'static Load> {
    let wanted = std::env::var("LOADS").unwrap_or_default();
    LOADS.iter().filter(move |load| wanted.split(',').any(|word| load.name.contains(word)))
}

/// With a user of its own.
fn prepare(vault: &Vault, load: &Load, size: usize) -> Prepared {
    let login = new_id();
    let (user, user_id) = vault.api.add_user(&login);
    (load.prepare)(&Actors { admin: vault.api.clone(), user, user_id, login }, size)
}

fn tally(statuses: &[u16]) -> String {
    let mut counts = BTreeMap::<u16, usize>::new();
    for status in statuses {
        assert!(*status < 300 || [413, 503].contains(status), "a load was answered with {status}");
        *counts.entry(*status).or_default() += 1;
    }
    counts.iter().map(|(status, count)| format!("{count} x {status}")).collect::<Vec<_>>().join(", ")
}

/// Runs the loads at once while another user commits small files. Returns the longest of those commits.
fn beside_small_commits(vault: &Vault, name: &str, loads: &[(&str, Prepared)]) -> f64 {
    let bystander = vault.api.add_user(&new_id()).0;
    let is_over = AtomicBool::new(false);
    // This resets the peak.
    std::fs::write(format!("/proc/{}/clear_refs", vault.pid), "5").unwrap();
    let commit_on = || {
        let mut longest: f64 = 0.0;
        while !is_over.load(Ordering::Relaxed) {
            let (transaction, id) = bystander.stage(b"small");
            let took = seconds(|| drop(bystander.commit(&transaction, &[&id]).send().is(200)));
            longest = longest.max(took);
            pause(20);
        }
        longest
    };
    let mut statuses = Vec::new();
    let (took, longest) = std::thread::scope(|scope| {
        let commits = scope.spawn(commit_on);
        let took = seconds(|| {
            let running: Vec<_> = loads.iter().map(|(_, load)| scope.spawn(load)).collect();
            statuses = running.into_iter().map(|load| load.join()).collect();
        });
        is_over.store(true, Ordering::Relaxed);
        (took, commits.join().unwrap())
    });
    let statuses: Vec<_> = statuses.into_iter().map(Result::unwrap).collect();
    println!("{name:<36}{took:>8.1}{:>10.0}{longest:>10.2}   {}", peak_mebibytes(vault.pid), tally(&statuses.concat()));
    let is_served = |(_, statuses): &(_, &Vec<u16>)| loads.len() > 1 && statuses.iter().all(|status| *status < 300);
    for ((name, _), _) in loads.iter().zip(&statuses).filter(is_served) {
        println!("    none refused: {name}");
    }
    longest
}

pub fn under_a_cap() {
    let cap = MemoryCap::new(CAP_BYTES);
    let start = || {
        let mut server = Server::new(&[]);
        server.wrapper = cap.wrapper();
        Vault::of(server.started())
    };
    println!("{:<36}{:>8}{:>10}{:>10}   answers", "under 512 MiB", "s", "peak MiB", "wait s");
    let mut longest: f64 = 0.0;
    for load in chosen().filter(|_| knob("ALONE", 1) == 1) {
        let vault = start();
        let name = format!("{} {}", load.size, load.name);
        longest = longest.max(beside_small_commits(&vault, &name, &[(load.name, prepare(&vault, load, load.size))]));
    }
    for _ in 0..rounds() {
        let vault = start();
        let loads: Vec<_> = chosen().map(|load| (load.name, prepare(&vault, load, load.size))).collect();
        // So that the budget for open files is full all along.
        for (_, load) in loads.iter().filter(|(name, _)| *name == "files left open") {
            load();
        }
        longest = longest.max(beside_small_commits(&vault, "all at once", &loads));
    }
    println!("the longest small commit took {longest:.2} s; the target is {LONGEST_WAIT_SECONDS} s");
}

pub fn at_ten_times_the_size() {
    println!("{:<36}{:>14}{:>14}{:>8}", "server CPU, median of rounds", "a tenth: ms", "whole: ms", "ratio");
    for load in chosen().filter(|load| load.has_unit_cost) {
        let cpu_millis = |size| {
            let vault = Vault::start(&[]);
            let prepared = prepare(&vault, load, size);
            let send = || assert!(prepared().iter().all(|status| *status < 300), "{size} {} were refused", load.name);
            exact_cpu_seconds(vault.pid, send) * 1e3
        };
        let all: Vec<_> = (0..rounds()).map(|_| (cpu_millis(load.size / 10), cpu_millis(load.size))).collect();
        let small = median(all.iter().map(|(small, _)| *small));
        let large = median(all.iter().map(|(_, large)| *large));
        let ratio = median(all.iter().map(|(small, large)| large / (10.0 * small)));
        println!("{:<36}{small:>14.1}{large:>14.1}{ratio:>8.2}", format!("{} {}", load.size, load.name));
    }
}
