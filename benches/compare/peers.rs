//! The sections that set chunkvault beside nginx and @tus/server. Each upload run has a fresh server and folder.

use std::fs::File;
use std::time::Duration;

use chunkvault_storage::durable::sync_file;

use crate::client::{Connection, SMALL_FILE_BYTES, Upload, repeat_in_a_crowd};
use crate::contenders::{Peer, Vault};
use crate::harness::{Message, request};
use crate::measure::{GIB, Sample, compare, megabytes, sample};

/// Compares the speed of uploading 1 GiB.
pub fn upload() {
    let in_order = Upload::of(GIB);
    let to_vault = |flags: &[&str], upload: Upload| {
        Vault::start(flags).measure(|vault| {
            vault.upload(upload);
            megabytes(GIB)
        })
    };
    // nginx does not sync what it stores, and a vault does.
    let to_nginx_synced = |nginx: &Peer| {
        let name = nginx.connect().upload_to_nginx(&nginx.url, GIB);
        let path = nginx.path_of(&name);
        sync_file(&File::open(&path).unwrap(), &path).unwrap();
        megabytes(GIB)
    };
    let to_nginx = |nginx: &Peer| {
        nginx.connect().upload_to_nginx(&nginx.url, GIB);
        megabytes(GIB)
    };
    let to_tus = |tus: &Peer| {
        tus.connect().upload_to_tus(&tus.url, in_order);
        megabytes(GIB)
    };

    compare(
        "MB/s",
        &[
            ("chunkvault", &|| to_vault(&[], in_order)),
            ("nginx, then fdatasync", &|| Peer::nginx().measure(to_nginx_synced)),
            ("nginx, no sync", &|| Peer::nginx().measure(to_nginx)),
            ("@tus/server", &|| Peer::tus().measure(to_tus)),
            ("chunkvault, reversed", &|| to_vault(&[], in_order.reversed())),
            ("chunkvault, --md5 always", &|| to_vault(&["--md5", "always"], in_order)),
        ],
    );
}

/// Compares the speed of downloading 1 GiB.
pub fn download() {
    let vault = Vault::start(&[]);
    let id = vault.upload(Upload::of(GIB));
    let from_vault = vault.api.download(&id);

    let nginx = Peer::nginx();
    let name = nginx.connect().upload_to_nginx(&nginx.url, GIB);
    let from_nginx = request("GET", &format!("{}/{name}", nginx.url));

    compare(
        "MB/s",
        &[
            ("chunkvault", &|| sample_cached_download(vault.pid, vault.connect(), &from_vault)),
            ("nginx", &|| sample_cached_download(nginx.pid, nginx.connect(), &from_nginx)),
        ],
    );
}

/// Downloads a file twice and measures the second time, so that it is in the page cache when the clock starts.
fn sample_cached_download(pid: i32, mut connection: Connection, request: &Message) -> Sample {
    connection.download(request);
    sample(pid, || megabytes(connection.download(request)))
}

/// Compares how many small files a second are stored, when many clients send them at once.
pub fn small_files() {
    const DURATION: Duration = Duration::from_secs(3);
    let file = Upload::of(SMALL_FILE_BYTES);

    let to_vault = |vault: &Vault| {
        repeat_in_a_crowd(&vault.server.url, DURATION, |connection| connection.upload_to_vault(&vault.api, file))
    };
    let to_nginx = |nginx: &Peer| {
        repeat_in_a_crowd(&nginx.url, DURATION, |connection| connection.upload_to_nginx(&nginx.url, SMALL_FILE_BYTES))
    };
    let to_tus =
        |tus: &Peer| repeat_in_a_crowd(&tus.url, DURATION, |connection| connection.upload_to_tus(&tus.url, file));

    compare(
        "files/s",
        &[
            ("chunkvault", &|| Vault::start(&[]).measure(to_vault)),
            ("nginx", &|| Peer::nginx().measure(to_nginx)),
            ("@tus/server", &|| Peer::tus().measure(to_tus)),
        ],
    );
}

/// Compares how many small chunks a second are taken on one connection.
pub fn small_chunks() {
    const CHUNKS: usize = 4000;
    const CHUNK_BYTES: usize = 4096;
    let file = Upload::of(CHUNKS * CHUNK_BYTES).in_chunks_of(CHUNK_BYTES);

    let to_vault = |vault: &Vault| {
        vault.upload(file);
        CHUNKS as f64
    };
    // nginx has no chunks, so each is a file of its own.
    let to_nginx = |nginx: &Peer| {
        let mut connection = nginx.connect();
        for _ in 0..CHUNKS {
            connection.upload_to_nginx(&nginx.url, CHUNK_BYTES);
        }
        CHUNKS as f64
    };
    let to_tus = |tus: &Peer| {
        tus.connect().upload_to_tus(&tus.url, file);
        CHUNKS as f64
    };

    compare(
        "requests/s",
        &[
            ("chunkvault", &|| Vault::start(&[]).measure(to_vault)),
            ("nginx", &|| Peer::nginx().measure(to_nginx)),
            ("@tus/server", &|| Peer::tus().measure(to_tus)),
        ],
    );
}
