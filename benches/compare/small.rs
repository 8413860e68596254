//! The sections about small files and small chunks.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::client::{Connection, SMALL_FILE_BYTES, Upload, repeat_in_a_crowd};
use crate::comparison::compare;
use crate::contenders::{Peer, Vault, new_server};
use crate::harness::{Proxy, S3, Server, count_syncs, request};
use crate::measure::{Sample, sample};
use crate::process::thread_switches;

pub const DURATION: Duration = Duration::from_secs(3);

/// Compares how many small files a second are stored, when many clients send them at once.
pub fn uploads() {
    let file = Upload::of(SMALL_FILE_BYTES);
    let to_vault = |vault: &Vault| {
        repeat_in_a_crowd(&vault.server.url, DURATION, |connection| connection.upload_to_vault(&vault.api, file))
    };
    let to_nginx = |nginx: &Peer| {
        repeat_in_a_crowd(&nginx.url, DURATION, |connection| connection.upload_to_nginx(&nginx.url, SMALL_FILE_BYTES))
    };
    let to_tus = |tus: &Peer| {
        repeat_in_a_crowd(&tus.url, DURATION, |connection| connection.upload_to_tus(&tus.tus_endpoint(), file))
    };

    compare(
        "files/s",
        &[
            ("chunkvault", &|| Vault::start(&[]).measure(to_vault)),
            ("nginx", &|| Peer::nginx().measure(to_nginx)),
            ("@tus/server", &|| Peer::tus().measure(to_tus)),
        ],
    );
}

/// Compares how many small files a second are served from the page cache, when many clients ask at once.
///
/// The server remembers the manifests of the few files of the first comparison, and who may read them. The second has
/// so many that it looks each download up afresh.
pub fn downloads() {
    for file_count in [1000, 30_000] {
        let vault = Vault::start(&[]);
        let (user, _) = vault.api.add_user("reader");
        let from_vault = make_heads(&vault.server.url, file_count, |connection| {
            let id = connection.upload_to_vault(&vault.api, Upload::of(SMALL_FILE_BYTES));
            user.download(&id).head()
        });

        let nginx = Peer::nginx();
        let from_nginx = make_heads(&nginx.url, file_count, |connection| {
            let name = connection.upload_to_nginx(&nginx.url, SMALL_FILE_BYTES);
            request("GET", &format!("{}/{name}", nginx.url)).head()
        });

        let name = format!("chunkvault, {file_count} files");
        compare(
            "files/s",
            &[
                (&name, &|| sample_downloads(vault.pid, &vault.server.url, &from_vault)),
                ("nginx", &|| sample_downloads(nginx.pid, &nginx.url, &from_nginx)),
            ],
        );
    }
}

/// Stores about `count` files with `upload`, which returns the head of the request that downloads the file.
fn make_heads(url: &str, count: usize, upload: impl Fn(&mut Connection) -> Vec<u8> + Sync) -> Vec<Vec<u8>> {
    const CONNECTIONS: usize = 20;
    let upload_a_share = || {
        let mut connection = Connection::to(url);
        (0..count / CONNECTIONS).map(|_| upload(&mut connection)).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..CONNECTIONS).map(|_| scope.spawn(upload_a_share)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

/// Measures downloads that go round and round through the files.
fn sample_downloads(pid: i32, url: &str, heads: &[Vec<u8>]) -> Sample {
    let next = AtomicUsize::new(0);
    let download_next = |connection: &mut Connection| {
        let index = next.fetch_add(1, Ordering::Relaxed) % heads.len();
        connection.download_by_head(&heads[index])
    };
    sample(pid, || repeat_in_a_crowd(url, DURATION, download_next))
}

/// Compares small transactions that run one after the other with those of the first release, and counts their syncs.
pub fn one_transaction() {
    const TRANSACTIONS: usize = 500;
    let start_released = || {
        let mut server = Server::new(&[]);
        server.program = std::env::var_os("RELEASED_PROGRAM").expect("benches/run builds the release").into();
        Vault::of(server.started())
    };
    let transact = |vault: &Vault| {
        let mut connection = vault.connect();
        for _ in 0..TRANSACTIONS {
            connection.upload_to_vault(&vault.api, Upload::of(SMALL_FILE_BYTES));
        }
        TRANSACTIONS as f64
    };
    // The first files also create the store's folders.
    let warm = |vault: Vault| {
        transact(&vault);
        transact(&vault);
        vault
    };

    let vault = warm(Vault::start(&[]));
    let released = warm(start_released());
    let sample_of = |vault: &Vault| sample(vault.pid, || transact(vault));
    compare("a second", &[("chunkvault", &|| sample_of(&vault)), ("the first release", &|| sample_of(&released))]);

    for (name, vault) in [("chunkvault", &vault), ("the first release", &released)] {
        let switches_before = thread_switches(vault.pid);
        let count = transact(vault);
        let switches = (thread_switches(vault.pid) - switches_before) / count;
        let syncs = count_syncs(&vault.server, || _ = transact(vault)) as f64 / count;
        println!("{name}: {syncs:.2} syncs and {switches:.0} thread switches for each transaction");
    }
}

/// Counts the gets that downloads of one small file cost a bucket.
pub fn gets_from_a_bucket() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let mut vault = Vault::of(new_server(&[]).on_s3(&proxy.url).started());
    let id = vault.upload(Upload::of(SMALL_FILE_BYTES));
    // A node that has just started knows nothing of the file.
    vault.server.restart();

    for which in ["first", "second"] {
        proxy.seen.lock().clear();
        vault.download(&id);
        println!("gets for the {which} download: {}", proxy.count(&id));
    }
}

/// Compares how many small chunks a second are taken on one connection.
pub fn chunks() {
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
        tus.connect().upload_to_tus(&tus.tus_endpoint(), file);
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
