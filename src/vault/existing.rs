//! An Aras vault folder: `<root>/<database>/<id[0]>/<id[1..3]>/<id[3..32]>/<file name>`. It is only ever read.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use chunkvault_storage::litter::is_litter;
use chunkvault_storage::staging::Digests;
use chunkvault_storage::{
    Database, Error as StorageError, FileId, FileKey, FileReader, IoContext, Xxh3, blocking, digests_of,
};

use super::download::{Grant, Source};
use super::{Code, Result, Vault};
use crate::expiring::Expiring;

pub struct ExistingVault {
    root: PathBuf,
    /// Whether it held a database at the start. If it holds none later, its mount is gone.
    had_databases: bool,
    /// The folder has no digests, so each file's are computed at its first read.
    digests: Expiring<(PathBuf, u64, Option<SystemTime>), Digests>,
}

pub struct ExistingFile {
    pub key: FileKey,
    pub path: PathBuf,
}

/// What a walk finds in an id's folder.
pub enum Walked {
    File(ExistingFile),
    /// Only files with the names of litter. One of them is the file if its File has that name.
    Litter {
        key: FileKey,
        dir: PathBuf,
    },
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

fn is_litter_at(path: &Path) -> bool {
    path.file_name().is_some_and(is_litter)
}

fn databases_in(root: &Path) -> chunkvault_storage::Result<Vec<PathBuf>> {
    Ok(entries(root)?.into_iter().filter(|path| !is_litter_at(path) && path.is_dir()).collect())
}

/// The file of this name, or else the only one that is no litter. The name is only compared, never joined to a path.
fn pick_file(dir: &Path, name: &str) -> chunkvault_storage::Result<Option<PathBuf>> {
    let mut files: Vec<_> = entries(dir)?.into_iter().filter(|path| path.is_file()).collect();
    if let Some(named) = files.iter().find(|path| name_of(path).to_lowercase() == name.to_lowercase()) {
        return Ok(Some(named.clone()));
    }
    files.retain(|path| !is_litter_at(path));
    // Programs leave such files beside the one that they had open. Alone, it is what somebody has stored.
    let is_leftover = |path: &PathBuf| [".tmp", ".bak"].iter().any(|end| name_of(path).to_lowercase().ends_with(end));
    if !files.iter().all(is_leftover) {
        files.retain(|path| !is_leftover(path));
    }
    match files.len() {
        0 | 1 => Ok(files.pop()),
        _ => Err(StorageError::Damaged(format!(
            "{} holds several files, so which one is meant is unknown",
            dir.display()
        ))),
    }
}

impl ExistingVault {
    pub async fn open(root: &Path) -> anyhow::Result<Self> {
        let owned = root.to_owned();
        let databases = blocking(move || databases_in(&owned)).await;
        let databases = databases.with_context(|| format!("cannot read the vault folder {}", root.display()))?;
        Ok(Self { root: root.into(), had_databases: !databases.is_empty(), digests: Expiring::default() })
    }

    /// `name` is the File's, or empty if that is unknown.
    pub async fn find(&self, key: &FileKey, name: &str) -> Result<Option<PathBuf>> {
        let (root, key, name) = (self.root.clone(), key.clone(), name.to_string());
        let had_databases = self.had_databases;
        let find = move || {
            let databases = databases_in(&root).map_err(|error| StorageError::Outage(error.to_string()))?;
            if had_databases && databases.is_empty() {
                return Err(StorageError::Outage(format!("{} is empty now; is a mount missing?", root.display())));
            }
            // A database name is compared too, since it comes from a caller.
            let is_database = |path: &PathBuf| Database::named(&name_of(path)) == key.database;
            let Some(mut dir) = databases.into_iter().find(is_database) else { return Ok(None) };
            for folder in id_folders(key.id) {
                let Some(next) = subfolder(&dir, &folder)? else { return Ok(None) };
                dir = next;
            }
            pick_file(&dir, &name)
        };
        Ok(blocking(find).await?)
    }

    /// Every file, or why a folder that should hold one does not. Blocks.
    pub fn walk(&self) -> impl Iterator<Item = Result<Walked, String>> + use<> {
        let all = walkdir::WalkDir::new(&self.root).max_depth(4).follow_links(true).sort_by_file_name().into_iter();
        all.filter_entry(|entry| entry.depth() == 0 || !is_litter(entry.file_name())).filter_map(|entry| {
            let dir = match entry {
                Ok(entry) if entry.depth() < 4 || !entry.file_type().is_dir() => return None,
                // A NAS keeps its own folders from being read.
                Err(error) if error.path().is_some_and(is_litter_at) => return None,
                Ok(entry) => entry.into_path(),
                Err(error) => return Some(Err(error.to_string())),
            };
            let [rest, second, first, database] =
                dir.ancestors().take(4).map(name_of).collect::<Vec<_>>().try_into().ok()?;
            let Ok(id) = format!("{first}{second}{rest}").parse() else {
                return Some(Err(format!("{} is no file id", dir.display())));
            };
            let key = FileKey { database: Database::named(&database), id };
            match pick_file(&dir, "") {
                Ok(Some(path)) => Some(Ok(Walked::File(ExistingFile { key, path }))),
                Ok(None) if entries(&dir).is_ok_and(|entries| entries.is_empty()) => None,
                Ok(None) => Some(Ok(Walked::Litter { key, dir })),
                Err(error) => Some(Err(error.to_string())),
            }
        })
    }
}

impl Vault {
    /// The id's file if its File is known by the name of litter, such as a `Thumbs.db` that somebody has stored.
    pub async fn file_among_litter(&self, existing: &ExistingVault, key: FileKey) -> Result<Option<ExistingFile>> {
        let lookup = self.look_up(&key).await?;
        let path = existing.find(&key, lookup.name().unwrap_or_default()).await?;
        Ok(path.map(|path| ExistingFile { key, path }))
    }

    pub(super) async fn open_in_place(&self, grant: &Grant) -> Result<Option<(String, u64, Xxh3, Source)>> {
        let Some(existing) = &self.existing else { return Ok(None) };
        let mut path = existing.find(&grant.key, grant.name.as_deref().unwrap_or_default()).await?;
        // A token does not tell the File's name.
        if path.is_none() && grant.name.is_none() {
            path = self.file_among_litter(existing, grant.key.clone()).await?.map(|file| file.path);
        }
        let Some(path) = path else { return Ok(None) };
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
