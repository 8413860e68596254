//! The way into the trash, and reading what is in it. Nothing here removes bytes.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::FileKey;
use chunkvault_base::environment::Environment;
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::{Claim, Manifest, Store, TrashKey, Trashed};
use tokio::sync::Notify;

use crate::vault::error::Result;
use crate::vault::resources::Resources;
use crate::vault::running_clock::RunningClock;

/// Why bytes are in the trash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Deleted,
    Moved,
    NeverLanded,
    Unconfirmed,
    Stray,
    Displaced,
}

impl Reason {
    /// The reason as it is stored and shown, so it cannot change.
    pub fn text(self) -> &'static str {
        match self {
            Self::Deleted => "its File was deleted",
            Self::Moved => "moved to another region",
            Self::NeverLanded => "its commit never landed",
            Self::Unconfirmed => "no File confirms it",
            Self::Stray => "it had no manifest",
            Self::Displaced => "a verified replica took its id",
        }
    }

    /// Whether the entry is in the trash for this reason.
    pub(in crate::vault) fn is_that_of(self, entry: &Trashed) -> bool {
        entry.reason == self.text()
    }
}

/// Takes in the bytes that this vault no longer serves. A blob in the trash stays where it is in the store, and has a
/// trash record in place of its manifest.
pub struct Trash {
    /// Wakes the purge, when the trash keeps nothing.
    pub purge_due: Arc<Notify>,
    ttl: Duration,
    store: Arc<Store>,
    journal: Journal,
    clock: Arc<RunningClock>,
    environment: Environment,
}

impl Trash {
    pub fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            purge_due: Arc::default(),
            ttl: resources.settings.trash_ttl,
            store: resources.store.clone(),
            journal: resources.journal.clone(),
            clock: resources.clock.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// The record for bytes that go to the trash now. It is not stored yet.
    pub fn new_entry(&self, manifest: Manifest, reason: Reason) -> Trashed {
        Trashed {
            manifest,
            reason: reason.text().into(),
            trashed_millis: self.environment.now().as_millis() as u64,
            since: Some(self.clock.stamp()),
            owners: Vec::new(),
            is_given_up: false,
        }
    }

    /// Stores the entry and removes its manifest, which frees the file id.
    pub async fn add(&self, entry: &Trashed) -> Result<()> {
        // The journal is synced first, since a power cut must not bring back a doubt whose manifest is gone.
        // Its failure is ignored, since a full disk must not stop the freeing of space.
        _ = self.journal.write(Batch::default(), Survives::PowerCut).await;
        self.store.trash(entry).await?;

        let Trashed { manifest, reason, .. } = entry;
        tracing::info!(target: "audit", event = "delete", file = %manifest.id, name = ?manifest.name, reason);
        if self.ttl.is_zero() {
            self.purge_due.notify_one();
        }
        Ok(())
    }

    /// One entry. None when its record is gone or unreadable. The purge writes an unreadable one anew.
    pub async fn readable_entry(&self, key: &TrashKey) -> Result<Option<Trashed>> {
        match self.store.trash_record(key).await {
            Ok(entry) => Ok(entry),
            Err(StorageError::Damaged(_)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// What the trash holds under this id, newest first.
    pub async fn entries_of(&self, key: &FileKey) -> Result<Vec<Trashed>> {
        let mut entries = Vec::new();
        for trash_key in self.store.trash_keys_of(key).await? {
            if let Some(entry) = self.readable_entry(&trash_key).await? {
                entries.push(entry);
            }
        }
        Ok(entries)
    }

    /// Whether the blob went to the trash with a Located row that named it, which proves that its commit had landed.
    pub async fn proves_landing_of(&self, claim: &Claim) -> Result<bool> {
        for entry in self.entries_of(&claim.key).await? {
            let had_a_row = Reason::Deleted.is_that_of(&entry) || Reason::Moved.is_that_of(&entry);
            if had_a_row && entry.manifest.blob == claim.blob {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
