//! The whole life of files, run at random over three regions, one of them with two nodes.
//!
//! The real vault and the real item server run on one thread and a virtual clock, joined by a simulated network
//! and simulated buckets. A seed therefore fixes everything, and replays exactly. `SEEDS=0..1000` chooses the
//! seeds, and `TRACE=1` prints each step. Under `.ci/postgres`, the item server keeps its items in PostgreSQL.

mod actions;
mod bucket;
mod ending;
mod model;
mod network;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;

use rand::SeedableRng;
use rand::rngs::StdRng;

use self::model::Verdict;
use self::world::World;

const STEPS: usize = 50;

fn run(seed: u64) -> Verdict {
    let template = world::template();
    on_a_virtual_clock(async {
        let mut random = StdRng::seed_from_u64(seed);
        let world = World::start(seed, template, &mut random).await;
        for _ in 0..STEPS {
            world.step(&mut random).await;
        }
        world.end(&mut random).await;
        world.shut_down()
    })
}

fn on_a_virtual_clock<T>(work: impl Future<Output = T>) -> T {
    chunkvault_storage::run_inline_on_this_thread();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(work)
}

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return default };
    let (first, end) = text.split_once("..").expect("SEEDS is a range, such as 0..1000");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn no_life_of_a_file_loses_it() {
    let mut seeds_by_fault = BTreeMap::<String, Vec<u64>>::new();
    let mut events = BTreeMap::<&str, u64>::new();
    let seeds = seeds(0..12);
    for seed in seeds.clone() {
        let verdict = run(seed);
        for (fault, detail) in verdict.faults {
            println!("seed {seed}: {fault}: {detail}");
            seeds_by_fault.entry(fault).or_default().push(seed);
        }
        for (event, count) in verdict.events {
            *events.entry(event).or_default() += count;
        }
    }
    println!("seeds {seeds:?}: {events:?}");
    for (fault, seeds) in &seeds_by_fault {
        println!("{} seeds, first {}: {fault}", seeds.len(), seeds[0]);
    }
    assert!(seeds_by_fault.is_empty());
    assert!(events["uploads"] > 0 && events["files read at the end"] > 0);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in seeds(0..2) {
        assert_eq!(run(seed).history, run(seed).history, "seed {seed}");
    }
}
