//! Getting the bytes of a blob into the backup, verified against its manifest.

use anyhow::Result;
use chunkvault_storage::store::Manifest;
use chunkvault_storage::{Error as StorageError, blocking, durable, failpoint};
use futures_util::TryStreamExt;

use super::event::Event;
use super::folder::Folder;
use super::inventory::Inventory;
use crate::client::download::FileInfo;
use crate::client::{Client, ClientError};

/// What a backup does about the blobs that earlier runs have left in the folder.
#[derive(Clone, Copy)]
pub enum EarlierBytes {
    /// One that has the right size is taken to be good.
    Trust,
    /// Each is read again, and fetched anew if it is damaged.
    Verify,
}

/// Fetches the blobs that the backup lacks from the server.
pub struct BlobFetcher<'a> {
    pub client: &'a Client,
    pub folder: &'a Folder,
    pub earlier_bytes: EarlierBytes,
    pub tell: &'a dyn Fn(Event),
}

impl BlobFetcher<'_> {
    /// Makes sure that the backup has a manifest's bytes, and notes that in the inventory of its id.
    ///
    /// Returns false if the backup lacks them and the server cannot give them.
    pub async fn ensure(&self, manifest: &Manifest, inventory: &mut Inventory) -> Result<bool> {
        let is_sound = self.has_already(manifest, inventory).await? || self.fetch(manifest).await?;
        if is_sound {
            inventory.sound_blobs.insert(manifest.blob);
            inventory.blob_sizes.insert(manifest.blob, manifest.size);
        }
        Ok(is_sound)
    }

    async fn has_already(&self, manifest: &Manifest, inventory: &Inventory) -> Result<bool> {
        if inventory.sound_blobs.contains(&manifest.blob) {
            return Ok(true);
        }
        if inventory.blob_sizes.get(&manifest.blob) != Some(&manifest.size) {
            return Ok(false);
        }
        match self.earlier_bytes {
            EarlierBytes::Trust => Ok(true),
            EarlierBytes::Verify => match self.verify(manifest).await {
                Ok(()) => Ok(true),
                Err(error) if error.is_damage() => Ok(false),
                Err(error) => Err(error.into()),
            },
        }
    }

    /// Reads the backup's copy to its end, where a wrong digest shows as an error.
    async fn verify(&self, manifest: &Manifest) -> Result<(), StorageError> {
        let mut pieces = self.folder.store.read_verified(manifest).await?;
        while pieces.try_next().await?.is_some() {}
        Ok(())
    }

    /// Downloads a blob to its place in the backup's store. Returns false if the server's copy is damaged or gone.
    async fn fetch(&self, manifest: &Manifest) -> Result<bool> {
        let Manifest { database, id, blob, size, .. } = manifest;
        let server = &self.client.url;
        let url = format!("{server}/admin/backup/blob?database={database}&fileId={id}&blob={blob}&size={size}");
        let expected = FileInfo { name: String::new(), size: *size, xxh3: Some(manifest.xxh3) };
        let partial = self.folder.incoming().join(format!("{id}.{blob}"));
        let path = self.folder.blob_path(manifest);

        let shard_dir = path.parent().unwrap_or(&path).to_owned();
        blocking(move || durable::create_dir(&shard_dir)).await?;

        let download = || self.client.download_resuming(&url, &expected, &partial, &path, &|_, _| {});
        match self.client.retrying(download).await {
            Ok(()) => {}
            Err(ClientError::Damaged | ClientError::Refused { status: 500, .. }) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        (self.tell)(Event::Copied { bytes: *size });
        failpoint("backup.blob")?;
        Ok(true)
    }
}
