//! The cost of each chunk or file when there are ten times as many.

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::contenders::Vault;
use crate::measure::{compare, peak_mebibytes, sample};
use crate::peers::{SMALL_FILE_BYTES, crowd, doing, ours};

/// One transaction of many small files, sent on several connections. Returns one of their ids.
fn bulk(vault: &Vault, files: usize, connections: usize) -> String {
    let (transaction, ids) = (vault.api.begin(), Mutex::new(Vec::new()));
    let send = || {
        let mut connection = vault.connect();
        let sent: Vec<_> =
            (0..files / connections).map(|_| connection.send_file(&vault.api, &transaction, 100, 100, false)).collect();
        ids.lock().extend(sent);
    };
    std::thread::scope(|scope| (0..connections).for_each(|_| drop(scope.spawn(send))));
    let ids = ids.into_inner();
    vault.connect().send(
        &vault
            .api
            .commit(&transaction, &ids.iter().map(String::as_str).collect::<Vec<_>>())
            .header("Prefer", "return=minimal"),
    );
    ids[0].clone()
}

pub fn within_a_transaction() {
    let run =
        |count: usize, work: fn(&Vault, usize) -> String| ours(&[], |vault| doing(count as f64, work(vault, count)));
    let chunks = |vault: &Vault, count| vault.connect().upload(&vault.api, count * 4096, 4096, false);
    compare("chunks/s", &[("2,000 chunks in a file", &|| run(2000, chunks)), ("20,000", &|| run(20_000, chunks))]);
    let files = |vault: &Vault, count| bulk(vault, count, 4);
    compare("files/s", &[("1,000 files a transaction", &|| run(1000, files)), ("10,000", &|| run(10_000, files))]);
}

pub fn files_stored() {
    let [few, many] = [5, 50].map(|transactions| {
        let vault = Vault::start(&[]);
        let ids: Vec<_> = (0..transactions).map(|_| bulk(&vault, 10_000, 20)).collect();
        println!("{} files stored: peak {:.0} MiB", vault.api.get("File/$count"), peak_mebibytes(vault.pid));
        (vault, ids)
    });
    let uploads = |(vault, _): &(Vault, _)| {
        sample(vault.pid, || {
            crowd(&vault.server.url, 2, |link| drop(link.upload(&vault.api, SMALL_FILE_BYTES, SMALL_FILE_BYTES, false)))
        })
    };
    compare("uploads/s", &[("50,000 files stored", &|| uploads(&few)), ("500,000", &|| uploads(&many))]);
    let next = AtomicUsize::new(0);
    let downloads = |(vault, ids): &(Vault, Vec<String>)| {
        let request = || vault.api.download(&ids[next.fetch_add(1, Ordering::Relaxed) % ids.len()]);
        sample(vault.pid, || crowd(&vault.server.url, 1, |link| _ = link.download(&request())))
    };
    compare("downloads/s", &[("50,000 files stored", &|| downloads(&few)), ("500,000", &|| downloads(&many))]);
}
