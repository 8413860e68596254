//! Sets the vault's tus beside @tus/server, with the same client and the same requests.

use crate::client::{Connection, SMALL_FILE_BYTES, TusEndpoint, Upload, repeat_in_a_crowd};
use crate::comparison::compare;
use crate::contenders::{Peer, Vault};
use crate::harness::TUS;
use crate::measure::{GIB, megabytes};
use crate::small::DURATION;

/// Compares one large file and many small ones, each in the two ways in which clients send them.
pub fn large_and_small() {
    large("in one PATCH", Upload::of(GIB).in_chunks_of(GIB));
    large("in 16 MiB PATCHes", Upload::of(GIB));

    let file = Upload::of(SMALL_FILE_BYTES);
    small("POST and PATCH", |connection, endpoint| drop(connection.upload_to_tus(endpoint, file)));
    small("one POST", |connection, endpoint| connection.upload_to_tus_at_once(endpoint, SMALL_FILE_BYTES));
}

fn large(how: &str, file: Upload) {
    let to_vault = |vault: &Vault| {
        vault.connect().upload_to_tus(&vault.tus_endpoint(), file);
        megabytes(GIB)
    };
    let to_peer = |peer: &Peer, is_synced: bool| {
        let address = peer.connect().upload_to_tus(&peer.tus_endpoint(), file);
        if is_synced {
            peer.sync(address.rsplit('/').next().unwrap());
        }
        megabytes(GIB)
    };

    compare(
        "MB/s",
        &[
            (&format!("chunkvault, {how}"), &|| Vault::start(&TUS).measure(to_vault)),
            ("@tus/server, no sync", &|| Peer::tus().measure(|peer| to_peer(peer, false))),
            ("@tus/server, then fdatasync", &|| Peer::tus().measure(|peer| to_peer(peer, true))),
        ],
    );
}

fn small(how: &str, upload: impl Fn(&mut Connection, &TusEndpoint) + Sync) {
    let crowd = |url: &str, endpoint| repeat_in_a_crowd(url, DURATION, |connection| upload(connection, &endpoint));
    let to_vault = |vault: &Vault| crowd(&vault.server.url, vault.tus_endpoint());
    let to_peer = |peer: &Peer| crowd(&peer.url, peer.tus_endpoint());

    compare(
        "files/s",
        &[
            (&format!("chunkvault, {how}"), &|| Vault::start(&TUS).measure(to_vault)),
            ("@tus/server, no sync", &|| Peer::tus().measure(to_peer)),
        ],
    );
}
