//! The changes that would spoil the earlier backup, and so wait until the new item database is in place.
//!
//! This is the only place where a backup removes blobs, and it removes them only from its own store.

use std::path::PathBuf;

use anyhow::{Context, Result};
use chunkvault_base::{BlobId, FileKey};
use chunkvault_storage::failpoint;
use chunkvault_storage::store::{Claim, Manifest, Store, Trashed};
use serde::{Deserialize, Serialize};
use tokio::fs::File;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, BufWriter};

use super::folder::Folder;
use crate::vault::Reason;

/// How one id should stand in the backup. All the blobs and trash records that it names are there already.
#[derive(Serialize, Deserialize)]
pub struct Arrangement {
    pub key: FileKey,
    /// The manifest by which the id is served.
    pub manifest: Option<Manifest>,
    pub trash: Vec<Trashed>,
    /// Blobs that the server no longer has, and that no File of the new item database can need.
    pub unneeded: Vec<BlobId>,
}

impl Arrangement {
    /// Tells whether the blob is the one to be served, or one in the trash.
    pub fn names(&self, blob: BlobId) -> bool {
        let is_served = self.manifest.as_ref().is_some_and(|manifest| manifest.blob == blob);
        is_served || self.trash.iter().any(|entry| entry.manifest.blob == blob)
    }

    /// Makes the store match the arrangement.
    async fn carry_out(&self, store: &Store) -> Result<()> {
        self.replace_manifest(store).await?;

        for &blob in &self.unneeded {
            // This is the backup's own store, and `retention.rs` has found that no File needs the blob.
            #[allow(clippy::disallowed_methods)]
            store.destroy_blob(&Claim { key: self.key.clone(), blob }).await?;
        }
        for key in store.trash_keys_of(&self.key).await? {
            if !self.trash.iter().any(|entry| entry.key() == key) {
                store.forget_trashed(&key).await?;
            }
        }
        Ok(())
    }

    async fn replace_manifest(&self, store: &Store) -> Result<()> {
        store.remove_unreadable_manifest(&self.key).await?;
        let current = store.manifest(&self.key).await?;
        if current == self.manifest {
            return Ok(());
        }

        let old_claim = current.as_ref().map(Manifest::claim);
        store.unclaim(old_claim.as_slice()).await?;
        failpoint("backup.unclaimed")?;
        if let Some(manifest) = &self.manifest {
            store.create_manifest(manifest).await?;
        }
        Ok(())
    }
}

/// Makes a trash entry for bytes that the backup keeps without serving them.
///
/// It has no `since`, which tells it from an entry that was copied from the server's trash.
pub fn unconfirmed_entry(manifest: &Manifest) -> Trashed {
    Trashed {
        manifest: manifest.clone(),
        reason: Reason::Unconfirmed.text().into(),
        trashed_millis: manifest.created_unix.saturating_mul(1000),
        since: None,
        owners: Vec::new(),
        is_given_up: false,
    }
}

/// The arrangements that are still to be made.
///
/// They are kept in a file, one a line, since a mass delete makes as many as there are files.
pub struct Plan {
    path: PathBuf,
    writer: BufWriter<File>,
}

impl Plan {
    /// Starts an empty plan, in place of any that an interrupted run has left.
    pub async fn create(folder: &Folder) -> Result<Self> {
        let path = folder.incoming().join("plan");
        let file = File::create(&path).await.with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self { path, writer: BufWriter::new(file) })
    }

    /// Notes an arrangement for later.
    pub async fn add(&mut self, arrangement: &Arrangement) -> Result<()> {
        let line = serde_json::to_string(arrangement)? + "\n";
        self.writer.write_all(line.as_bytes()).await.with_context(|| self.cannot_write())
    }

    /// Makes each arrangement in turn. The new item database must be in place first.
    pub async fn carry_out(mut self, store: &Store) -> Result<()> {
        self.writer.flush().await.with_context(|| self.cannot_write())?;

        let file = File::open(&self.path).await?;
        let mut lines = BufReader::new(file).lines();
        while let Some(line) = lines.next_line().await? {
            let arrangement: Arrangement = serde_json::from_str(&line)?;
            arrangement.carry_out(store).await?;
        }
        Ok(())
    }

    fn cannot_write(&self) -> String {
        format!("cannot write {}", self.path.display())
    }
}
