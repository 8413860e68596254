//! Copying files in from the Aras folder layout, and back out to it. Both verify, and both can be run again.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::{Database, FileKey, Xxh3};
use chunkvault_storage::store::Manifest;
use chunkvault_storage::{FileReader, IoContext, blocking, digests_of, durable};
use futures_util::{StreamExt, TryStreamExt};

use super::existing::{ExistingFile, id_folders};
use super::records::Ended;
use super::{Code, Result, Vault};
use crate::upstream::{As, Lookup};

const IMPORTER: &str = "#import";
/// Linux takes 255 bytes in a name, and the draft's suffix needs some.
const MAX_NAME_BYTES: usize = 240;

pub enum Copied {
    Now { bytes: u64 },
    Before,
}

/// One component of a path, on Linux and on Windows. The layout finds a file by its folder, whatever its name.
fn portable_name(name: &str) -> String {
    let name: String =
        name.chars().map(|c| if c.is_control() || r#"/\:*?"<>|"#.contains(c) { '_' } else { c }).collect();
    let extension =
        name.rsplit_once('.').map(|(_, extension)| format!(".{extension}")).filter(|extension| extension.len() <= 16);
    match extension.unwrap_or_default() {
        _ if name.trim_matches(['.', ' ']).is_empty() => "_".into(),
        _ if name.len() <= MAX_NAME_BYTES => name,
        extension => format!("{}{extension}", &name[..name.floor_char_boundary(MAX_NAME_BYTES - extension.len())]),
    }
}

impl Vault {
    async fn digest_of_file(&self, path: &Path) -> Result<(u64, Xxh3)> {
        let size = tokio::fs::metadata(path).await.doing("inspect", path)?.len();
        Ok((
            size,
            digests_of(FileReader::open(path.into(), self.buffers.clone()).await?.read(0..size), false).await?.xxh3,
        ))
    }

    /// Clears what an interrupted import left behind.
    pub async fn abandon_imports(self: &Arc<Self>) -> Result<()> {
        let transactions = self.transactions.lock().all();
        for transaction in transactions.iter().filter(|transaction| transaction.user.starts_with(IMPORTER)) {
            let _gate = transaction.gate.write().await;
            // One that was published, but not read back yet, is copied again.
            self.release(transaction).await?;
            self.abandon(transaction, Ended::RolledBack).await?;
        }
        Ok(())
    }

    pub async fn import(
        self: &Arc<Self>,
        ExistingFile { key, path }: &ExistingFile,
        create_item: bool,
    ) -> Result<Copied> {
        let (manifest, copied) = match self.store.manifest(key).await? {
            Some(manifest) if self.digest_of_file(path).await? == (manifest.size, manifest.xxh3) => {
                (manifest, Copied::Before)
            }
            Some(_) => return Code::FileIdTaken.fail("the store has other bytes under this id"),
            None => {
                let manifest = self.copy_in(key, path).await?;
                let bytes = manifest.size;
                (manifest, Copied::Now { bytes })
            }
        };
        if create_item
            && key.database == self.upstream.database
            && matches!(self.upstream.file(As::Vault, key.id).await?, Lookup::Absent)
        {
            self.upstream.create_file(&manifest).await?;
        }
        Ok(copied)
    }

    async fn copy_in(self: &Arc<Self>, key: &FileKey, path: &Path) -> Result<Manifest> {
        let size = tokio::fs::metadata(path).await.doing("inspect", path)?.len();
        let (mut bytes, mut spool) =
            (FileReader::open(path.into(), self.buffers.clone()).await?.read(0..size), self.spool(true).await?);
        while let Some(piece) = bytes.try_next().await? {
            spool.write(piece).await?;
        }
        let transaction = self.begin_as(&format!("{IMPORTER} {}", key.id), &key.database).await?;
        self.adopt_into(&transaction, key.id, spool.finish(None).await?).await?;
        let _gate = transaction.gate.write().await;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let file = self.new_file(&transaction, key.id, &name, true).await?;
        self.publish(&transaction, std::slice::from_ref(&file)).await?;
        // Read back from the store, since the operator may delete the folder on our word.
        if let Err(error) = self.verify_stored(&file.manifest, None).await {
            self.release_or_defer(&transaction).await;
            return Err(error.into());
        }
        self.end(&transaction, Ended::RolledBack, Default::default()).await?;
        Ok(file.manifest)
    }

    /// The ids in the store, a shard at a time.
    pub async fn shards(&self) -> Result<Vec<(Database, u8)>> {
        let mut all = Vec::new();
        for database in self.store.databases().await? {
            all.extend(self.store.shards(&database).await?.into_iter().map(|shard| (database.clone(), shard)));
        }
        Ok(all)
    }

    pub async fn keys_in(&self, (database, shard): &(Database, u8)) -> Result<Vec<FileKey>> {
        let ids = self.store.claimed_ids(database, *shard).await?;
        Ok(ids.into_iter().map(|id| FileKey { database: database.clone(), id }).collect())
    }

    /// Writes one file under `database_dir`. A file in doubt is written too: leaving it out could lose it.
    pub async fn export(&self, key: &FileKey, database_dir: &Path) -> Result<Copied> {
        let Some(manifest) = self.store.manifest(key).await? else { return Ok(Copied::Before) };
        let dir: PathBuf = id_folders(key.id).iter().fold(database_dir.into(), |dir, folder| dir.join(folder));
        let path = dir.join(portable_name(&manifest.name));
        if tokio::fs::try_exists(&path).await.doing("inspect", &path)? {
            return match self.digest_of_file(&path).await? == (manifest.size, manifest.xxh3) {
                true => Ok(Copied::Before),
                false => Code::FileIdTaken.fail(format!("{} exists with other bytes", path.display())),
            };
        }
        // Beside the id's folder, so that a half-written file is never taken for the real one.
        let draft = dir.with_extension("draft");
        let mut bytes = self.store.read_verified(&manifest).await?;
        let created = draft.clone();
        let mut file = blocking(move || {
            durable::create_dir(&dir).and_then(|()| std::fs::File::create(&created).doing("create", &created))
        })
        .await?;
        while let Some(piece) = bytes.next().await {
            let draft = draft.clone();
            let piece = match piece {
                Ok(piece) => piece,
                Err(error) => {
                    return Err(blocking(move || durable::remove(&draft)).await.err().unwrap_or(error).into());
                }
            };
            file = blocking(move || file.write_all(&piece).map(|()| file).doing("write", &draft)).await?;
        }
        blocking(move || durable::replace(&file, &draft, &path)).await?;
        Ok(Copied::Now { bytes: manifest.size })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exported_names_stay_inside_their_folder_and_fit() {
        assert_eq!(portable_name("../a\\b:c.stp"), ".._a_b_c.stp");
        assert_eq!(portable_name(".."), "_");
        let long = portable_name(&format!("{}.stp", "図".repeat(200)));
        assert!(long.len() <= MAX_NAME_BYTES && long.ends_with("図.stp"));
    }
}
