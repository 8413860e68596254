//! Compares the speed of downloading 1 GiB, from the page cache and from the disk.

use std::fs::File;
use std::path::PathBuf;

use chunkvault_storage::durable::drop_cached_pages;

use crate::client::{Connection, Upload};
use crate::comparison::compare;
use crate::contenders::{Peer, Vault};
use crate::harness::{Message, request};
use crate::measure::{GIB, Sample, megabytes, sample};

/// A file that a running server holds.
struct Served {
    pid: i32,
    url: String,
    request: Message,
    path: PathBuf,
}

impl Served {
    /// Measures a download of the file, after `prepare` has put its pages into the cache or taken them out.
    fn sample(&self, prepare: fn(&File)) -> Sample {
        prepare(&File::open(&self.path).unwrap());
        let mut connection = Connection::to(&self.url);
        sample(self.pid, || megabytes(connection.download(&self.request)))
    }
}

/// Compares downloads of a file that is in the page cache.
pub fn cached() {
    compare_after(|mut file| {
        std::io::copy(&mut file, &mut std::io::sink()).unwrap();
    });
}

/// Compares downloads of a file that has to come from the disk, as one does that was just uploaded.
pub fn cold() {
    compare_after(drop_cached_pages);
}

fn compare_after(prepare: fn(&File)) {
    let vault = Vault::start(&[]);
    let id = vault.upload(Upload::of(GIB));
    let in_vault = Served {
        pid: vault.pid,
        url: vault.server.url.clone(),
        request: vault.api.download(&id),
        path: vault.server.stored("files", &id).remove(0),
    };

    let nginx = Peer::nginx();
    let name = nginx.connect().upload_to_nginx(&nginx.url, GIB);
    // Pages that are not on the disk yet cannot be dropped.
    nginx.sync(&name);
    let in_nginx = Served {
        pid: nginx.pid,
        url: nginx.url.clone(),
        request: request("GET", &format!("{}/{name}", nginx.url)),
        path: nginx.path_of(&name),
    };

    compare("MB/s", &[("chunkvault", &|| in_vault.sample(prepare)), ("nginx", &|| in_nginx.sample(prepare))]);
}
