//! Emptying the commit log, and putting its files back into the store after a crash. Everything here blocks.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::sync::atomic::Ordering;

use chunkvault_base::FileKey;

use super::record::{self, LoggedFile};
use super::segment::Segment;
use super::{Intent, State};
use crate::store::folder::files::{self, EntryKind};
use crate::store::keys::Area;
use crate::store::{Manifest, encoding, keys};
use crate::{IoContext, Result, durable, failpoint};

impl State {
    /// Puts back what the store lacks of the files that an earlier run has logged, and returns their intents.
    pub(super) fn recover(&self) -> Result<Vec<Intent>> {
        let mut intents = Vec::new();
        for segment in [&self.sealed, &self.active] {
            let mut segment = segment.lock();
            if !segment.is_empty() {
                // After a kill, the files are still in the cache. Any that fail here are found when they are read back.
                _ = self.sync_file_system();
                intents.extend(self.restore(&mut segment)?);
            }
        }
        Ok(intents)
    }

    /// Settles all that has been logged so far. With `only_for`, it does nothing unless the log holds that file.
    pub(super) fn settle(&self, only_for: Option<&FileKey>) -> Result<()> {
        let mut sealed = self.sealed.lock();
        // Whoever had the lock before may have done the work.
        if only_for.is_some_and(|key| !self.holds(key)) {
            return Ok(());
        }
        // It is empty, unless the last try has failed or the node has just started.
        self.settle_segment(&mut sealed)?;
        std::mem::swap(&mut *sealed, &mut *self.active.lock());
        self.settle_segment(&mut sealed)
    }

    fn settle_segment(&self, segment: &mut Segment) -> Result<()> {
        if segment.is_empty() {
            return Ok(());
        }
        // The error may be about any file, even another program's, and it is reported only this once.
        if let Err(error) = self.sync_file_system() {
            tracing::error!(%error, "a write has failed on the store's disk; the commit log is off until a restart");
            self.takes_commits.store(false, Ordering::SeqCst);
            self.has_met_write_error.store(true, Ordering::SeqCst);
        }
        if self.has_met_write_error.load(Ordering::SeqCst) {
            self.restore(segment)?;
            self.sync_file_system()?;
        }
        // This comes second, so that the store is made durable even when the journal has failed.
        self.options.journal.sync_on_this_thread()?;

        failpoint("log.settled").doing("settle", &self.options.dir)?;
        segment.clear()?;
        self.unsettled.lock()[segment.number].clear();
        Ok(())
    }

    fn sync_file_system(&self) -> Result<()> {
        failpoint("sync.file_system").doing("sync", &self.store_root)?;
        durable::sync_file_system(&self.file_system, &self.store_root)
    }

    /// Reads each of the segment's files back from the store's disk, and durably writes those that differ. Returns the
    /// segment's intents. The file system must have been synced, since pages that wait to be written cannot be dropped.
    fn restore(&self, segment: &mut Segment) -> Result<Vec<Intent>> {
        files::require_mounted(&self.store_root)?;
        let mut intents = Vec::new();
        segment.read(|contents| {
            let record = record::parse(contents)?;
            for file in &record.files {
                self.restore_file(file)?;
            }
            intents.push(record.intent);
            Ok(())
        })?;
        Ok(intents)
    }

    fn restore_file(&self, file: &LoggedFile<'_>) -> Result<()> {
        // The blob comes back whatever has become of its id, so that a File can always be given its bytes again.
        let blob = files::path_of(&self.store_root, &file.manifest.claim().blob_path());
        if !is_on_disk(&blob, file.bytes) {
            files::put(&blob, file.bytes)?;
        }

        let manifest = files::path_of(&self.store_root, &keys::manifest(&file.manifest.key()));
        if !is_on_disk(&manifest, file.manifest_text) && !self.has_lost_its_id(&file.manifest)? {
            files::put(&manifest, file.manifest_text)?;
        }
        Ok(())
    }

    /// Returns whether a node that has joined the store since has given the id to another blob, or trashed this one.
    fn has_lost_its_id(&self, logged: &Manifest) -> Result<bool> {
        let key = keys::manifest(&logged.key());
        if let Ok(text) = fs::read(files::path_of(&self.store_root, &key))
            && let Ok(stored) = encoding::decode::<Manifest>(&key, &text)
        {
            return Ok(stored.blob != logged.blob);
        }
        let trash = keys::shard_folder(&logged.database, Area::Trash, logged.id.shard());
        let start = format!("{}.{}.", logged.id, logged.blob);
        let records = files::names_in(&files::path_of(&self.store_root, &trash), EntryKind::File, &start)?;
        Ok(!records.is_empty())
    }
}

/// Returns whether the disk itself holds exactly these bytes under this name. The cache may show bytes whose write has
/// failed.
fn is_on_disk(path: &Path, expected: &[u8]) -> bool {
    let Ok(file) = File::open(path) else { return false };
    durable::drop_cached_pages(&file);
    let mut found = Vec::new();
    let read = file.take(expected.len() as u64 + 1).read_to_end(&mut found);
    read.is_ok() && found == expected
}
