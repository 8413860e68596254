//! The changes that would spoil the earlier backup, and so wait until the new item database is in place.

use std::path::PathBuf;

use anyhow::{Context, Result};
use chunkvault_base::{BlobId, FileKey};
use chunkvault_storage::failpoint;
use chunkvault_storage::store::{Claim, Manifest, Store, Trashed};
use serde::{Deserialize, Serialize};
use tokio::fs::File;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, BufWriter};

use super::folder::Folder;

/// How one id should stand in the backup. All the blobs and trash records that it names are there already.
#[derive(Serialize, Deserialize)]
pub struct Arrangement {
    pub key: FileKey,
    pub manifest: Option<Manifest>,
    pub trash: Vec<Trashed>,
    /// Blobs that the server no longer has, and that no File of the new item database can need.
    pub unneeded: Vec<BlobId>,
}

impl Arrangement {
    pub fn names(&self, blob: BlobId) -> bool {
        let mut manifests = self.manifest.iter().chain(self.trash.iter().map(|entry| &entry.manifest));
        manifests.any(|manifest| manifest.blob == blob)
    }

    async fn carry_out(self, store: &Store) -> Result<()> {
        store.remove_unreadable_manifest(&self.key).await?;
        let current = store.manifest(&self.key).await?;
        if current != self.manifest {
            store.unclaim(&Vec::from_iter(current.as_ref().map(Manifest::claim))).await?;
            failpoint("backup.unclaimed")?;
            if let Some(manifest) = &self.manifest {
                store.create_manifest(manifest).await?;
            }
        }
        for blob in self.unneeded {
            // The backup's own store, after its own item database has been asked.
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
}

/// The arrangements still to be made, in a file, since a mass delete makes as many as there are files.
pub struct Plan {
    path: PathBuf,
    lines: BufWriter<File>,
}

impl Plan {
    pub async fn create(folder: &Folder) -> Result<Self> {
        let path = folder.incoming().join("plan");
        let file = File::create(&path).await.with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self { path, lines: BufWriter::new(file) })
    }

    pub async fn add(&mut self, arrangement: &Arrangement) -> Result<()> {
        let line = serde_json::to_string(arrangement)? + "\n";
        self.lines.write_all(line.as_bytes()).await.with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub async fn carry_out(mut self, store: &Store) -> Result<()> {
        self.lines.flush().await.with_context(|| format!("cannot write {}", self.path.display()))?;
        let mut lines = BufReader::new(File::open(&self.path).await?).lines();
        while let Some(line) = lines.next_line().await? {
            serde_json::from_str::<Arrangement>(&line)?.carry_out(store).await?;
        }
        Ok(())
    }
}
