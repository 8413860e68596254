//! The manifests of the latest downloads, so that a repeated one needs only its blob from the store.

use std::time::Duration;

use chunkvault_base::FileKey;

use super::{Location, Manifest, Store};

/// As long as a download token is good for. So a file that another node has deleted is served to no later token.
const REMEMBERED_FROM_A_BUCKET: Duration = Duration::from_secs(300);
/// Reading one from a folder matters only for a file that is asked for all the time.
const REMEMBERED_FROM_A_FOLDER: Duration = Duration::from_secs(1);
/// A manifest with a longer name is not remembered, which bounds the memory.
const MAX_NAME_BYTES: usize = 300;

impl Store {
    /// Keeps a manifest for [`Self::remembered_manifest`].
    pub fn remember_manifest(&self, manifest: &Manifest) {
        let lifetime = match self.location {
            Location::Folder(_) => REMEMBERED_FROM_A_FOLDER,
            Location::Bucket { .. } => REMEMBERED_FROM_A_BUCKET,
        };
        if manifest.name.len() <= MAX_NAME_BYTES {
            self.known_manifests.insert(manifest.key(), manifest.clone(), lifetime);
        }
    }

    /// Returns the manifest that the file has had lately. Another node may have replaced it since, so the caller needs
    /// proof that it describes the bytes that are wanted.
    pub fn remembered_manifest(&self, key: &FileKey) -> Option<Manifest> {
        self.known_manifests.get(key)
    }

    /// Drops what is remembered of the file.
    pub fn forget_manifest(&self, key: &FileKey) {
        self.known_manifests.remove(key);
    }
}
