//! Large files and many uploads: the time of a commit, and peak memory.

use crate::contenders::{CHUNK_BYTES, Vault};
use crate::harness::{MIB, S3, Server};
use crate::measure::{GIB, median, peak_mebibytes, rounds, seconds};

/// The seconds of a file's chunks, then of its commit.
fn phases(vault: &Vault, size: usize) -> (f64, f64) {
    let (mut connection, mut id) = (vault.connect(), String::new());
    let transaction = connection.begin(&vault.api);
    let sending = seconds(|| id = connection.send_file(&vault.api, &transaction, size, CHUNK_BYTES.min(size), false));
    (sending, seconds(|| drop(connection.send(&vault.api.commit(&transaction, &[&id])))))
}

pub fn commit() {
    let round = |_| {
        let vault = Vault::start(&[]);
        phases(&vault, 16 << 10);
        (phases(&vault, 16 << 10).1, phases(&vault, 4 * GIB))
    };
    let all: Vec<_> = (0..rounds()).map(round).collect();
    let share = median(all.iter().map(|(_, (sending, commit))| 100.0 * commit / sending));
    let (large, small) =
        (median(all.iter().map(|(_, (_, commit))| commit * 1e3)), median(all.iter().map(|(small, _)| small * 1e3)));
    println!("commit of 4 GiB: {large:.1} ms, {share:.2}% of its upload; of 16 KiB: {small:.1} ms");
}

pub fn memory() {
    let vault = Vault::start(&[]);
    let id = vault.connect().upload(&vault.api, 10 * GIB, CHUNK_BYTES, false);
    vault.connect().download(&vault.api.download(&id));
    println!("10 GiB up and down: peak {:.0} MiB", peak_mebibytes(vault.pid));
    drop(vault);
    let (vault, all_open) = (Vault::start(&[]), std::sync::Barrier::new(1000));
    let upload = || {
        let mut connection = vault.connect();
        let transaction = connection.begin(&vault.api);
        all_open.wait();
        let id = connection.send_file(&vault.api, &transaction, 4 * MIB, 2 * MIB, false);
        connection.send(&vault.api.commit(&transaction, &[&id]));
    };
    std::thread::scope(|scope| (0..1000).for_each(|_| drop(scope.spawn(upload))));
    println!(
        "{} uploads of 4 MiB at once, no errors: peak {:.0} MiB",
        vault.api.get("File/$count"),
        peak_mebibytes(vault.pid)
    );
}

pub fn memory_on_s3() {
    let s3 = S3::start();
    let vault = Vault::of(Server::new(&[]).on_s3(&s3.url).started());
    let id = vault.connect().upload(&vault.api, 2 * GIB, CHUNK_BYTES, false);
    vault.connect().download(&vault.api.download(&id));
    println!("2 GiB to S3 and back: peak {:.0} MiB", peak_mebibytes(vault.pid));
}
