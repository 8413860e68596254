//! An Aras vault folder: `<root>/<database>/<id[0]>/<id[1..3]>/<id[3..32]>/<file name>`. It is only ever read.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use chunkvault_base::{Database, FileId, FileKey};
use chunkvault_storage::litter::is_litter;
use chunkvault_storage::{Error as StorageError, IoContext, blocking};
use parking_lot::Mutex;
use walkdir::WalkDir;

use crate::vault::error::Result;

/// Why an id's folder cannot be used when none of its files has the File's name.
pub const SEVERAL_FILES: &str = "it holds several files, so which one is meant is unknown";
/// An id's folder stands under the database's and two more.
const ID_FOLDER_DEPTH: usize = 4;

/// The folder of an Aras vault, whose files are served in place or imported.
pub struct ExistingVault {
    root: PathBuf,
    /// The databases whose folders have held something. If one is empty later, its mount is gone.
    seen_databases: Arc<Mutex<HashSet<Database>>>,
}

/// One file in such a folder.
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

struct DatabaseFolder {
    database: Database,
    path: PathBuf,
}

impl ExistingVault {
    /// Fails if the folder cannot be read.
    pub async fn open(root: &Path) -> anyhow::Result<Self> {
        let owned_root = root.to_owned();
        let folders = blocking(move || database_folders(&owned_root)).await;
        let folders = folders.with_context(|| format!("cannot read the vault folder {}", root.display()))?;
        let databases = folders.into_iter().map(|folder| folder.database).collect();
        Ok(Self { root: root.into(), seen_databases: Arc::new(Mutex::new(databases)) })
    }

    /// Whether it has held no file since the start, as a mount point whose mount is late.
    pub fn is_empty(&self) -> bool {
        self.seen_databases.lock().is_empty()
    }

    /// The path of the id's file, if there is one. `name` is the File's, or empty if that is unknown.
    pub async fn find(&self, key: &FileKey, name: &str) -> Result<Option<PathBuf>> {
        let root = self.root.clone();
        let seen_databases = self.seen_databases.clone();
        let key = key.clone();
        let name = name.to_string();
        Ok(blocking(move || find_file(&root, &seen_databases, &key, &name)).await?)
    }

    /// As [`Self::find`], for a file that ought to be here, since the store lacks it. A folder that has always been
    /// empty is then an outage, and not a loss.
    pub(super) async fn find_expected(&self, key: &FileKey, name: &str) -> Result<Option<PathBuf>> {
        let path = self.find(key, name).await?;
        if path.is_none() && self.is_empty() {
            return Err(unmounted(&self.root).into());
        }
        Ok(path)
    }

    /// Every file, or why a folder that should hold one does not. The iterator blocks on the disk.
    pub fn walk(&self) -> impl Iterator<Item = Result<Walked, String>> + use<> {
        let walk = WalkDir::new(&self.root).max_depth(ID_FOLDER_DEPTH).follow_links(true).sort_by_file_name();
        walk.into_iter()
            .filter_entry(|entry| entry.depth() == 0 || !is_litter(entry.file_name()))
            .filter_map(|entry| visit(entry).transpose())
    }
}

/// The three folders, one inside the other, in which an id's file stands.
pub fn id_folders(id: FileId) -> [String; 3] {
    let id = id.to_string();
    [id[..1].into(), id[1..3].into(), id[3..].into()]
}

/// The last part of a path, as text.
pub fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// One step of a walk. None unless the entry is an id's folder with a file in it.
fn visit(entry: walkdir::Result<walkdir::DirEntry>) -> Result<Option<Walked>, String> {
    let entry = match entry {
        Ok(entry) => entry,
        // A NAS keeps its own folders from being read.
        Err(error) if error.path().is_some_and(is_litter_at) => return Ok(None),
        Err(error) => return Err(error.to_string()),
    };
    if entry.depth() < ID_FOLDER_DEPTH || !entry.file_type().is_dir() {
        return Ok(None);
    }

    let dir = entry.into_path();
    let names: Vec<_> = dir.ancestors().take(ID_FOLDER_DEPTH).map(name_of).collect();
    let [rest, second, first, database] = names.as_slice() else { return Ok(None) };
    let Ok(id) = format!("{first}{second}{rest}").parse() else {
        return Err(format!("{} is no file id", dir.display()));
    };
    let key = FileKey { database: Database::named(database), id };

    let mut files = files_in(&dir).map_err(|error| error.to_string())?;
    let Some(path) = files.pop() else { return Ok(None) };
    if files.is_empty() && !is_litter_at(&path) {
        return Ok(Some(Walked::File(ExistingFile { key, path })));
    }
    Ok(Some(Walked::Unclear { key, dir }))
}

