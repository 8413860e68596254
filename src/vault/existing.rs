//! An Aras vault folder: `<root>/<database>/<id[0]>/<id[1..3]>/<id[3..32]>/<file name>`. It is only ever read.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use chunkvault_base::expiring::Expiring;
use chunkvault_base::{Database, FileId, FileKey, Xxh3};
use chunkvault_storage::litter::is_litter;
use chunkvault_storage::staging::Digests;
use chunkvault_storage::{Error as StorageError, FileReader, IoContext, blocking, digests_of};
use parking_lot::Mutex;

use super::download::{Grant, Source};
use super::{Code, Result, Vault};

const SEVERAL_FILES: &str = "it holds several files, so which one is meant is unknown";
const NAME_PATIENCE: Duration = Duration::from_secs(2);

pub struct ExistingVault {
    root: PathBuf,
    /// The databases whose folders have held something. If one is empty later, its mount is gone.
    seen_databases: Arc<Mutex<HashSet<Database>>>,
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
    /// Several files, or one with the name of litter. The File's name may tell which is meant.
    Unclear {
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

/// The database folders that hold anything but litter.
fn databases_in(root: &Path) -> chunkvault_storage::Result<Vec<(Database, PathBuf)>> {
    let holds_something = |path: &PathBuf| match std::fs::read_dir(path) {
        Ok(mut entries) => entries.any(|entry| entry.is_ok_and(|entry| !is_litter(&entry.file_name()))),
        // A search in it will say what is wrong.
        Err(_) => path.is_dir(),
    };
    let folders = entries(root)?.into_iter().filter(|path| !is_litter_at(path) && holds_something(path));
    Ok(folders.map(|path| (Database::named(&name_of(&path)), path)).collect())
}

fn unmounted(folder: &Path) -> StorageError {
    StorageError::Outage(format!("{} holds no files now; is a mount missing?", folder.display()))
}

/// The file of this name, or else the only one that is no litter. The name is only compared, never joined to a path.
fn pick_file(dir: &Path, name: &str) -> chunkvault_storage::Result<Option<PathBuf>> {
    let mut files: Vec<_> = entries(dir)?.into_iter().filter(|path| path.is_file()).collect();
    if let Some(named) = files.iter().find(|path| name_of(path).to_lowercase() == name.to_lowercase()) {
        return Ok(Some(named.clone()));
    }
    files.retain(|path| !is_litter_at(path));
    match files.len() {
        0 | 1 => Ok(files.pop()),
        _ => Err(StorageError::Damaged(format!("{}: {SEVERAL_FILES}", dir.display()))),
    }
}

impl ExistingVault {
    pub async fn open(root: &Path) -> anyhow::Result<Self> {
        let owned = root.to_owned();
        let databases = blocking(move || databases_in(&owned)).await;
        let databases = databases.with_context(|| format!("cannot read the vault folder {}", root.display()))?;
        let seen_databases = Arc::new(Mutex::new(databases.into_iter().map(|(database, _)| database).collect()));
        Ok(Self { root: root.into(), seen_databases, digests: Expiring::default() })
    }

    /// Whether it has held no file since the start, as a mount point whose mount is late.
    pub fn is_empty(&self) -> bool {
        self.seen_databases.lock().is_empty()
    }

    /// As [`Self::find`], for a file that ought to be here, since the store lacks it.
    pub(super) async fn find_expected(&self, key: &FileKey, name: &str) -> Result<Option<PathBuf>> {
        match self.find(key, name).await? {
            None if self.is_empty() => Err(unmounted(&self.root).into()),
            found => Ok(found),
        }
    }

    /// `name` is the File's, or empty if that is unknown.
    pub async fn find(&self, key: &FileKey, name: &str) -> Result<Option<PathBuf>> {
        let (root, key, name) = (self.root.clone(), key.clone(), name.to_string());
        let seen_databases = self.seen_databases.clone();
        let find = move || {
            let databases = databases_in(&root).map_err(|error| StorageError::Outage(error.to_string()))?;
            seen_databases.lock().extend(databases.iter().map(|(database, _)| database.clone()));
            // A database name is compared too, since it comes from a caller.
            let Some((_, mut dir)) = databases.into_iter().find(|(database, _)| *database == key.database) else {
                let was_there = seen_databases.lock().contains(&key.database);
                return if was_there { Err(unmounted(&root.join(key.database.name()))) } else { Ok(None) };
            };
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
            let mut files = match entries(&dir) {
                Ok(entries) => Vec::from_iter(entries.into_iter().filter(|path| path.is_file())),
                Err(error) => return Some(Err(error.to_string())),
            };
            let path = files.pop()?;
            let is_clear = files.is_empty() && !is_litter_at(&path);
            Some(Ok(if is_clear { Walked::File(ExistingFile { key, path }) } else { Walked::Unclear { key, dir } }))
        })
    }
}

impl Vault {
    /// The file that is meant in a folder of [`Walked::Unclear`]. None if all that it holds is litter.
    pub async fn file_by_name(&self, existing: &ExistingVault, key: FileKey) -> Result<Option<ExistingFile>, String> {
        let lookup = self.look_up(&key).await.map_err(|error| error.message)?;
        match existing.find(&key, lookup.name().unwrap_or_default()).await {
            Ok(path) => Ok(path.map(|path| ExistingFile { key, path })),
            Err(error) if error.code == Code::FileDamaged => Err(SEVERAL_FILES.into()),
            Err(error) => Err(error.message),
        }
    }

    pub(super) async fn open_in_place(&self, grant: &Grant) -> Result<Option<(String, u64, Xxh3, Source)>> {
        let Some(existing) = &self.existing else { return Ok(None) };
        let name = match &grant.name {
            Some(name) => name.clone(),
            // A token does not tell the File's name, and works while the item server is down.
            None => {
                let lookup = tokio::time::timeout(NAME_PATIENCE, self.look_up(&grant.key)).await;
                lookup.ok().and_then(|lookup| Some(lookup.ok()?.name()?.to_string())).unwrap_or_default()
            }
        };
        let Some(path) = existing.find_expected(&grant.key, &name).await? else { return Ok(None) };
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
