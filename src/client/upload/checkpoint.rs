//! The note on disk by which a later run finds an unfinished upload.

use std::fs::File;
use std::path::{Path, PathBuf};

use chunkvault_base::FileId;
use chunkvault_storage::{Error as StorageError, IoContext, blocking, durable};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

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
    _lock: File,
}

impl CheckpointFile {
    /// Takes the file of the upload that `identity` stands for. Returns none if another process has it.
    pub async fn take(state_dir: &Path, identity: &str) -> Result<Option<Self>, StorageError> {
        let state_dir = state_dir.to_owned();
        let path = state_dir.join(format!("upload-{:032x}.json", xxh3_128(identity.as_bytes())));
        blocking(move || {
            durable::create_dir(&state_dir)?;
            let lock_path = path.with_extension("lock");
            let lock = File::create(&lock_path).doing("create", &lock_path)?;
            // A file system that has no locks is no reason to do without a checkpoint.
            let is_taken = matches!(lock.try_lock(), Err(std::fs::TryLockError::WouldBlock));
            Ok((!is_taken).then_some(Self { path, _lock: lock }))
        })
        .await
    }

    /// Reads the checkpoint. One that cannot be read counts as none.
    pub async fn load(&self) -> Option<Checkpoint> {
        let json = tokio::fs::read(&self.path).await.ok()?;
        serde_json::from_slice(&json).ok()
    }

    /// Writes a checkpoint durably, so that only this user can read it.
    pub async fn save(&self, checkpoint: &Checkpoint) -> Result<(), StorageError> {
        let path = self.path.clone();
        let json = serde_json::to_vec(checkpoint).unwrap_or_default();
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
