//! The rows that stand beside nginx and @tus/server. Each run has a fresh server and a fresh folder.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tempfile::TempDir;

use crate::contenders::{CHUNK_BYTES, Connection, Peer, Vault};
use crate::harness::files_under;
use crate::measure::{GIB, Sample, compare, sample};

const MEGABYTES: f64 = GIB as f64 / 1e6;
pub const SMALL_FILE_BYTES: usize = 16 << 10;

/// Folders of many files are deleted only at the very end: for a minute after a deletion,
/// ext4 without a journal is many times slower to create files.
static UNDELETED: Mutex<Vec<TempDir>> = Mutex::new(Vec::new());

pub fn keep_if_crowded(dir: &mut TempDir) {
    if files_under(dir.path()).len() > 100 {
        UNDELETED.lock().push(std::mem::replace(dir, tempfile::tempdir().unwrap()));
    }
}

pub fn delete_kept_folders() {
    UNDELETED.lock().clear();
}

pub fn ours(flags: &[&str], work: impl FnOnce(&Vault) -> f64) -> Sample {
    let mut vault = Vault::start(flags);
    let sample = sample(vault.pid, || work(&vault));
    keep_if_crowded(&mut vault.server.dir);
    sample
}

fn theirs(mut peer: Peer, work: impl FnOnce(&Peer) -> f64) -> Sample {
    let sample = sample(peer.pid, || work(&peer));
    keep_if_crowded(&mut peer.dir);
    sample
}

pub fn doing(amount: f64, _done: impl Sized) -> f64 {
    amount
}

pub fn upload() {
    let vault = |flags: &[&str], is_reversed| {
        ours(flags, |vault| doing(MEGABYTES, vault.connect().upload(&vault.api, GIB, CHUNK_BYTES, is_reversed)))
    };
    let synced = |nginx: &Peer| {
        let path = nginx.dir.path().join("files").join(nginx.connect().put(nginx, GIB));
        chunkvault_storage::durable::sync_file(&std::fs::File::open(&path).unwrap(), &path).map(|()| MEGABYTES).unwrap()
    };
    let tus = |tus: &Peer| {
        tus.connect().tus(tus, GIB, CHUNK_BYTES);
        MEGABYTES
    };
    compare(
        "MB/s",
        &[
            ("chunkvault", &|| vault(&[], false)),
            ("nginx, then fdatasync", &|| theirs(Peer::nginx(), synced)),
            ("nginx, no sync", &|| theirs(Peer::nginx(), |nginx| doing(MEGABYTES, nginx.connect().put(nginx, GIB)))),
            ("@tus/server", &|| theirs(Peer::tus(), tus)),
            ("chunkvault, reversed", &|| vault(&[], true)),
            ("chunkvault, --md5 always", &|| vault(&["--md5", "always"], false)),
        ],
    );
}

pub fn download() {
    let (vault, nginx) = (Vault::start(&[]), Peer::nginx());
    let from_vault = vault.api.download(&vault.connect().upload(&vault.api, GIB, CHUNK_BYTES, false));
    let from_nginx = crate::harness::request("GET", &format!("{}/{}", nginx.url, nginx.connect().put(&nginx, GIB)));
    let run = |pid, mut connection: Connection, request| {
        // Both files are in the page cache when the clock starts.
        connection.download(request);
        sample(pid, || connection.download(request) as f64 / 1e6)
    };
    compare(
        "MB/s",
        &[
            ("chunkvault", &|| run(vault.pid, vault.connect(), &from_vault)),
            ("nginx", &|| run(nginx.pid, nginx.connect(), &from_nginx)),
        ],
    );
}

/// Repeats `each` on 32 connections for some seconds, and returns how often.
pub fn crowd(url: &str, seconds: u64, each: impl Fn(&mut Connection) + Sync) -> f64 {
    let end = Instant::now() + Duration::from_secs(seconds);
    let work = || {
        let mut connection = Connection::to(url);
        std::iter::repeat_with(|| each(&mut connection)).take_while(|()| Instant::now() < end).count() + 1
    };
    std::thread::scope(|scope| {
        [(); 32].map(|()| scope.spawn(work)).map(|worker| worker.join().unwrap()).iter().sum::<usize>() as f64
    })
}

pub fn small_files() {
    let size = SMALL_FILE_BYTES;
    compare(
        "files/s",
        &[
            ("chunkvault", &|| {
                ours(&[], |vault| crowd(&vault.server.url, 3, |link| drop(link.upload(&vault.api, size, size, false))))
            }),
            ("nginx", &|| theirs(Peer::nginx(), |nginx| crowd(&nginx.url, 3, |link| drop(link.put(nginx, size))))),
            ("@tus/server", &|| theirs(Peer::tus(), |tus| crowd(&tus.url, 3, |link| link.tus(tus, size, size)))),
        ],
    );
}

pub fn small_chunks() {
    const COUNT: usize = 4000;
    let puts = |nginx: &Peer| {
        let mut connection = nginx.connect();
        (0..COUNT).for_each(|_| drop(connection.put(nginx, 4096)));
        COUNT as f64
    };
    let patches = |tus: &Peer| {
        tus.connect().tus(tus, COUNT * 4096, 4096);
        COUNT as f64
    };
    compare(
        "requests/s",
        &[
            ("chunkvault", &|| {
                ours(&[], |vault| doing(COUNT as f64, vault.connect().upload(&vault.api, COUNT * 4096, 4096, false)))
            }),
            ("nginx", &|| theirs(Peer::nginx(), puts)),
            ("@tus/server", &|| theirs(Peer::tus(), patches)),
        ],
    );
}
