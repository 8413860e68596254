//! The commit log's thread, which logs all waiting commits with one sync. Everything here blocks.

use std::fs;
use std::io::ErrorKind;
use std::sync::atomic::Ordering;

use chunkvault_base::BlobId;

use super::segment::Segment;
use super::{Intent, Logged, State, record};
use crate::durable::parent;
use crate::store::folder::files::{self, EntryKind};
use crate::store::folder::rounds::{Entry, create_manifest, link_blob};
use crate::store::keys;
use crate::{IoContext, Result, failpoint, frame};

/// A round takes no further commit once its frames have this many bytes, which bounds its memory.
const FULL_ROUND_BYTES: usize = 1 << 20;
/// A segment of this length is settled at once.
const FULL_SEGMENT_BYTES: u64 = 32 << 20;
/// A segment of this length takes no more commits. They go the usual way until it has been settled.
const MAX_SEGMENT_BYTES: u64 = 64 << 20;

/// A commit that waits to be logged.
pub struct Commit {
    pub entries: Vec<Entry>,
    pub intent: Intent,
}

impl State {
    /// Logs and publishes the commits, in as many rounds as they need, and returns the outcome of each.
    pub(super) fn append_all(&self, commits: Vec<Commit>) -> Vec<Logged> {
        let mut outcomes: Vec<_> = commits.iter().map(|_| Logged::Declined).collect();
        let mut waiting = commits.into_iter().zip(&mut outcomes);
        while waiting.len() > 0 {
            let mut segment = self.active.lock();
            if !self.can_append_to(&segment) {
                break;
            }
            self.run_round(&mut segment, &mut waiting);
        }
        outcomes
    }

    fn can_append_to(&self, segment: &Segment) -> bool {
        self.takes_commits.load(Ordering::SeqCst)
            && !segment.may_be_torn
            && segment.length < MAX_SEGMENT_BYTES
            && files::require_mounted(&self.store_root).is_ok()
            && self.is_only_node()
    }

    /// Returns false if another node is registered in the store, or if that cannot be learnt.
    fn is_only_node(&self) -> bool {
        let folder = files::path_of(&self.store_root, &keys::nodes());
        let Ok(names) = files::names_in(&folder, EntryKind::File, "") else { return false };
        let mut nodes = names.iter().filter_map(|name| keys::record_stem(name)?.parse().ok());
        nodes.all(|node| self.options.node == node)
    }

    /// Takes the commits that fit in one round, and sets the outcomes of those that it has logged.
    fn run_round<'a>(&self, segment: &mut Segment, waiting: &mut impl Iterator<Item = (Commit, &'a mut Logged)>) {
        let mut frames = Vec::new();
        let mut round = Vec::new();
        while frames.len() < FULL_ROUND_BYTES
            && let Some((commit, outcome)) = waiting.next()
        {
            if add_frame(&mut frames, &commit) {
                let keys = commit.entries.iter().map(|entry| entry.key.clone());
                self.unsettled.lock()[segment.number].extend(keys);
                round.push((commit, outcome));
            }
        }
        if round.is_empty() {
            return;
        }

        let appended = segment.append(&frames);
        if segment.length >= FULL_SEGMENT_BYTES {
            self.options.filling.notify_one();
        }
        if let Err(error) = appended {
            tracing::warn!(%error, "small commits go without the commit log until it has been settled");
            return;
        }

        for (commit, outcome) in round {
            *outcome = Logged::Durable(self.carry_out(commit));
        }
    }

    /// Writes a logged commit to the journal and the store. Returns the blobs whose manifests it has created.
    fn carry_out(&self, commit: Commit) -> Result<Vec<BlobId>> {
        failpoint("log.synced").doing("write", &self.options.dir)?;
        self.options.journal.write_on_this_thread(commit.intent.batch)?;

        let mut created = Vec::new();
        for entry in &commit.entries {
            // The folders are nearly always there, so they are looked at only after a failure.
            let is_created = name_file(entry).or_else(|_| create_folders(entry).and_then(|()| name_file(entry)))?;
            if is_created {
                created.push(entry.id);
            }
        }
        Ok(created)
    }
}

/// Adds the commit's frame. Returns false, and adds nothing, if anything is unusual about the commit. The usual way
/// then finds out what, and deals with it.
fn add_frame(frames: &mut Vec<u8>, commit: &Commit) -> bool {
    if !commit.entries.iter().all(has_free_id) {
        return false;
    }
    let start = frames.len();
    let written = frame::append(frames, |contents| record::write(contents, &commit.intent, &commit.entries));
    if written.is_err() {
        frames.truncate(start);
    }
    written.is_ok()
}

fn has_free_id(entry: &Entry) -> bool {
    fs::symlink_metadata(&entry.manifest).is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

/// Links the file's blob and creates its manifest. Returns false if its id is taken.
fn name_file(entry: &Entry) -> Result<bool> {
    link_blob(entry.staged.path(), &entry.blob)?;
    failpoint("log.linked").doing("link", &entry.blob)?;
    Ok(create_manifest(entry)?.is_some())
}

fn create_folders(entry: &Entry) -> Result<()> {
    for folder in [parent(&entry.blob), parent(&entry.manifest)] {
        fs::create_dir_all(folder).doing("create the folder", folder)?;
    }
    Ok(())
}
