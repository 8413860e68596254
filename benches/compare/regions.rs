//! Times copies between regions: a large file on a fast link, and small files on a long one.

use crate::client::{SMALL_FILE_BYTES, Upload};
use crate::comparison::compare;
use crate::contenders::Vault;
use crate::harness::{Message, Mock, Output, SERVICE_PASSWORD, Server, new_id, pause};
use crate::measure::{GIB, Sample, megabytes, sample, seconds};

const ONE_WAY_DELAY_MILLIS: u64 = 150;

/// How far apart the two regions are.
#[derive(Clone, Copy)]
enum Distance {
    Near,
    /// Every call to or from the target is delayed.
    Far,
}

/// The way to one of the two servers.
struct Link {
    url: String,
    _proxy: Option<Mock>,
}

impl Link {
    fn to(url: &str, distance: Distance) -> Self {
        match distance {
            Distance::Near => Self { url: url.into(), _proxy: None },
            Distance::Far => {
                let proxy = delaying_proxy(url);
                Self { url: proxy.url.clone(), _proxy: Some(proxy) }
            }
        }
    }
}

fn delaying_proxy(url: &str) -> Mock {
    let authority = url.trim_start_matches("http://").to_string();
    Mock::start(move |request| {
        pause(ONE_WAY_DELAY_MILLIS);
        let forwarded = Message { authority: authority.clone(), ..request };
        let reply = forwarded.try_send().ok()?;
        pause(ONE_WAY_DELAY_MILLIS);
        Some(reply)
    })
}

/// Two regions, of which the source also holds the item server.
struct RegionPair {
    source: Vault,
    target: Server,
    _links: [Link; 2],
}

impl RegionPair {
    fn start(distance: Distance, flags: &[&str]) -> Self {
        let source = Vault::start(flags);
        let to_source = Link::to(&source.server.url, distance);

        // The target must be known before it starts, and has no address until then. So its URL is set afterwards.
        let target_id = new_id();
        let mut add_target = source.server.command(&["region", "add", "far", "http://127.0.0.1:1", "--id", &target_id]);
        Output::of(add_target.env("CHUNKVAULT_NEW_PASSWORD", SERVICE_PASSWORD)).ok();
        source.server.run(&["region", "set-url", "Default", &to_source.url]).ok();

        let target_flags = [&["--vault-id", &target_id], flags].concat();
        let mut target = Server::behind(&to_source.url, &target_flags);
        let service_user_flag = target.flags.iter().position(|flag| flag == "--service-user").unwrap();
        target.flags[service_user_flag + 1] = "vault-far".into();
        target.skips_final_check = true;
        target.restart();

        let to_target = Link::to(&target.url, distance);
        source.server.run(&["region", "set-url", "far", &to_target.url]).ok();
        Self { source, target, _links: [to_source, to_target] }
    }

    /// Adds the rule that copies files to the target. The files that are stored already wait for [`Self::replicate`].
    fn add_rule(&self) {
        // Let the commits get past the rules before there is one.
        pause(1200);
        self.source.server.run(&["region", "rule", "Default", "--to", "far"]).ok();
    }

    /// Applies the rule to the stored files, and waits until both regions hold all of them.
    fn replicate(&self, files: usize) {
        self.source.server.operate("POST", "replicate").send().is(200);
        while self.source.api.get("Located/$count") != 2 * files {
            pause(10);
        }
    }
}

/// Prints the speed of copying a large file, and what copying many small files at once gains on a long link.
pub fn copies() {
    compare("MB/s", &[("copy of 1 GiB (target)", &sample_large_copy), ("direct upload", &sample_direct_upload)]);

    let together = seconds_to_copy_small_files(1000, &[]);
    let each_alone = seconds_to_copy_small_files(20, &["--replication-concurrency", "1"]) / 20.0;
    let ratio = together / (1000.0 * each_alone);
    println!(
        "{ONE_WAY_DELAY_MILLIS} ms each way: 1,000 files in {together:.0} s; \
         one at a time, {each_alone:.2} s each over 20 files; ratio {ratio:.3}"
    );
}

fn sample_large_copy() -> Sample {
    let regions = RegionPair::start(Distance::Near, &[]);
    let id = regions.source.upload(Upload::of(GIB));
    // This puts the file in the page cache, just as a direct upload's bytes are in its client's memory.
    regions.source.download(&id);
    regions.add_rule();

    sample(regions.target.pid().as_raw_pid(), || {
        regions.replicate(1);
        megabytes(GIB)
    })
}

fn sample_direct_upload() -> Sample {
    Vault::start(&[]).measure(|vault| {
        vault.upload(Upload::of(GIB));
        megabytes(GIB)
    })
}

fn seconds_to_copy_small_files(files: usize, flags: &[&str]) -> f64 {
    let regions = RegionPair::start(Distance::Far, flags);
    let mut connection = regions.source.connect();
    for _ in 0..files {
        connection.upload_to_vault(&regions.source.api, Upload::of(SMALL_FILE_BYTES));
    }
    regions.add_rule();

    seconds(|| regions.replicate(files))
}
