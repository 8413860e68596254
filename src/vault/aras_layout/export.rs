//! `chunkvault export`: writing the store's files to a folder that an Aras vault can serve.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::{Database, FileKey};
use chunkvault_storage::store::{Manifest, Store};
use chunkvault_storage::{BufferPool, IoContext, blocking, durable};
use futures_util::StreamExt;

use super::{Copied, has_same_bytes};
use crate::vault::error::{Code, Result};
use crate::vault::existing::id_folders;
use crate::vault::resources::Resources;
use crate::vault::stored::all_shards;

/// Linux takes 255 bytes in a name, and the draft's suffix needs some.
const MAX_NAME_BYTES: usize = 240;
/// With its dot. Anything longer is not taken for an extension.
const MAX_EXTENSION_BYTES: usize = 16;
const FORBIDDEN_ON_WINDOWS: &str = r#"/\:*?"<>|"#;

/// Lists the store's files and writes them out. It changes nothing in the store.
pub struct Exporter {
    store: Arc<Store>,
    buffers: BufferPool,
}

impl Exporter {
    pub(in crate::vault) fn new(resources: &Resources) -> Self {
        Self { store: resources.store.clone(), buffers: resources.buffers.clone() }
    }

    /// The shards that hold anything, each with its database.
    pub async fn shards(&self) -> Result<Vec<(Database, u8)>> {
        all_shards(&self.store).await
    }

    /// The files of one shard.
    pub async fn keys_in(&self, database: &Database, shard: u8) -> Result<Vec<FileKey>> {
        let ids = self.store.claimed_ids(database, shard).await?;
        Ok(ids.into_iter().map(|id| FileKey { database: database.clone(), id }).collect())
    }

    /// Writes one file under `database_dir`. A file in doubt is written too: leaving it out could lose it.
    pub async fn export(&self, key: &FileKey, database_dir: &Path) -> Result<Copied> {
        let Some(manifest) = self.store.manifest(key).await? else { return Ok(Copied::Before) };
        let mut dir = database_dir.to_owned();
        dir.extend(id_folders(key.id));
        let path = dir.join(portable_name(&manifest.name));

        if tokio::fs::try_exists(&path).await.doing("inspect", &path)? {
            if has_same_bytes(&path, &manifest, &self.buffers).await? {
                return Ok(Copied::Before);
            }
            return Code::FileIdTaken.fail(format!("{} exists with other bytes", path.display()));
        }
        // Beside the id's folder, so that a half-written file is never taken for the real one.
        let draft = dir.with_extension("draft");
        let file = self.write_draft(&manifest, dir, &draft).await?;
        blocking(move || durable::replace(&file, &draft, &path)).await?;
        Ok(Copied::Now { bytes: manifest.size })
    }

    /// Makes the id's folder, and writes the verified bytes to `draft`. A failed read leaves no draft.
    async fn write_draft(&self, manifest: &Manifest, dir: PathBuf, draft: &Path) -> Result<File> {
        let mut bytes = self.store.read_verified(manifest).await?;
        let path = draft.to_owned();
        let create = move || {
            durable::create_dir(&dir)?;
            File::create(&path).doing("create", &path)
        };
        let mut file = blocking(create).await?;

        while let Some(piece) = bytes.next().await {
            let path = draft.to_owned();
            let piece = match piece {
                Ok(piece) => piece,
                Err(error) => {
                    blocking(move || durable::remove(&path)).await?;
                    return Err(error.into());
                }
            };
            let write = move || {
                file.write_all(&piece).doing("write", &path)?;
                Ok(file)
            };
            file = blocking(write).await?;
        }
        Ok(file)
    }
}

/// Makes a name one component of a path, on Linux and on Windows. The layout finds a file by its folder, whatever
/// its name.
fn portable_name(name: &str) -> String {
    let name = name.replace(|c: char| c.is_control() || FORBIDDEN_ON_WINDOWS.contains(c), "_");
    if name.trim_matches(['.', ' ']).is_empty() {
        return "_".into();
    }
    if name.len() <= MAX_NAME_BYTES {
        return name;
    }
    let extension = match name.rfind('.') {
        Some(dot) if name.len() - dot <= MAX_EXTENSION_BYTES => &name[dot..],
        _ => "",
    };
    let stem = &name[..name.floor_char_boundary(MAX_NAME_BYTES - extension.len())];
    format!("{stem}{extension}")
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
