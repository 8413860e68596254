//! The note on disk by which a later run finds an unfinished upload.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use chunkvault_base::FileId;
use chunkvault_storage::{Error as StorageError, IoContext, blocking, durable};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Description;
use super::local_file::FileState;
use crate::client::transaction::NamedFile;

/// What a later run needs to go on with an upload. Which bytes have arrived is not kept, since the vault tells that.
#[derive(Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    pub vault_url: String,
    pub transaction: String,
    /// The files of this transaction.
    pub files: Vec<NotedFile>,
    /// The files that an earlier transaction of the same upload has committed.
    pub committed: Vec<NotedFile>,
}

/// One file of an upload, and the id that was chosen for it.
#[derive(Clone, Serialize, Deserialize)]
pub struct NotedFile {
    pub id: FileId,
    pub description: Description,
    /// The id stands for the file only while it is like this. So old and new bytes are never mixed.
    pub state: FileState,
}

impl NotedFile {
    /// Returns the file as a transaction takes it.
    pub fn named(&self) -> NamedFile<'_> {
        self.description.named(self.id, self.state.size)
    }
}

/// Where an upload keeps its checkpoint. While one command has it, the same command in another process has none.
pub struct CheckpointFile {
    path: PathBuf,
    sources: Vec<String>,
    _lock: File,
}

/// What the file holds.
#[derive(Serialize, Deserialize)]
struct Stored {
    sources: Vec<String>,
    checkpoint: Checkpoint,
}

impl CheckpointFile {
    /// Takes the file of an upload, or else that of one with the same `scope` which has shared a source with it. Returns
    /// none if another process has it.
    pub async fn take(state_dir: &Path, scope: &str, sources: Vec<String>) -> Result<Option<Self>, StorageError> {
        let state_dir = state_dir.to_owned();
        let prefix = format!("upload-{:016x}-", xxh3_64(scope.as_bytes()));
        let path = state_dir.join(format!("{prefix}{:016x}.json", xxh3_64(format!("{sources:?}").as_bytes())));
        blocking(move || {
            durable::create_dir(&state_dir)?;
            let Some(file) = Self::lock(path, sources)? else { return Ok(None) };
            for entry in std::fs::read_dir(&state_dir).doing("list", &state_dir)?.flatten() {
                let name = entry.file_name().to_string_lossy().into_owned();
                if name.starts_with(&prefix) && name.ends_with(".json") && !file.path.exists() {
                    file.take_over_if_related(entry.path())?;
                }
            }
            Ok(Some(file))
        })
        .await
    }

    fn lock(path: PathBuf, sources: Vec<String>) -> Result<Option<Self>, StorageError> {
        let lock_path = path.with_extension("lock");
        let lock = File::create(&lock_path).doing("create", &lock_path)?;
        // A file system that has no locks is no reason to do without a checkpoint.
        if matches!(lock.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            return Ok(None);
        }
        Ok(Some(Self { path, sources, _lock: lock }))
    }

    fn take_over_if_related(&self, other: PathBuf) -> Result<(), StorageError> {
        let stored: Option<Stored> = std::fs::read(&other).ok().and_then(|json| serde_json::from_slice(&json).ok());
        let own: HashSet<_> = self.sources.iter().collect();
        if stored.is_some_and(|stored| stored.sources.iter().any(|source| own.contains(source)))
            && let Some(other) = Self::lock(other, Vec::new())?
        {
            durable::rename_over(&other.path, &self.path)?;
        }
        Ok(())
    }

    /// Reads the checkpoint. One that cannot be read counts as none.
    pub async fn load(&self) -> Option<Checkpoint> {
        let json = tokio::fs::read(&self.path).await.ok()?;
        Some(serde_json::from_slice::<Stored>(&json).ok()?.checkpoint)
    }

    /// Writes a checkpoint durably, so that only this user can read it.
    pub async fn save(&self, checkpoint: &Checkpoint) -> Result<(), StorageError> {
        let path = self.path.clone();
        let stored = Stored { sources: self.sources.clone(), checkpoint: checkpoint.clone() };
        let json = serde_json::to_vec(&stored).unwrap_or_default();
        blocking(move || durable::write_private(&path, &json)).await
    }

    /// Removes the checkpoint. One that stays behind names a transaction that has ended, which a later run finds out.
    pub async fn clear(&self) {
        _ = tokio::fs::remove_file(&self.path).await;
    }
}

impl Drop for CheckpointFile {
    fn drop(&mut self) {
        _ = std::fs::remove_file(self.path.with_extension("lock"));
    }
}
