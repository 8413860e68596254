//! The hot pieces of an upload, each by itself.
#![allow(clippy::unwrap_used)]

use std::hint::black_box;

use bytes::Bytes;
use chunkvault_base::{BlobId, VaultId};
use chunkvault_storage::BufferPool;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::staging::{Staging, StagingOptions};
use chunkvault_wire::commit::{CommitBody, Measured};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};

const CHUNK_BYTES: usize = 16 << 20;

fn chunks(criterion: &mut Criterion) {
    let (runtime, dir, bytes) =
        (tokio::runtime::Runtime::new().unwrap(), tempfile::tempdir().unwrap(), Bytes::from(vec![7; CHUNK_BYTES]));
    let mut group = criterion.benchmark_group("16 MiB chunk");
    group.throughput(Throughput::Bytes(CHUNK_BYTES as u64)).sample_size(20);
    group.bench_function("xxHash32", |bench| bench.iter(|| xxhash_rust::xxh32::xxh32(black_box(&bytes), 0)));
    group.bench_function("XXH3-128", |bench| bench.iter(|| xxhash_rust::xxh3::xxh3_128(black_box(&bytes))));
    for (name, direct_io) in [("staged, direct", true), ("staged, buffered", false)] {
        let staging = Staging::open(
            dir.path(),
            StagingOptions { min_free_bytes: 0, max_ranges: 1, max_open_files: 1, direct_io },
            BufferPool::default(),
        )
        .unwrap();
        let stage = async || {
            let mut chunk = staging.file(BlobId(1), CHUNK_BYTES as u64, false).start_chunk(0..CHUNK_BYTES as u64);
            for start in (0..CHUNK_BYTES).step_by(256 << 10) {
                chunk.write(bytes.slice(start..start + (256 << 10))).await.unwrap();
            }
            chunk.finish().await.unwrap().accept().await.unwrap()
        };
        group.bench_function(name, |bench| bench.iter(|| runtime.block_on(stage())));
    }
}

fn journal(criterion: &mut Criterion) {
    let (runtime, dir) = (tokio::runtime::Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let journal = Journal::open(dir.path()).unwrap();
    let mut group = criterion.benchmark_group("journal");
    for (survives, writers) in [(Survives::Kill, 1), (Survives::PowerCut, 1), (Survives::PowerCut, 32)] {
        let writes = || {
            futures_util::future::try_join_all(
                (0..writers)
                    .map(|key| journal.write(Batch::default().put(format!("{key}"), &rand::random::<u64>()), survives)),
            )
        };
        group.throughput(Throughput::Elements(writers));
        group.bench_function(format!("{survives:?}, {writers} at once"), |bench| {
            bench.iter(|| runtime.block_on(writes()).unwrap())
        });
    }
}

fn parsers(criterion: &mut Criterion) {
    let vault: VaultId = "67BBB9204FE84A8981ED8313049BA06C".parse().unwrap();
    let batch = Bytes::from_static(include_bytes!("../fuzz/seeds/commit_batch/one"));
    let forward = |commit: &dyn CommitBody| {
        commit.forward(
            &commit.files().iter().map(|file| (file.id, Measured { size: 5, md5: None, xxh3: None })).collect(),
        )
    };
    criterion.bench_function("commit batch", |bench| {
        bench.iter(|| {
            forward(
                &chunkvault_wire::commit_batch::BatchCommit::parse(
                    "multipart/mixed; boundary=b",
                    black_box(&batch),
                    vault,
                    false,
                    64,
                )
                .unwrap(),
            )
        });
    });
    criterion.bench_function("commit AML", |bench| {
        bench.iter(|| {
            forward(
                &chunkvault_wire::commit_aml::AmlCommit::parse(
                    black_box(include_bytes!("../fuzz/seeds/commit_aml/envelope")),
                    vault,
                    64,
                )
                .unwrap(),
            )
        });
    });
}

criterion_group!(pieces, chunks, journal, parsers);
criterion_main!(pieces);
