mod adapters;
mod api;
mod disks;
mod hook;
mod http;
mod http2;
mod mock;
mod nginx;
mod postgres;
mod regions;
mod s3;
mod server;
mod syncs;
mod tus;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use serde_json::{Value, json};

pub use self::adapters::*;
pub use self::api::*;
pub use self::disks::*;
pub use self::hook::*;
pub use self::http::*;
pub use self::http2::*;
pub use self::mock::*;
pub use self::nginx::*;
pub use self::postgres::*;
pub use self::regions::*;
pub use self::s3::*;
pub use self::server::*;
pub use self::syncs::*;
pub use self::tus::*;

pub const VAULT_ID: &str = "67BBB9204FE84A8981ED8313049BA06C";
pub const MIB: usize = 1 << 20;

pub fn new_id() -> String {
    format!("{:032X}", rand::random::<u128>())
}

/// The same bytes for the same seed.
pub fn content(seed: &str, length: usize) -> Vec<u8> {
    let seed = xxhash_rust::xxh3::xxh3_64(seed.as_bytes());
    // Blocks, because a debug build fills one byte at a time very slowly. The length is prime, so chunks differ.
    let block: Vec<u8> = (0..512u64)
        .flat_map(|at| xxhash_rust::xxh3::xxh3_64_with_seed(&at.to_le_bytes(), seed).to_le_bytes())
        .collect();
    let mut bytes = block[..4093].repeat(length / 4093 + 1);
    bytes.truncate(length);
    bytes
}

pub fn md5_hex(bytes: impl AsRef<[u8]>) -> String {
    format!("{:X}", <md5::Md5 as md5::Digest>::digest(bytes))
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        pause(50);
    }
}

pub fn pause(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

pub fn files_under(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(dir).sort_by_file_name().into_iter().flatten();
    entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path).collect()
}

pub fn flip_a_bit(path: &Path) {
    let mut bytes = std::fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(path, bytes).unwrap();
}

pub fn copy_tree(from: &Path, to: &Path) {
    for file in files_under(from) {
        let target = to.join(file.strip_prefix(from).unwrap());
        std::fs::create_dir_all(target.parent().unwrap()).unwrap();
        std::fs::copy(file, target).unwrap();
    }
}

/// A number that a long run sets in the environment.
pub fn knob(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Writes a new self-signed certificate for the host to `cert.pem`, and its key to `key.pem`. Returns the first's path.
pub fn issue_certificate(folder: &Path, host: &str) -> PathBuf {
    let issued = rcgen::generate_simple_self_signed([host.into()]).unwrap();
    std::fs::write(folder.join("key.pem"), issued.signing_key.serialize_pem()).unwrap();
    std::fs::write(folder.join("cert.pem"), issued.cert.pem()).unwrap();
    folder.join("cert.pem")
}
