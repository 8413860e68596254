//! Measures whether each chunk or file costs more when there are ten times as many.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::client::{SMALL_FILE_BYTES, Upload, repeat_in_a_crowd};
use crate::comparison::compare;
use crate::contenders::Vault;
use crate::measure::{Sample, sample};
use crate::process::peak_mebibytes;

const SMALL_CHUNK_BYTES: usize = 4096;
const TINY_FILE_BYTES: usize = 100;
/// How many files each transaction holds while a vault is filled.
const FILES_PER_FILLING: usize = 10_000;

/// Commits one transaction of many tiny files, which are sent on several connections. Returns one of their ids.
fn upload_many_files(vault: &Vault, files: usize, connections: usize) -> String {
    let transaction = vault.api.begin();
    let ids = Mutex::new(Vec::new());
    let send_a_share = || {
        let mut connection = vault.connect();
        let mut sent = Vec::new();
        for _ in 0..files / connections {
            sent.push(connection.send_file(&vault.api, &transaction, Upload::of(TINY_FILE_BYTES)));
        }
        ids.lock().extend(sent);
    };
    std::thread::scope(|scope| {
        for _ in 0..connections {
            scope.spawn(send_a_share);
        }
    });

    let ids = ids.into_inner();
    let ids: Vec<_> = ids.iter().map(String::as_str).collect();
    let commit = vault.api.commit(&transaction, &ids).header("Prefer", "return=minimal");
    vault.connect().send(&commit);
    ids[0].to_string()
}

/// Compares a file with one of ten times the chunks, and a transaction with one of ten times the files.
pub fn within_a_transaction() {
    let chunks = |count: usize| {
        Vault::start(&[]).measure(|vault| {
            vault.upload(Upload::of(count * SMALL_CHUNK_BYTES).in_chunks_of(SMALL_CHUNK_BYTES));
            count as f64
        })
    };
    compare("chunks/s", &[("2,000 chunks in a file", &|| chunks(2000)), ("20,000", &|| chunks(20_000))]);

    let files = |count: usize| {
        Vault::start(&[]).measure(|vault| {
            upload_many_files(vault, count, 4);
            count as f64
        })
    };
    compare("files/s", &[("1,000 files a transaction", &|| files(1000)), ("10,000", &|| files(10_000))]);
}

/// Compares uploads and downloads in a vault of 50,000 files with those in a vault of 500,000.
pub fn files_stored() {
    let few = FilledVault::with(50_000);
    let many = FilledVault::with(500_000);

    compare("uploads/s", &[("50,000 files stored", &|| few.sample_uploads()), ("500,000", &|| many.sample_uploads())]);
    compare(
        "downloads/s",
        &[("50,000 files stored", &|| few.sample_downloads()), ("500,000", &|| many.sample_downloads())],
    );
}

/// A vault that holds many files.
struct FilledVault {
    vault: Vault,
    /// The id of one file from each transaction that filled it.
    some_ids: Vec<String>,
}

impl FilledVault {
    fn with(files: usize) -> Self {
        let vault = Vault::start(&[]);
        let mut some_ids = Vec::new();
        for _ in 0..files / FILES_PER_FILLING {
            some_ids.push(upload_many_files(&vault, FILES_PER_FILLING, 20));
        }

        println!("{} files stored: peak {:.0} MiB", vault.api.get("File/$count"), peak_mebibytes(vault.pid));
        Self { vault, some_ids }
    }

    fn sample_uploads(&self) -> Sample {
        let vault = &self.vault;
        sample(vault.pid, || {
            repeat_in_a_crowd(&vault.server.url, Duration::from_secs(2), |connection| {
                connection.upload_to_vault(&vault.api, Upload::of(SMALL_FILE_BYTES))
            })
        })
    }

    fn sample_downloads(&self) -> Sample {
        let vault = &self.vault;
        let downloads = AtomicUsize::new(0);
        sample(vault.pid, || {
            repeat_in_a_crowd(&vault.server.url, Duration::from_secs(1), |connection| {
                let turn = downloads.fetch_add(1, Ordering::Relaxed);
                let id = &self.some_ids[turn % self.some_ids.len()];
                connection.download(&vault.api.download(id))
            })
        })
    }
}
