//! Sets an attachment of Maximo's interface beside the same file on the vault's own route.

use crate::client::Upload;
use crate::comparison::compare;
use crate::contenders::Vault;
use crate::harness::{ADAPTERS, Message, json};
use crate::measure::{GIB, megabytes, sample};

const FILE_BYTES: usize = 2 * GIB;

/// Compares the upload, and then the download from the page cache.
pub fn attachment() {
    let upload = |send: fn(&Vault) -> String| {
        Vault::start(&ADAPTERS).measure(|vault| {
            send(vault);
            megabytes(FILE_BYTES)
        })
    };
    let by_own_route = |vault: &Vault| vault.upload(Upload::of(FILE_BYTES));
    compare("MB/s", &[("attachment, up", &|| upload(attach)), ("own route, up", &|| upload(by_own_route))]);

    let vault = Vault::start(&ADAPTERS);
    let link = attach(&vault);
    let download = |request: &Message| {
        // The first one fills the cache.
        vault.connect().download(request);
        sample(vault.pid, || megabytes(vault.connect().download(request)))
    };
    let by_maximo = vault.api.maximo("GET", &link);
    let by_own_route = vault.api.download(&vault.api.file_of(&link));
    compare(
        "MB/s",
        &[("attachment, down", &|| download(&by_maximo)), ("own route, down", &|| download(&by_own_route))],
    );
}

fn attach(vault: &Vault) -> String {
    let record = vault.api.add_record("mxasset", json!({}));
    vault.connect().attach(&vault.api, &record, FILE_BYTES)
}
