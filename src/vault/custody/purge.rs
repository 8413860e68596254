//! Emptying the trash. This is the only place where the bytes of a commit are removed for good.

use std::collections::HashSet;
use std::sync::Arc;

use chunkvault_base::FileKey;
use chunkvault_base::deletions::Purge;
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::journal::{Batch, Survives};
use chunkvault_storage::store::{TrashKey, Trashed};
use futures_util::{StreamExt, stream};

use super::Reason;
use super::evidence::GoodCopy;
use crate::upstream::{As, Lookup};
use crate::vault::error::failpoint;
use crate::vault::records::Watch;
use crate::vault::{Code, Result, Vault, records};

const PURGES_AT_ONCE: usize = 16;

/// What [`Vault::destroy`] has done.
pub(super) enum Fate {
    Destroyed,
    /// A manifest still names the blob, so it is not truly in the trash.
    InUse,
    /// Its File exists, and has no good copy.
    Needed,
    /// The item server does not show its File, which a foreign one may only be hiding.
    Hidden,
    /// Nothing proves that it can go. The text says why.
    Unproved(String),
}

impl Vault {
    /// Removes a blob of the trash for good, unless it may be the last good copy of an existing File.
    pub(super) async fn destroy(self: &Arc<Self>, entry: &Trashed) -> Result<Fate> {
        let manifest = &entry.manifest;
        // Only the transaction that made a blob ever claims it, so a no here stays a no.
        if self.store.is_claimed_by(&manifest.claim()).await? {
            return Ok(Fate::InUse);
        }
        if let Some(reprieve) = self.reason_to_keep(entry).await? {
            return Ok(reprieve);
        }
        #[allow(clippy::disallowed_methods)]
        self.store.destroy_blob(&manifest.claim()).await?;
        failpoint("trash.destroyed")?;
        tracing::info!(target: "audit", event = "purge", file = %manifest.id, blob = %manifest.blob);
        self.forget(entry).await?;
        Ok(Fate::Destroyed)
    }

    async fn reason_to_keep(self: &Arc<Self>, entry: &Trashed) -> Result<Option<Fate>> {
        let key = entry.manifest.key();
        let record = match self.look_up(&key).await? {
            Lookup::Absent => return Ok(None),
            // In format 1, only an operator or a Move put files in the trash beside a foreign item server.
            Lookup::NotShown if entry.is_named || entry.since.is_none() && !Reason::Moved.is_that_of(entry) => {
                return Ok(None);
            }
            Lookup::NotShown => return Ok(Some(Fate::Hidden)),
            Lookup::Found { record, .. } => record,
        };
        let reprieve = match self.find_good_copy(&key, &record).await? {
            GoodCopy::Proved => None,
            GoodCopy::Lacking => Some(Fate::Needed),
            GoodCopy::Unknown(cause) => Some(Fate::Unproved(cause)),
        };
        if reprieve.is_some() {
            let may_go = entry.is_named && !self.is_sound_copy_of(&record, &entry.manifest).await?;
            return Ok(reprieve.filter(|_| !may_go));
        }
        // The proof may have taken long, and holds only for the File that it was about.
        Ok(match self.look_up(&key).await?.record() {
            Some(now) if !now.is_same_file_as(&record) => Some(Fate::Unproved("its id has a new File".into())),
            _ => None,
        })
    }

    /// What the service account can learn of a File.
    pub(in crate::vault) async fn look_up(&self, key: &FileKey) -> Result<Lookup> {
        match self.upstream.can_ask_about(&key.database) {
            true => Ok(self.upstream.file(As::Vault, key.id).await?),
            false => Ok(Lookup::NotShown),
        }
    }

    /// Removes the record of a blob that is gone, and with it the item server's memory of the deleted File.
    async fn forget(&self, entry: &Trashed) -> Result<()> {
        let manifest = &entry.manifest;
        let is_deletion = Reason::Deleted.is_that_of(entry);
        // A deleted File whose manifest was lost has come to the trash as a stray blob.
        let may_be_deletion =
            Reason::Stray.is_that_of(entry) && self.store.trash_keys_of(&manifest.key()).await?.len() == 1;
        if (is_deletion || may_be_deletion) && self.upstream.can_ask_about(&manifest.database) {
            let transaction = is_deletion.then_some(manifest.transaction);
            self.upstream.report_purge(&Purge { file: manifest.id, transaction }).await?;
        }
        Ok(self.store.forget_trashed(&entry.key()).await?)
    }

    /// The background job.
    pub(in crate::vault) async fn purge_trash(self: Arc<Self>) -> Result<()> {
        let mut outcome = Ok(());
        for database in self.store.databases().await? {
            for shard in self.store.trash_shards(&database).await? {
                let mut keys = self.store.trash_keys(&database, shard).await?;
                // A crash or a race can give a blob two records. The older one waits for the newer.
                keys.sort_by(|one, other| other.cmp(one));
                let mut blobs = HashSet::new();
                keys.retain(|key| blobs.insert((key.file.id, key.blob)));
                let mut purges = stream::iter(keys).map(|key| self.purge_if_due(key)).buffer_unordered(PURGES_AT_ONCE);
                while let Some(purged) = purges.next().await {
                    outcome = outcome.and(purged);
                }
            }
        }
        outcome.and(self.forget_watches().await)
    }

