//! Times the hot pieces of an upload, each by itself and without a server. Run it with `cargo bench --bench pieces`.
#![allow(clippy::unwrap_used)]

use std::hint::black_box;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::{BlobId, VaultId};
use chunkvault_storage::BufferPool;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::staging::{Staging, StagingOptions};
use chunkvault_wire::commit::{CommitBody, Measured, WrittenCommit};
use chunkvault_wire::commit_aml::AmlCommit;
use chunkvault_wire::commit_batch::BatchCommit;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use futures_util::future::try_join_all;
use tokio::runtime::Runtime;
use xxhash_rust::xxh3::xxh3_128;
use xxhash_rust::xxh32::xxh32;

const CHUNK_BYTES: usize = 16 << 20;
/// The size of the pieces in which a chunk's body is handed to staging, as if they came from a socket.
const FRAME_BYTES: usize = 256 << 10;

/// The vault that the two commits name.
const VAULT: VaultId = VaultId(0x67BB_B920_4FE8_4A89_81ED_8313_049B_A06C);
const BATCH_COMMIT: &[u8] = include_bytes!("../fuzz/seeds/commit_batch/one");
const AML_COMMIT: &[u8] = include_bytes!("../fuzz/seeds/commit_aml/envelope");
const MAX_NESTING: usize = 64;

/// Times a chunk's staging, with and without the page cache. That includes the vault's own forms of two hashes, so
/// xxhash-rust's are timed beside it.
fn chunks(criterion: &mut Criterion) {
    let runtime = Runtime::new().unwrap();
    let dir = tempfile::tempdir().unwrap();
    let bytes = Bytes::from(vec![7; CHUNK_BYTES]);

    let mut group = criterion.benchmark_group("16 MiB chunk");
    group.throughput(Throughput::Bytes(CHUNK_BYTES as u64)).sample_size(20);
    group.bench_function("xxHash32", |bench| bench.iter(|| xxh32(black_box(&bytes), 0)));
    group.bench_function("XXH3-128", |bench| bench.iter(|| xxh3_128(black_box(&bytes))));

    for (name, direct_io) in [("staged, direct", true), ("staged, buffered", false)] {
        let options = StagingOptions { min_free_bytes: 0, max_ranges: 1, max_open_files: 1, direct_io };
        let staging = Staging::open(dir.path(), options, BufferPool::default()).unwrap();
        group.bench_function(name, |bench| bench.iter(|| runtime.block_on(stage_chunk(&staging, &bytes))));
    }
}

/// Stages a file that consists of one chunk.
async fn stage_chunk(staging: &Arc<Staging>, bytes: &Bytes) {
    let size = CHUNK_BYTES as u64;
    let mut chunk = staging.file(BlobId(1), size, false).start_chunk(0..size);
    for start in (0..CHUNK_BYTES).step_by(FRAME_BYTES) {
        chunk.write(bytes.slice(start..start + FRAME_BYTES)).await.unwrap();
    }
    chunk.finish().await.unwrap().accept().await.unwrap();
}

/// Times writes to the journal without a sync, with one, and with one that many writers share.
fn journal(criterion: &mut Criterion) {
    let runtime = Runtime::new().unwrap();
    let dir = tempfile::tempdir().unwrap();
    let journal = Journal::open(dir.path()).unwrap();

    let mut group = criterion.benchmark_group("journal");
    for (survives, writers) in [(Survives::Kill, 1), (Survives::PowerCut, 1), (Survives::PowerCut, 32)] {
        let write = |key: u64| {
            let batch = Batch::default().put(key.to_string(), &rand::random::<u64>());
            journal.write(batch, survives)
        };
        let write_all_at_once = || try_join_all((0..writers).map(write));

        group.throughput(Throughput::Elements(writers));
        group.bench_function(format!("{survives:?}, {writers} at once"), |bench| {
            bench.iter(|| runtime.block_on(write_all_at_once()).unwrap())
        });
    }
}

/// Times the parsing of a commit of one file, and its rewriting for the item server, in both forms.
fn parsers(criterion: &mut Criterion) {
    let batch = Bytes::from_static(BATCH_COMMIT);
    criterion.bench_function("commit batch", |bench| {
        bench.iter(|| {
            let content_type = "multipart/mixed; boundary=b";
            let commit = BatchCommit::parse(content_type, black_box(&batch), VAULT, false, MAX_NESTING).unwrap();
            forward(&commit)
        });
    });

    criterion.bench_function("commit AML", |bench| {
        bench.iter(|| {
            let commit = AmlCommit::parse(black_box(AML_COMMIT), VAULT, MAX_NESTING).unwrap();
            forward(&commit)
        });
    });
}

fn forward(commit: &dyn CommitBody) -> WrittenCommit {
    let measurements = commit.files().iter().map(|file| (file.id, Measured { size: 5, md5: None, xxh3: None }));
    commit.forward(&measurements.collect()).write()
}

criterion_group!(pieces, chunks, journal, parsers);
criterion_main!(pieces);
