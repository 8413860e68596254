//! Copies between regions: a large file on a fast link, and small ones on a long one.

use crate::contenders::{CHUNK_BYTES, Vault};
use crate::harness::*;
use crate::measure::{GIB, compare, sample, seconds};
use crate::peers::{doing, ours};

/// Adds 150 ms each way.
fn far_away(url: &str) -> Mock {
    let authority = url.trim_start_matches("http://").to_string();
    Mock::start(move |request| {
        pause(150);
        Message { authority: authority.clone(), ..request }.try_send().ok().inspect(|_| pause(150))
    })
}

/// The source holds the item server. On a long link, every call to or from the target is delayed.
struct Pair {
    source: Vault,
    target: Server,
    _links: Vec<Mock>,
}

impl Pair {
    fn new(is_far: bool, flags: &[&str]) -> Self {
        let (source, id, mut links) = (Vault::start(flags), new_id(), Vec::new());
        let mut reach = |url: &str| if is_far { links.push_mut(far_away(url)).url.clone() } else { url.into() };
        let (add, to_source) = (["region", "add", "far", "http://127.0.0.1:1", "--id", &id], reach(&source.server.url));
        Output::of(source.server.command(&add).env("CHUNKVAULT_NEW_PASSWORD", SERVICE_PASSWORD)).ok();
        source.server.run(&["region", "set-url", "Default", &to_source]).ok();
        let mut target = Server::behind(&to_source, &[&["--vault-id", &id], flags].concat());
        (target.flags[3], target.skips_final_check) = ("vault-far".into(), true);
        target.restart();
        source.server.run(&["region", "set-url", "far", &reach(&target.url)]).ok();
        Self { source, target, _links: links }
    }

    /// Returns a step that applies a new rule to the files, and waits for their copies.
    fn replication(&self, files: usize) -> impl FnOnce() {
        // The commits are past the rules before there is one.
        pause(1200);
        self.source.server.run(&["region", "rule", "Default", "--to", "far"]).ok();
        move || {
            self.source.server.operate("POST", "replicate").send().is(200);
            while self.source.api.get("Located/$count") != 2 * files {
                pause(10);
            }
        }
    }
}

pub fn copies() {
    let megabytes = GIB as f64 / 1e6;
    let copy = || {
        let pair = Pair::new(false, &[]);
        let download =
            pair.source.api.download(&pair.source.connect().upload(&pair.source.api, GIB, CHUNK_BYTES, false));
        // In the page cache, as the direct upload's bytes are in its client's memory.
        pair.source.connect().download(&download);
        let replicate = pair.replication(1);
        sample(pair.target.pid().as_raw_pid(), || {
            replicate();
            megabytes
        })
    };
    let direct = || ours(&[], |vault| doing(megabytes, vault.connect().upload(&vault.api, GIB, CHUNK_BYTES, false)));
    compare("MB/s", &[("copy of 1 GiB (target)", &copy), ("direct upload", &direct)]);
    let seconds_for = |files: usize, flags: &[&str]| {
        let pair = Pair::new(true, flags);
        let mut connection = pair.source.connect();
        (0..files).for_each(|_| drop(connection.upload(&pair.source.api, 16 << 10, 16 << 10, false)));
        seconds(pair.replication(files))
    };
    let (together, alone) = (seconds_for(1000, &[]), seconds_for(20, &["--replication-concurrency", "1"]) / 20.0);
    println!(
        "150 ms each way: 1,000 files in {together:.0} s; one at a time, {alone:.2} s each over 20 files; ratio {:.3}",
        together / (1000.0 * alone)
    );
}
