//! The note on disk by which a later run finds an unfinished upload.

use std::path::{Path, PathBuf};

use chunkvault_base::FileId;
use chunkvault_storage::{Error as StorageError, blocking, durable};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::Options;
use super::local_file::LocalFile;

/// What a later run needs to go on with an upload. Which bytes have arrived is not kept, since the vault tells that.
#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    pub vault_url: String,
    pub transaction: String,
    /// The id that was chosen for each file, in the order of the files.
    pub ids: Vec<FileId>,
}

impl Checkpoint {
    /// Returns where the checkpoint of this upload is kept.
    ///
    /// The name is a hash that covers each file's size and time. So any change to a file makes it another upload, and
    /// old and new bytes are never mixed.
    pub fn path_for(server_url: &str, files: &[LocalFile], options: &Options) -> PathBuf {
        // The commit of an earlier run may have landed, and a repeat would not make its files private.
        let privacy = if options.is_private { "private" } else { "" };
        let hash = xxh3_128(format!("{server_url}{files:?}{privacy}").as_bytes());
        options.state_dir.join(format!("upload-{hash:032x}.json"))
    }

    /// Reads a checkpoint. One that cannot be read counts as none.
    pub async fn load(path: &Path) -> Option<Self> {
        let json = tokio::fs::read(path).await.ok()?;
        serde_json::from_slice(&json).ok()
    }

    /// Writes the checkpoint durably, so that only this user can read it.
    pub async fn save(&self, path: &Path) -> Result<(), StorageError> {
        let path = path.to_path_buf();
        let json = serde_json::to_vec(self).unwrap_or_default();
        blocking(move || {
            durable::create_dir(path.parent().unwrap_or(&path))?;
            durable::write_private(&path, &json)
        })
        .await
    }
}
