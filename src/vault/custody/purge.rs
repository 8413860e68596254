//! Emptying the trash: finding the entries whose time is over, and handing them to the [`Destroyer`].

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::environment::Environment;
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::{Claim, Store, TrashKey, Trashed};
use futures_util::{StreamExt, TryFutureExt, stream};
use serde::{Deserialize, Serialize};

use super::destroy::{Destroyer, Fate};
use super::recovery::Recovery;
use super::removals::Removals;
use crate::vault::background::Backoff;
use crate::vault::error::{Code, FirstError, Result};
use crate::vault::nodes::Nodes;
use crate::vault::records::{self, Watch};
use crate::vault::resources::Resources;
use crate::vault::running_clock::RunningClock;
use crate::vault::stored::{Evidence, Reason, Trash};

const PURGES_AT_ONCE: usize = 16;
const MAX_REASONS: usize = 100;

/// What an operator's emptying of the trash has done.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Emptied {
    pub removed_files: u64,
    pub removed_bytes: u64,
    /// The files whose bytes were their File's last good copy, and are served again.
    pub recovered_files: u64,
    pub kept_files: u64,
    /// Why the first of those stay.
    pub reasons: Vec<String>,
}

/// Why the trash is gone through.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Occasion {
    Schedule,
    /// It does not wait for `--trash-ttl`, nor after an earlier failure.
    OperatorsWord,
}

/// What has become of one entry, unless it has had to stay.
enum Purged {
    Removed {
        bytes: u64,
    },
    Recovered,
    /// It is not due, or its record has turned out to be needless.
    Nothing,
}

/// The background job that empties the trash.
pub struct Purge {
    /// Spaces out the attempts on entries that have had to be kept.
    backoff: Backoff<Claim>,
    trash_ttl: Duration,
    transaction_ttl: Duration,
    destroyer: Arc<Destroyer>,
    recovery: Arc<Recovery>,
    removals: Arc<Removals>,
    trash: Arc<Trash>,
    evidence: Arc<Evidence>,
    nodes: Arc<Nodes>,
    store: Arc<Store>,
    journal: Journal,
    clock: Arc<RunningClock>,
    environment: Environment,
}

