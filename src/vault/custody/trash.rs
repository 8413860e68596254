//! The way into the trash. Nothing here removes bytes.

use chunkvault_base::{FileKey, TransactionId, Xxh3};
use chunkvault_storage::journal::{Batch, Survives};
use chunkvault_storage::store::{Claim, ListedBlob, Manifest, TrashKey, Trashed};
use chunkvault_storage::{Error as StorageError, digests_of};

use crate::vault::{Result, Vault};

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
    /// As it is stored and shown, so it cannot change.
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

    pub(super) fn is_that_of(self, entry: &Trashed) -> bool {
        entry.reason == self.text()
    }
}

impl Vault {
    /// The record of bytes that go to the trash now.
    pub(in crate::vault) fn trash_entry(&self, manifest: Manifest, reason: Reason) -> Trashed {
        Trashed {
            manifest,
            reason: reason.text().into(),
            trashed_millis: self.environment.now().as_millis() as u64,
            since: Some(self.clock.stamp()),
            owners: Vec::new(),
            is_named: false,
        }
    }

    pub(in crate::vault) async fn move_to_trash(&self, entry: &Trashed) -> Result<()> {
        // A power cut must not bring back a doubt whose manifest is gone. A full disk must not stop the freeing of space.
        _ = self.journal.write(Batch::default(), Survives::PowerCut).await;
        self.store.trash(entry).await?;
        let Trashed { manifest, reason, .. } = entry;
        tracing::info!(target: "audit", event = "delete", file = %manifest.id, name = ?manifest.name, reason);
        if self.settings.trash_ttl.is_zero() {
            self.custody.purge_due.notify_one();
        }
        Ok(())
    }

    /// None when the record is gone or unreadable. The purge writes an unreadable one anew.
    pub(in crate::vault) async fn readable_trash_record(&self, key: &TrashKey) -> Result<Option<Trashed>> {
        match self.store.trash_record(key).await {
            Err(StorageError::Damaged(_)) => Ok(None),
            other => Ok(other?),
        }
    }

    /// What the trash holds under this id, newest first.
    pub(in crate::vault) async fn trash_entries_of(&self, key: &FileKey) -> Result<Vec<Trashed>> {
        let mut entries = Vec::new();
        for trash_key in self.store.trash_keys_of(key).await? {
            entries.extend(self.readable_trash_record(&trash_key).await?);
        }
        Ok(entries)
    }

    /// Whether the blob went to the trash with a Located row that named it, which proves that its commit had landed.
    pub(in crate::vault) async fn was_trashed_after_landing(&self, claim: &Claim) -> Result<bool> {
        let entries = self.trash_entries_of(&claim.key).await?;
        let had_a_row = |entry: &Trashed| Reason::Deleted.is_that_of(entry) || Reason::Moved.is_that_of(entry);
        Ok(entries.iter().any(|entry| entry.manifest.blob == claim.blob && had_a_row(entry)))
    }

    /// Reads a blob, and describes it by what is in it. None if it is gone or cannot be read.
    pub(super) async fn measure(&self, key: &FileKey, blob: &ListedBlob) -> Result<Option<Manifest>> {
        let manifest = Manifest {
            database: key.database.clone(),
            id: key.id,
            blob: blob.blob,
            name: key.id.to_string(),
            size: blob.size,
            xxh3: Xxh3(0),
            md5: None,
            transaction: TransactionId::new(self.node, blob.modified_unix, 0),
            created_unix: blob.modified_unix,
            uploader: None,
            is_copy: true,
        };
        let digests = async { digests_of(self.store.read(&manifest, 0..blob.size).await?, false).await };
        match digests.await {
            Ok(digests) => Ok(Some(Manifest { xxh3: digests.xxh3, ..manifest })),
            Err(error) if error.is_damage() => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
