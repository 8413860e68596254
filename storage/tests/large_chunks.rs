//! Chunks that are large enough to go straight to the disk, in any order and with liars among them.
#![allow(clippy::unwrap_used)]

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use chunkvault_base::BlobId;
use chunkvault_storage::BufferPool;
use chunkvault_storage::staging::{ReceivedChunk, StagedFile, Staging, StagingOptions};
use futures_util::TryStreamExt;
use futures_util::future::join_all;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_128;

const MIB: usize = 1 << 20;
const PIECE_BYTES: usize = 100_000;

static CONTENT: LazyLock<Bytes> =
    LazyLock::new(|| (0..MIB).flat_map(|index| xxh3_128(&index.to_le_bytes()).to_le_bytes()).collect());

fn new_file(size: usize) -> (Arc<StagedFile>, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let options = StagingOptions { min_free_bytes: 0, max_ranges: 100, max_open_files: 1, direct_io: true };
    let staging = Staging::open(dir.path(), options, BufferPool::default()).unwrap();
    (staging.file(BlobId(1), size as u64, false), dir)
}

async fn send(staged: &Arc<StagedFile>, offset: usize, bytes: Bytes) -> chunkvault_storage::Result<ReceivedChunk> {
    let mut chunk = staged.start_chunk(offset as u64..(offset + bytes.len()) as u64);
    for piece in bytes.chunks(PIECE_BYTES) {
        chunk.write(bytes.slice_ref(piece)).await?;
    }
    chunk.finish().await
}

async fn send_content(staged: &Arc<StagedFile>, range: Range<usize>) {
    send(staged, range.start, CONTENT.slice(range)).await.unwrap().accept().await.unwrap();
}

async fn assert_is_content(staged: &Arc<StagedFile>, size: usize) {
    assert_eq!(staged.digests(false).await.unwrap().xxh3.0, xxh3_128(&CONTENT[..size]));
    let pieces: Vec<_> = staged.reader().await.unwrap().read(0..size as u64).try_collect().await.unwrap();
    assert!(pieces.concat() == CONTENT[..size]);
}

#[tokio::test]
async fn a_chunk_that_has_lost_its_range_leaves_no_trace_in_the_digest() {
    let (staged, _dir) = new_file(6 * MIB);
    let loser = send(&staged, 2 * MIB, vec![7; 4 * MIB].into()).await.unwrap();
    // These are too short to have sums of their own.
    for start in (2 * MIB..6 * MIB).step_by(MIB / 8) {
        send_content(&staged, start..start + MIB / 8).await;
    }
    assert!(loser.accept().await.is_err());
    send_content(&staged, 0..2 * MIB).await;
    assert_is_content(&staged, 6 * MIB).await;
}

/// The bytes are changed on the disk before the gap is filled, so the digest shows whether they were read again.
#[tokio::test]
#[cfg(target_os = "linux")]
async fn bytes_that_come_early_are_not_read_again_unless_their_sums_are_lost() {
    use std::fs::{self, File};
    use std::os::unix::fs::FileExt;

    for loses_sums in [false, true] {
        let (staged, dir) = new_file(6 * MIB);
        let has_sums = chunkvault_storage::durable::can_sync_file_system(&File::open(dir.path()).unwrap());
        send_content(&staged, 2 * MIB..6 * MIB).await;

        let mut changed = CONTENT[..6 * MIB].to_vec();
        changed[3 * MIB] ^= 1;
        let file = File::options().write(true).open(dir.path().join(BlobId(1).to_string())).unwrap();
        file.write_all_at(&changed[3 * MIB..=3 * MIB], 3 * MIB as u64).unwrap();
        for descriptor in fs::read_dir("/proc/self/fd").unwrap().flatten() {
            let target = fs::read_link(descriptor.path()).unwrap_or_default();
            if loses_sums && target.starts_with(dir.path()) && !target.exists() {
                fs::write(descriptor.path(), vec![0; MIB]).unwrap();
            }
        }

        send_content(&staged, 0..2 * MIB).await;
        let expected = if has_sums && !loses_sums { &CONTENT[..6 * MIB] } else { &changed };
        assert_eq!(staged.digests(false).await.unwrap().xxh3.0, xxh3_128(expected));
    }
}

/// Lengths that suit direct writes, and lengths that just fail to.
fn length() -> impl Strategy<Value = usize> {
    let whole = prop::sample::select(vec![0, MIB / 4, MIB, 2 * MIB, 5 * MIB / 2]);
    let further = prop::sample::select(vec![0, 0, 0, 1, 63, 64, 1024, 4095, 4096]);
    (whole, further).prop_map(|(whole, further)| (whole + further).max(1))
}

/// The ranges of a file, in the order in which they are sent.
fn ranges() -> impl Strategy<Value = Vec<Range<usize>>> {
    let lay_out = |lengths: Vec<usize>| {
        let mut end = 0;
        let mut next_range = |length| {
            end += length;
            end - length..end
        };
        lengths.into_iter().map(&mut next_range).collect::<Vec<_>>()
    };
    prop::collection::vec(length(), 1..6).prop_map(lay_out).prop_shuffle()
}

#[tokio::main(flavor = "current_thread")]
async fn upload(ranges: Vec<Range<usize>>, at_once: usize, has_liars: bool) {
    let size = ranges.iter().map(|range| range.end).max().unwrap();
    let (staged, _dir) = new_file(size);
    for group in ranges.chunks(at_once) {
        if has_liars {
            drop(send(&staged, group[0].start, vec![7; group[0].len()].into()).await.unwrap());
        }
        join_all(group.iter().map(|range| send_content(&staged, range.clone()))).await;
    }
    assert_is_content(&staged, size).await;
}

proptest! {
    #![proptest_config(Config { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_order_gives_the_standard_digest(ranges in ranges(), at_once in 1..5usize, has_liars: bool) {
        upload(ranges, at_once, has_liars);
    }
}
