//! An Aras vault folder: `<root>/<database>/<id[0]>/<id[1..3]>/<id[3..32]>/<file name>`. It is only ever read.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use chunkvault_storage::staging::Digests;
use chunkvault_storage::{Database, FileId, FileKey, FileReader, IoContext, Xxh3, blocking, digests_of};

use super::download::{Grant, Source};
use super::{Code, Result, Vault};
use crate::expiring::Expiring;

pub struct ExistingVault {
    root: PathBuf,
    /// The folder has no digests, so each file's are computed at its first read.
    digests: Expiring<(PathBuf, u64, Option<SystemTime>), Digests>,
}

pub struct ExistingFile {
    pub key: FileKey,
    pub path: PathBuf,
}

pub fn id_folders(id: FileId) -> [String; 3] {
    let id = id.to_string();
    [id[..1].into(), id[1..3].into(), id[3..].into()]
}

fn entries(dir: &Path) -> chunkvault_storage::Result<Vec<PathBuf>> {
    std::fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()).doing("list", dir)
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// The folder was written on Windows, where the case of a name means nothing.
fn subfolder(dir: &Path, name: &str) -> chunkvault_storage::Result<Option<PathBuf>> {
    match dir.join(name) {
        exact if exact.is_dir() => Ok(Some(exact)),
        _ => Ok(entries(dir)?
            .into_iter()
            .find(|path| name_of(path).to_lowercase() == name.to_lowercase() && path.is_dir())),
    }
}

/// The name is only compared, never joined to a path.
fn pick_file(dir: &Path, name: &str) -> chunkvault_storage::Result<Option<PathBuf>> {
    let is_litter =
        |path: &PathBuf| ["thumbs.db", "desktop.ini", ".ds_store"].contains(&name_of(path).to_lowercase().as_str());
    let mut files: Vec<_> = entries(dir)?.into_iter().filter(|path| path.is_file()).collect();
    if let Some(named) = files.iter().find(|path| name_of(path).to_lowercase() == name.to_lowercase()) {
        return Ok(Some(named.clone()));
    }
    if files.len() > 1 {
        files.retain(|path| !is_litter(path));
    }
    match files.len() {
        0 | 1 => Ok(files.pop()),
        _ => Err(chunkvault_storage::Error::Damaged(format!(
            "{} holds several files, so which one is meant is unknown",
            dir.display()
        ))),
    }
}

impl ExistingVault {
    pub async fn open(root: &Path) -> anyhow::Result<Self> {
        drop(
            tokio::fs::read_dir(root)
                .await
                .with_context(|| format!("cannot read the vault folder {}", root.display()))?,
        );
        Ok(Self { root: root.into(), digests: Expiring::default() })
    }

    pub(super) async fn find(&self, key: &FileKey, name: &str) -> Result<Option<PathBuf>> {
        let (mut dir, key, name) = (self.root.clone(), key.clone(), name.to_string());
        let find = move || {
            // A database name is compared too, since it comes from a caller.
            let is_database = |path: &PathBuf| Database::named(&name_of(path)) == key.database && path.is_dir();
            let Some(database) = entries(&dir)?.into_iter().find(is_database) else { return Ok(None) };
            dir = database;
            for folder in id_folders(key.id) {
                let Some(next) = subfolder(&dir, &folder)? else { return Ok(None) };
                dir = next;
            }
            pick_file(&dir, &name)
        };
        Ok(blocking(find).await?)
    }

    /// Every file, or why a folder that should hold one does not. Blocks.
    pub fn walk(&self) -> impl Iterator<Item = Result<ExistingFile, String>> + use<> {
        let folders =
            walkdir::WalkDir::new(&self.root).min_depth(4).max_depth(4).follow_links(true).sort_by_file_name();
        folders.into_iter().filter_map(|entry| {
            let dir = match entry {
                Ok(entry) if !entry.file_type().is_dir() => return None,
                Ok(entry) => entry.into_path(),
                Err(error) => return Some(Err(error.to_string())),
            };
            let [rest, second, first, database] =
                dir.ancestors().take(4).map(name_of).collect::<Vec<_>>().try_into().ok()?;
            let Ok(id) = format!("{first}{second}{rest}").parse() else {
                return Some(Err(format!("{} is no file id", dir.display())));
            };
            let key = FileKey { database: Database::named(&database), id };
            pick_file(&dir, "")
                .map(|path| Some(ExistingFile { key, path: path? }))
                .map_err(|error| error.to_string())
                .transpose()
        })
    }
}

impl Vault {
    pub(super) async fn open_in_place(&self, grant: &Grant) -> Result<Option<(String, u64, Xxh3, Source)>> {
        let Some(existing) = &self.existing else { return Ok(None) };
        let Some(path) = existing.find(&grant.key, grant.name.as_deref().unwrap_or_default()).await? else {
            return Ok(None);
        };
        let metadata = tokio::fs::metadata(&path).await.doing("inspect", &path)?;
        let differs = |what| {
            Code::FileDamaged
                .fail(format!("the {what} of file {} in the existing vault differs from its File's", grant.key.id))
        };
        if grant.record.size.is_some_and(|size| size != metadata.len()) {
            return differs("size");
        }
        let file = FileReader::open(path.clone(), self.buffers.clone()).await?;
        let version = (path.clone(), metadata.len(), metadata.modified().ok());
        let md5 = grant.record.md5;
        let digests = match existing.digests.get(&version).filter(|known| md5.is_none() || known.md5.is_some()) {
            Some(known) => known,
            None => digests_of(file.read(0..metadata.len()), md5.is_some()).await?,
        };
        existing.digests.insert(version, digests, Duration::from_secs(86_400));
        match md5.is_some() && md5 != digests.md5 {
            true => differs("checksum"),
            false => Ok(Some((name_of(&path), metadata.len(), digests.xxh3, Source::InPlace(file)))),
        }
    }
}
