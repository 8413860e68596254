//! Range bookkeeping against a byte-by-byte model, with requests that overlap, stall, lie and give up.
#![allow(clippy::unwrap_used)]

use std::ops::Range;

use chunkvault_base::BlobId;
use chunkvault_storage::BufferPool;
use chunkvault_storage::staging::{Chunk, Staging, StagingOptions};
use futures_util::TryStreamExt;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

const SIZE: usize = 24;

#[derive(Debug, Clone)]
enum Step {
    /// A request whose bytes are all this value.
    Start(Range<usize>, u8),
    Write(Index, usize),
    Finish(Index),
    GiveUp(Index),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (0..SIZE, 1..12usize, 1..3u8).prop_map(|(start, length, value)| Step::Start(start..SIZE.min(start + length), value)),
        2 => (any::<Index>(), 1..6usize).prop_map(|(which, count)| Step::Write(which, count)),
        3 => any::<Index>().prop_map(Step::Finish),
        1 => any::<Index>().prop_map(Step::GiveUp),
    ]
}

/// With the clock paused, a request that waits for a stalled one gives up at once.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn run(steps: Vec<Step>) {
    let dir = tempfile::tempdir().unwrap();
    let options = StagingOptions { min_free_bytes: 0, max_ranges: SIZE, max_open_files: 1, direct_io: true };
    let staging = Staging::open(dir.path(), options, BufferPool::default()).unwrap();
    let staged = staging.file(BlobId(1), SIZE as u64, true);
    let (mut model, mut open, mut receipts) = ([None; SIZE], Vec::<(Chunk, Range<usize>, u8)>::new(), Vec::new());
    for step in steps {
        match step {
            Step::Start(range, value) => {
                open.push((staged.start_chunk(range.start as u64..range.end as u64), range, value))
            }
            _ if open.is_empty() => {}
            Step::GiveUp(which) => drop(open.remove(which.index(open.len()))),
            Step::Write(which, count) => {
                let index = which.index(open.len());
                let (chunk, _, value) = &mut open[index];
                if chunk.write(vec![*value; count].into()).await.is_err() {
                    open.remove(index);
                }
            }
            Step::Finish(which) => {
                let (mut chunk, range, value) = open.remove(which.index(open.len()));
                let accepted = async {
                    chunk.write(vec![value; SIZE].into()).await?;
                    chunk.finish().await?.accept().await
                };
                if let Ok(receipt) = accepted.await {
                    assert!(
                        model[range.clone()].iter().all(|byte| byte.is_none_or(|byte| byte == value)),
                        "accepted bytes changed"
                    );
                    model[range].fill(Some(value));
                    receipts.push(receipt);
                }
            }
        }
        let (received, missing) = (staged.received(), staged.missing());
        for (offset, byte) in (0..).zip(model) {
            let is_in = |ranges: &[Range<u64>]| ranges.iter().any(|range| range.contains(&offset));
            assert_eq!((is_in(&received), is_in(&missing)), (byte.is_some(), byte.is_none()));
        }
    }
    let after_restart = staging.file(BlobId(1), SIZE as u64, true);
    assert_eq!(after_restart.restore(receipts).await.unwrap(), []);
    assert_eq!(after_restart.received(), staged.received());

    // A retry that agrees with what is accepted always succeeds, whoever else is stalled on its range.
    let whole: Vec<_> = model.iter().map(|byte| byte.unwrap_or(9)).collect();
    let mut retry = staged.start_chunk(0..SIZE as u64);
    retry.write(whole.clone().into()).await.unwrap();
    retry.finish().await.unwrap().accept().await.unwrap();
    for (mut late, _, value) in open {
        _ = late.write(vec![value; SIZE].into()).await;
    }
    assert_eq!(
        staged.reader().await.unwrap().read(0..SIZE as u64).try_collect::<Vec<_>>().await.unwrap().concat(),
        whole
    );
    assert_eq!(staged.digests(true).await.unwrap().xxh3.0, xxhash_rust::xxh3::xxh3_128(&whole));
}

proptest! {
    #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn accepted_ranges_and_bytes_follow_the_model(steps in prop::collection::vec(step(), 0..30)) {
        run(steps);
    }
}