    async fn purge_if_due(self: &Arc<Self>, key: TrashKey) -> Result<()> {
        let entry = match self.store.trash_record(&key).await {
            Err(StorageError::Damaged(_)) => return self.replace_unreadable_record(&key).await,
            other => other?,
        };
        let Some(entry) = entry else { return Ok(()) };
        if !self.is_due(&entry).await? {
            return Ok(());
        }
        self.custody.purge_backoff.attempt(&key.claim(), self.purge(&entry)).await
    }

    async fn purge(self: &Arc<Self>, entry: &Trashed) -> Result<()> {
        let id = entry.manifest.id;
        let advice = format!("If they are not needed, run `chunkvault check --repair {id}`");
        let cause = match self.destroy(entry).await? {
            Fate::Destroyed => return Ok(()),
            Fate::InUse => return self.forget_if_confirmed(entry).await,
            Fate::Needed if self.take_back_needed(entry).await? => return Ok(()),
            Fate::Needed => {
                format!("its File has no good copy, and these bytes are damaged or not the File's. {advice}")
            }
            Fate::Hidden => format!("the item server may only be hiding the File of these bytes. {advice}"),
            Fate::Unproved(cause) => cause,
        };
        if !self.store.has_blob(&entry.manifest.claim()).await? {
            return self.forget(entry).await;
        }
        Code::Busy.fail(format!("file {id} stays in the trash: {cause}"))
    }

    /// Whether the entry has been in the trash for `--trash-ttl`, by a clock that nobody can set.
    async fn is_due(&self, entry: &Trashed) -> Result<bool> {
        let mut wait = self.settings.trash_ttl;
        // A blob with no manifest may be that of a commit which another node has yet to finish.
        if Reason::Stray.is_that_of(entry) && !self.other_nodes().await?.is_empty() {
            wait = wait.max(self.settings.transaction_ttl);
        }
        if wait.is_zero() {
            return Ok(true);
        }
        if let Some(age) = entry.since.and_then(|stamp| self.clock.age_of(stamp)) {
            return Ok(age > wait.as_secs());
        }
        // Another node's entry is that node's to purge. If it has not by the calendar, this one starts counting.
        if self.environment.now_unix().abs_diff(entry.trashed_millis / 1000) < wait.as_secs() {
            return Ok(false);
        }
        let key = entry.key();
        if let Some(watch) = self.journal.get::<Watch>(records::watch(&key)).await? {
            return Ok(self.clock.seconds_since(watch.since) > wait.as_secs());
        }
        let batch = Batch::default().put(records::watch(&key), &Watch { since: self.clock.seconds(), key });
        self.journal.write(batch, Survives::Kill).await?;
        Ok(false)
    }

    /// Drops the journal's notes on entries that have left the trash.
    async fn forget_watches(&self) -> Result<()> {
        let mut scan = self.journal.scan(records::WATCHES.into());
        while let Some(slice) = scan.next::<Watch>().await? {
            let mut batch = Batch::default();
            for (journal_key, watch) in slice {
                let has_run_out = self.clock.seconds_since(watch.since) >= self.settings.trash_ttl.as_secs();
                if has_run_out && self.readable_trash_record(&watch.key).await?.is_none() {
                    batch = batch.delete(journal_key);
                }
            }
            self.journal.write(batch, Survives::Kill).await?;
        }
        Ok(())
    }

    /// A move to the trash was cut short. If no File wants the blob, whatever began that move will do it again.
    async fn forget_if_confirmed(&self, entry: &Trashed) -> Result<()> {
        let key = entry.manifest.key();
        let Some(manifest) = self.readable_manifest(&key).await? else { return Ok(()) };
        if manifest.blob == entry.manifest.blob
            && let Some(record) = self.look_up(&key).await?.record()
            && self.confirms(record, &manifest).await?
        {
            self.store.forget_trashed(&entry.key()).await?;
        }
        Ok(())
    }

    /// The blob's time in the trash starts again, under a record of what is in it.
    async fn replace_unreadable_record(&self, key: &TrashKey) -> Result<()> {
        let blobs = self.store.blobs_of(&key.file).await?;
        if let Some(blob) = blobs.iter().find(|listed| listed.blob == key.blob)
            && let Some(manifest) = self.measure(&key.file, blob).await?
        {
            let entry = self.trash_entry(manifest, Reason::Stray);
            self.store.put_trash_record(&entry).await?;
            if entry.key() == *key {
                return Ok(());
            }
        }
        Ok(self.store.forget_trashed(key).await?)
    }
}
