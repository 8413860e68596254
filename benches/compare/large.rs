//! Measures the time of a commit and the peak of memory, with very large files and with very many uploads.

use std::sync::Barrier;
use std::time::Instant;

use crate::client::{SMALL_FILE_BYTES, Upload};
use crate::contenders::Vault;
use crate::harness::{MIB, S3, Server};
use crate::measure::{GIB, median, rounds, seconds};
use crate::process::peak_mebibytes;

/// How long the two phases of one upload took.
struct UploadTimes {
    chunks_seconds: f64,
    commit_seconds: f64,
}

fn time_upload(vault: &Vault, bytes: usize) -> UploadTimes {
    let mut connection = vault.connect();
    let transaction = connection.begin(&vault.api);

    let started = Instant::now();
    let id = connection.send_file(&vault.api, &transaction, Upload::of(bytes));
    let chunks_seconds = started.elapsed().as_secs_f64();

    let commit_seconds = seconds(|| connection.send(&vault.api.commit(&transaction, &[&id])));
    UploadTimes { chunks_seconds, commit_seconds }
}

/// Prints how long the commit of a large file takes, beside its chunks and beside the commit of a small file.
pub fn commit() {
    let mut small = Vec::new();
    let mut large = Vec::new();
    for _ in 0..rounds() {
        let vault = Vault::start(&[]);
        // The first upload only warms the server up.
        time_upload(&vault, SMALL_FILE_BYTES);
        small.push(time_upload(&vault, SMALL_FILE_BYTES));
        large.push(time_upload(&vault, 4 * GIB));
    }

    let small_millis = median(small.iter().map(|times| times.commit_seconds * 1e3));
    let large_millis = median(large.iter().map(|times| times.commit_seconds * 1e3));
    let percent = median(large.iter().map(|times| 100.0 * times.commit_seconds / times.chunks_seconds));
    println!("commit of 4 GiB: {large_millis:.1} ms, {percent:.2}% of its upload; of 16 KiB: {small_millis:.1} ms");
}

/// Prints the peak of memory for one very large file, and for a thousand uploads at once.
pub fn memory() {
    let peak = peak_mebibytes_of_round_trip(Vault::start(&[]), 10 * GIB);
    println!("10 GiB up and down: peak {peak:.0} MiB");

    let vault = Vault::start(&[]);
    upload_at_once(&vault, 1000, Upload::of(4 * MIB).in_chunks_of(2 * MIB));
    let stored = vault.api.get("File/$count");
    println!("{stored} uploads of 4 MiB at once, no errors: peak {:.0} MiB", peak_mebibytes(vault.pid));
}

/// Prints the peak of memory for a large file, when the store is S3.
pub fn memory_on_s3() {
    let s3 = S3::start();
    let vault = Vault::of(Server::new(&[]).on_s3(&s3.url).started());
    let peak = peak_mebibytes_of_round_trip(vault, 2 * GIB);
    println!("2 GiB to S3 and back: peak {peak:.0} MiB");
}

fn peak_mebibytes_of_round_trip(vault: Vault, bytes: usize) -> f64 {
    let id = vault.upload(Upload::of(bytes));
    vault.download(&id);
    peak_mebibytes(vault.pid)
}

/// Runs `count` uploads, none of which sends a byte before all have begun their transaction.
fn upload_at_once(vault: &Vault, count: usize, upload: Upload) {
    let all_begun = Barrier::new(count);
    let upload_one = || {
        let mut connection = vault.connect();
        let transaction = connection.begin(&vault.api);
        all_begun.wait();
        let id = connection.send_file(&vault.api, &transaction, upload);
        connection.send(&vault.api.commit(&transaction, &[&id]));
    };

    std::thread::scope(|scope| {
        for _ in 0..count {
            scope.spawn(upload_one);
        }
    });
}
