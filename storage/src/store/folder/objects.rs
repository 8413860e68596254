//! The objects of a store that is a folder. Each call hands its work to a blocking thread.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use tokio::time::Instant;

use super::files::{self, EntryKind};
use crate::store::objects::{Deletion, ListedBlob, Objects, OpenObject};
use crate::{Error, Result, blocking, cached, durable};

/// A folder that takes longer than this to tell its free space counts as down.
const MEASURE_TIMEOUT: Duration = Duration::from_secs(2);

/// The [`Objects`] of a folder. Reads that have to wait go through object_store, and everything else through [`files`].
pub struct FolderObjects {
    root: PathBuf,
    reader: Arc<dyn ObjectStore>,
    expects_identity: bool,
    is_on_local_disk: bool,
    /// Held while the free space is measured, so that a mount that hangs does not take another thread at each call.
    measuring_turn: Arc<tokio::sync::Mutex<()>>,
}

impl FolderObjects {
    /// Opens the folder, which is created if it is missing. This function blocks.
    pub fn open(root: PathBuf) -> Result<Self> {
        durable::create_dir(&root)?;
        let reader = Arc::new(LocalFileSystem::new_with_prefix(&root)?);
        let is_on_local_disk = File::open(&root).is_ok_and(|dir| durable::is_on_local_disk(&dir));
        Ok(Self { root, reader, expects_identity: false, is_on_local_disk, measuring_turn: Arc::default() })
    }

    /// Runs `work` on the file or folder that has this key, but never in an empty mount point.
    async fn on_disk<T: Send + 'static>(
        &self,
        key: &Path,
        work: impl FnOnce(&std::path::Path) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let expects_identity = self.expects_identity;
        let root = self.root.clone();
        let path = files::path_of(&root, key);
        blocking(move || {
            if expects_identity {
                files::require_mounted(&root)?;
            }
            work(&path)
        })
        .await
    }

    async fn measure_free_bytes(&self) -> Result<u64> {
        let turn = self.measuring_turn.clone().lock_owned().await;
        let root = self.root.clone();
        blocking(move || {
            // The work keeps the turn, because it goes on when the caller stops waiting.
            let _turn = turn;
            files::require_mounted(&root)?;
            durable::free_bytes(&root)
        })
        .await
    }
}

#[async_trait]
impl Objects for FolderObjects {
    fn reader(&self) -> &Arc<dyn ObjectStore> {
        &self.reader
    }

    fn open_at_once(&self, key: &Path) -> Option<OpenObject> {
        if !self.is_on_local_disk {
            return None;
        }
        let path = files::path_of(&self.root, key);
        let file = cached::open(&path)?;
        let metadata = file.metadata().ok().filter(|metadata| metadata.is_file())?;
        Some(OpenObject { file, path, size: metadata.len() })
    }

    fn expect_identity(&mut self) {
        self.expects_identity = true;
    }

    async fn require_present(&self) -> Result<()> {
        if !self.expects_identity {
            return Ok(());
        }
        let root = self.root.clone();
        blocking(move || files::require_mounted(&root)).await
    }

    async fn free_bytes(&self) -> Result<Option<u64>> {
        match tokio::time::timeout(MEASURE_TIMEOUT, self.measure_free_bytes()).await {
            Ok(measured) => measured.map(Some),
            Err(_) => Err(Error::Outage("the store's folder does not answer".into())),
        }
    }

    async fn put(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        self.on_disk(path, move |file| files::put(file, &bytes)).await
    }

    async fn create(&self, path: &Path, bytes: Vec<u8>) -> Result<bool> {
        self.on_disk(path, move |file| files::create(file, &bytes)).await
    }

    async fn delete(&self, path: &Path) -> Result<()> {
        self.on_disk(path, files::delete).await
    }

    async fn delete_once(&self, path: &Path, _first_try: Instant) -> Result<Deletion> {
        self.delete(path).await?;
        Ok(Deletion::Done)
    }

    async fn names_in(&self, folder: &Path, start: &str) -> Result<Vec<String>> {
        let start = start.to_owned();
        self.on_disk(folder, move |dir| files::names_in(dir, EntryKind::File, &start)).await
    }

    async fn names_beside_folders(&self, folder: &Path) -> Result<Vec<String>> {
        self.names_in(folder, "").await
    }

    async fn folders_in(&self, folder: &Path) -> Result<Vec<String>> {
        self.on_disk(folder, |dir| files::names_in(dir, EntryKind::Folder, "")).await
    }

    async fn blobs_in(&self, folder: &Path) -> Result<Vec<ListedBlob>> {
        self.on_disk(folder, files::blobs_in).await
    }
}