fn find_file(
    root: &Path,
    seen_databases: &Mutex<HashSet<Database>>,
    key: &FileKey,
    name: &str,
) -> chunkvault_storage::Result<Option<PathBuf>> {
    let folders = database_folders(root).map_err(|error| StorageError::Outage(error.to_string()))?;
    seen_databases.lock().extend(folders.iter().map(|folder| folder.database.clone()));

    // The database's name comes from a caller, so it is only compared, and never joined to a path that is opened.
    let Some(folder) = folders.into_iter().find(|folder| folder.database == key.database) else {
        if seen_databases.lock().contains(&key.database) {
            return Err(unmounted(&root.join(key.database.name())));
        }
        return Ok(None);
    };
    let mut dir = folder.path;
    for folder_name in id_folders(key.id) {
        let Some(inner) = subfolder(&dir, &folder_name)? else { return Ok(None) };
        dir = inner;
    }
    pick_file(&dir, name)
}

/// The file of this name, or else the only one that is no litter. The name is only compared, never joined to a path.
fn pick_file(dir: &Path, name: &str) -> chunkvault_storage::Result<Option<PathBuf>> {
    let mut files = files_in(dir)?;
    if let Some(named) = files.iter().find(|path| has_name(path, name)) {
        return Ok(Some(named.clone()));
    }
    files.retain(|path| !is_litter_at(path));
    if files.len() > 1 {
        return Err(StorageError::Damaged(format!("{}: {SEVERAL_FILES}", dir.display())));
    }
    Ok(files.pop())
}

fn subfolder(dir: &Path, name: &str) -> chunkvault_storage::Result<Option<PathBuf>> {
    let exact = dir.join(name);
    if exact.is_dir() {
        return Ok(Some(exact));
    }
    Ok(entries(dir)?.into_iter().find(|path| has_name(path, name) && path.is_dir()))
}

/// The folder was written on Windows, where the case of a name means nothing.
fn has_name(path: &Path, name: &str) -> bool {
    name_of(path).to_lowercase() == name.to_lowercase()
}

/// The database folders that hold anything but litter.
fn database_folders(root: &Path) -> chunkvault_storage::Result<Vec<DatabaseFolder>> {
    let mut folders = Vec::new();
    for path in entries(root)? {
        if !is_litter_at(&path) && holds_something(&path) {
            folders.push(DatabaseFolder { database: Database::named(&name_of(&path)), path });
        }
    }
    Ok(folders)
}

fn holds_something(path: &Path) -> bool {
    match std::fs::read_dir(path) {
        Ok(mut entries) => entries.any(|entry| entry.is_ok_and(|entry| !is_litter(&entry.file_name()))),
        // A search in it will say what is wrong.
        Err(_) => path.is_dir(),
    }
}

fn files_in(dir: &Path) -> chunkvault_storage::Result<Vec<PathBuf>> {
    let mut paths = entries(dir)?;
    paths.retain(|path| path.is_file());
    Ok(paths)
}

fn entries(dir: &Path) -> chunkvault_storage::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in std::fs::read_dir(dir).doing("list", dir)? {
        paths.push(entry.doing("list", dir)?.path());
    }
    Ok(paths)
}

fn is_litter_at(path: &Path) -> bool {
    path.file_name().is_some_and(is_litter)
}

fn unmounted(folder: &Path) -> StorageError {
    StorageError::Outage(format!("{} holds no files now; is a mount missing?", folder.display()))
}
