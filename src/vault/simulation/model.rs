//! What is true, whatever the vaults believe: which Files exist, and which good copies there are.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::FileId;
use http::Method;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::bucket::id_in;
use super::world::{TRASH_TTL, World};

/// The bytes of the File with this name. All contents have one size, so that a size proves nothing.
pub fn content_named(name: &str) -> Bytes {
    format!("{name:-<64}").into()
}

/// What a run has seen.
#[derive(Default)]
pub struct Verdict {
    /// Each kind of broken promise, with its first example.
    pub faults: BTreeMap<String, String>,
    /// How often each thing happened, which shows that the run reaches it.
    pub events: BTreeMap<&'static str, u64>,
    /// A hash of every call and its time.
    pub history: u64,
}

#[derive(Default)]
pub struct Model {
    pub verdict: Verdict,
    /// The ids whose stored objects the run has damaged, or whose Files a restored database may have changed.
    pub harmed: BTreeSet<FileId>,
    /// Whether some clock has been an hour ahead. What it has stamped counts as young again an hour later.
    pub was_an_hour_ahead: bool,
    /// The blobs that a manifest has named, by `ID.blob`.
    claimed: BTreeSet<String>,
    /// When each blob first went into a trash, and why, by `ID.blob`.
    trashed: BTreeMap<String, (Duration, String)>,
}

/// `ID.blob`, from the key of a blob or of its trash record.
fn blob_name(key: &str) -> String {
    let name = key.rsplit('/').next().unwrap_or_default();
    name.split('.').take(2).collect::<Vec<_>>().join(".")
}

impl World {
    pub fn log(&self, line: String) {
        let line = format!("{:>9.3} {line}", self.elapsed().as_secs_f64());
        if self.prints_trace {
            println!("{line}");
        }
        let verdict = &mut self.model.lock().verdict;
        verdict.history = xxh3_64_with_seed(line.as_bytes(), verdict.history);
    }

    pub fn count(&self, event: &'static str) {
        *self.model.lock().verdict.events.entry(event).or_default() += 1;
    }

    pub fn fault(&self, kind: impl Into<String>, detail: impl Into<String>) {
        let (kind, detail) = (kind.into(), detail.into());
        self.log(format!("FAULT {kind}: {detail}"));
        self.model.lock().verdict.faults.entry(kind).or_insert(detail);
    }

    /// The name of the id's File, if one exists.
    pub async fn file_name(&self, id: FileId) -> Option<String> {
        let file = self.ask_items(Method::GET, &format!("/odata/File('{id}')"), None).await;
        file["filename"].as_str().map(str::to_string)
    }

    /// The blobs, in any region and in any state, that hold the bytes of the File with this name.
    pub fn good_copies(&self, id: FileId, name: &str) -> Vec<(usize, String)> {
        let mut copies = Vec::new();
        for (region, bucket) in self.buckets.iter().enumerate() {
            let blobs = bucket.keys("/files/", id);
            let good = blobs.into_iter().filter(|key| bucket.bytes(key) == Some(content_named(name)));
            copies.extend(good.map(|key| (region, key)));
        }
        copies
    }

    pub fn note_put(&self, key: &str, bytes: &[u8]) {
        let record: serde_json::Value = serde_json::from_slice(bytes).unwrap_or_default();
        if let (Some(id), Some(blob)) = (record["id"].as_str(), record["blob"].as_str()) {
            self.model.lock().claimed.insert(format!("{id}.{blob}"));
        }
        if key.contains("/trash/") {
            let reason = record["reason"].as_str().unwrap_or_default().to_string();
            self.model.lock().trashed.entry(blob_name(key)).or_insert((self.elapsed(), reason));
        }
    }

    /// Holds the removal of a blob against the promises, at the moment at which it happens.
    pub async fn judge_delete(&self, region: usize, key: &str) {
        let bucket = &self.buckets[region];
        let (true, Some(id), Some(bytes)) = (key.contains("/files/"), id_in(key), bucket.bytes(key)) else { return };
        let trashed = self.model.lock().trashed.get(&blob_name(key)).cloned();
        let good_copies = self.file_name(id).await.map(|name| self.good_copies(id, &name)).unwrap_or_default();
        if good_copies == [(region, key.to_string())] {
            let was_claimed = self.model.lock().claimed.contains(&blob_name(key));
            // A blob whose commit was refused its id is nobody's copy, even if a check has put it in the trash.
            match trashed.as_ref().filter(|_| was_claimed) {
                Some((_, reason)) => self.fault(format!("the last good copy was destroyed ({reason})"), key),
                // The bytes of a refused commit may equal those of a File that has lost its own.
                None if self.model.lock().harmed.contains(&id) => {}
                None => self.fault("the last good copy was destroyed outside the trash", key),
            }
        }
        let Some((since, reason)) = trashed else { return };
        self.count("purges");
        // These may be the bytes of another node's unfinished commit, which that node removes when it fails.
        if ["it had no manifest", "a verified replica took its id"].contains(&reason.as_str()) {
            return;
        }
        // A restore clears away the blob that it has replaced.
        let is_twin = |other: &String| other != key && bucket.bytes(other).as_ref() == Some(&bytes);
        let is_replaced = bucket.keys("/files/", id).iter().any(is_twin)
            || good_copies.iter().any(|(holder, other)| *holder == region && other != key);
        // A node counts from just before its put, which may stall.
        let has_waited = self.elapsed() - since + super::network::LONGEST_STALL * 2 >= TRASH_TTL;
        if !has_waited && !is_replaced {
            self.fault("the trash was emptied early", key);
        }
    }
}