impl Purge {
    pub(in crate::vault) fn new(
        resources: &Resources,
        destroyer: &Arc<Destroyer>,
        recovery: &Arc<Recovery>,
        removals: &Arc<Removals>,
        trash: &Arc<Trash>,
        evidence: &Arc<Evidence>,
        nodes: &Arc<Nodes>,
    ) -> Arc<Self> {
        Arc::new(Self {
            backoff: Backoff::default(),
            trash_ttl: resources.settings.trash_ttl,
            transaction_ttl: resources.settings.transaction_ttl,
            destroyer: destroyer.clone(),
            recovery: recovery.clone(),
            removals: removals.clone(),
            trash: trash.clone(),
            evidence: evidence.clone(),
            nodes: nodes.clone(),
            store: resources.store.clone(),
            journal: resources.journal.clone(),
            clock: resources.clock.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// Goes through the whole trash once. One entry's failure does not hold up the others.
    pub async fn run(self: Arc<Self>) -> Result<()> {
        let mut errors = FirstError::default();
        self.go_through(Occasion::Schedule, |purged| errors.note(purged.map(drop))).await?;
        errors.note(self.forget_watches().await);
        errors.into_result()
    }

    /// Purges every entry now. Only the wait is left out, so this too never removes a last good copy.
    pub async fn empty(&self) -> Result<Emptied> {
        // What has just been deleted is meant too.
        self.removals.clone().follow_all().await?;

        let mut emptied = Emptied::default();
        let count = |purged: Result<Purged>| match purged {
            Ok(Purged::Removed { bytes }) => {
                emptied.removed_files += 1;
                emptied.removed_bytes += bytes;
            }
            Ok(Purged::Recovered) => emptied.recovered_files += 1,
            Ok(Purged::Nothing) => {}
            Err(error) => {
                emptied.kept_files += 1;
                if emptied.reasons.len() < MAX_REASONS {
                    emptied.reasons.push(error.message);
                }
            }
        };
        self.go_through(Occasion::OperatorsWord, count).await?;
        Ok(emptied)
    }

    async fn go_through(&self, occasion: Occasion, mut each: impl FnMut(Result<Purged>)) -> Result<()> {
        for database in self.store.databases().await? {
            for shard in self.store.trash_shards(&database).await? {
                let keys = newest_of_each_blob(self.store.trash_keys(&database, shard).await?);
                let purges = stream::iter(keys).map(|key| self.purge_if_due(key, occasion));
                let mut purges = purges.buffer_unordered(PURGES_AT_ONCE);
                while let Some(purged) = purges.next().await {
                    each(purged);
                }
            }
        }
        Ok(())
    }

    /// Has the next run try a blob that was kept, without the usual wait, because something has changed.
    pub fn retry_at_once(&self, blob: &Claim) {
        self.backoff.forget(blob);
    }

    async fn purge_if_due(&self, key: TrashKey, occasion: Occasion) -> Result<Purged> {
        let entry = match self.store.trash_record(&key).await {
            Ok(Some(entry)) => entry,
            Ok(None) => return Ok(Purged::Nothing),
            Err(StorageError::Damaged(_)) => {
                return self.replace_unreadable_record(&key).await.map(|()| Purged::Nothing);
            }
            Err(error) => return Err(error.into()),
        };
        match occasion {
            Occasion::Schedule if self.is_due(&entry, self.trash_ttl).await? => {
                self.backoff.attempt(&key.claim(), self.purge(&entry).map_ok(drop)).await.map(|()| Purged::Nothing)
            }
            Occasion::Schedule => Ok(Purged::Nothing),
            Occasion::OperatorsWord if self.is_due(&entry, Duration::ZERO).await? => self.purge(&entry).await,
            Occasion::OperatorsWord => {
                let id = entry.manifest.id;
                Code::Busy.fail(format!("file {id} stays in the trash: another node may still be committing it"))
            }
        }
    }

    /// Destroys the entry's blob. If that must stay, it fails with advice for the operator.
    async fn purge(&self, entry: &Trashed) -> Result<Purged> {
        let id = entry.manifest.id;
        let advice = format!("If they are not needed, run `chunkvault check --repair {id}`");
        let cause = match self.destroyer.destroy(entry).await? {
            Fate::Destroyed => return Ok(Purged::Removed { bytes: entry.manifest.size }),
            Fate::InUse => return self.forget_if_confirmed(entry).await.map(|()| Purged::Nothing),
            Fate::Needed => {
                if self.recovery.take_back_needed(entry).await? {
                    return Ok(Purged::Recovered);
                }
                format!("its File has no good copy, and these bytes are damaged or not the File's. {advice}")
            }
            Fate::Hidden => format!("the item server may only be hiding the File of these bytes. {advice}"),
            Fate::MaybeForgotten => format!(
                "the item database has failed over, and may have lost the File of these bytes. `chunkvault restore {id}` \
                 makes a new one. Once nothing more is missing, `chunkvault items forget-failover` lets such files go"
            ),
            Fate::Unproved(cause) => cause,
        };
        if !self.store.has_blob(&entry.manifest.claim()).await? {
            return self.destroyer.forget(entry).await.map(|()| Purged::Nothing);
        }
        Code::Busy.fail(format!("file {id} stays in the trash: {cause}"))
    }

    /// Whether the entry has been in the trash for so long, by a clock that nobody can set.
    async fn is_due(&self, entry: &Trashed, mut wait: Duration) -> Result<bool> {
        // A blob with no manifest may be that of a commit which another node has yet to finish.
        if Reason::Stray.is_that_of(entry) && !self.nodes.others().await?.is_empty() {
            wait = wait.max(self.transaction_ttl);
        }
        if wait.is_zero() {
            return Ok(true);
        }
        if let Some(age_seconds) = entry.since.and_then(|stamp| self.clock.age_of(stamp)) {
            return Ok(age_seconds > wait.as_secs());
        }

        // Another node's entry is that node's to purge. If it has not by the calendar, this one starts counting.
        let calendar_age_seconds = self.environment.now_unix().abs_diff(entry.trashed_millis / 1000);
        if calendar_age_seconds < wait.as_secs() {
            return Ok(false);
        }
        self.has_watched_for(entry.key(), wait).await
    }

    /// Whether this node has watched another's entry for so long. The first call starts the watch.
    async fn has_watched_for(&self, key: TrashKey, wait: Duration) -> Result<bool> {
        let journal_key = records::watch(&key);
        if let Some(watch) = self.journal.get::<Watch>(journal_key.clone()).await? {
            return Ok(self.clock.seconds_since(watch.since) > wait.as_secs());
        }
        let watch = Watch { since: self.clock.seconds(), key };
        self.journal.write(Batch::default().put(journal_key, &watch), Survives::Kill).await?;
        Ok(false)
    }

    /// Drops the watches on entries that have left the trash.
    async fn forget_watches(&self) -> Result<()> {
        let mut scan = self.journal.scan(records::WATCHES.into());
        while let Some(slice) = scan.next::<Watch>().await? {
            let mut batch = Batch::default();
            for (journal_key, watch) in slice {
                let has_run_out = self.clock.seconds_since(watch.since) >= self.trash_ttl.as_secs();
                if has_run_out && self.trash.readable_entry(&watch.key).await?.is_none() {
                    batch = batch.delete(journal_key);
                }
            }
            self.journal.write(batch, Survives::Kill).await?;
        }
        Ok(())
    }

    /// For a blob that has both a trash record and a manifest, because its move to the trash was cut short. If a File
    /// wants the blob, the trash record goes. If none does, whatever began that move will do it again.
    async fn forget_if_confirmed(&self, entry: &Trashed) -> Result<()> {
        let key = entry.manifest.key();
        let Some(manifest) = self.evidence.readable_manifest(&key).await? else { return Ok(()) };
        if manifest.blob == entry.manifest.blob
            && let Some(record) = self.evidence.look_up(&key).await?.record()
            && self.evidence.confirms(record, &manifest).await?
        {
            self.store.forget_trashed(&entry.key()).await?;
        }
        Ok(())
    }

    /// Writes a record of what is in the blob in place of one that cannot be read. Its time in the trash starts again.
    async fn replace_unreadable_record(&self, key: &TrashKey) -> Result<()> {
        let blobs = self.store.blobs_of(&key.file).await?;
        if let Some(blob) = blobs.iter().find(|listed| listed.blob == key.blob)
            && let Some(manifest) = self.evidence.measure(&key.file, blob).await?
        {
            let entry = self.trash.new_entry(manifest, Reason::Stray);
            self.store.put_trash_record(&entry).await?;
            if entry.key() == *key {
                return Ok(());
            }
        }
        Ok(self.store.forget_trashed(key).await?)
    }
}

/// A crash or a race can give a blob two records. The older one is left out, and so waits for the newer.
fn newest_of_each_blob(mut keys: Vec<TrashKey>) -> Vec<TrashKey> {
    keys.sort_by(|one, other| other.cmp(one));
    let mut seen_blobs = HashSet::new();
    keys.retain(|key| seen_blobs.insert((key.file.id, key.blob)));
    keys
}
