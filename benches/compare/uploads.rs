//! Compares the speed of uploading 1 GiB. Each run has a fresh server and folder.

use crate::client::Upload;
use crate::comparison::compare;
use crate::contenders::{Peer, Vault};
use crate::harness::new_id;
use crate::measure::{GIB, Sample, megabytes};

/// As many as `chunkvault upload` and the web page use.
const PARALLEL_CONNECTIONS: usize = 4;

/// Sets chunks that come in order beside the peers.
pub fn in_order() {
    let file = Upload::of(GIB);
    let to_nginx_synced = |nginx: &Peer| {
        let name = nginx.connect().upload_to_nginx(&nginx.url, GIB);
        nginx.sync(&name);
        megabytes(GIB)
    };
    let to_nginx = |nginx: &Peer| {
        nginx.connect().upload_to_nginx(&nginx.url, GIB);
        megabytes(GIB)
    };
    let to_tus = |tus: &Peer| {
        tus.connect().upload_to_tus(&tus.tus_endpoint(), file);
        megabytes(GIB)
    };

    compare(
        "MB/s",
        &[
            ("chunkvault", &|| sample_upload(&[], file)),
            ("nginx, then fdatasync", &|| Peer::nginx().measure(to_nginx_synced)),
            ("nginx, no sync", &|| Peer::nginx().measure(to_nginx)),
            ("@tus/server", &|| Peer::tus().measure(to_tus)),
            ("chunkvault, --md5 always", &|| sample_upload(&["--md5", "always"], file)),
        ],
    );
}

/// Sets chunks that come last first, and chunks that come on several connections, beside those that come in order.
pub fn out_of_order() {
    let file = Upload::of(GIB);
    let in_order = || sample_upload(&[], file);
    compare("MB/s", &[("reversed", &|| sample_upload(&[], file.reversed())), ("in order", &in_order)]);
    compare("MB/s", &[("in parallel", &|| Vault::start(&[]).measure(upload_in_parallel)), ("in order", &in_order)]);
}

fn sample_upload(flags: &[&str], file: Upload) -> Sample {
    Vault::start(flags).measure(|vault| {
        vault.upload(file);
        megabytes(GIB)
    })
}

/// Deals the chunks of one file out to several connections in turn.
fn upload_in_parallel(vault: &Vault) -> f64 {
    let file = Upload::of(GIB);
    let mut connection = vault.connect();
    let transaction = &connection.begin(&vault.api);
    let id = &new_id();

    std::thread::scope(|scope| {
        for first in 0..PARALLEL_CONNECTIONS {
            let offsets = file.offsets().into_iter().skip(first).step_by(PARALLEL_CONNECTIONS);
            scope.spawn(move || vault.connect().send_chunks(&vault.api, transaction, id, file, offsets));
        }
    });
    connection.send(&vault.api.commit(transaction, &[id]));
    megabytes(GIB)
}
