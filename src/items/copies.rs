//! Copies of the item database, for a backup.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use chunkvault_storage::{Error as StorageError, FileId, IoContext, Result, blocking, durable};
use rusqlite::Connection;

use super::Items;
use super::access::OWN_AUTHORITY;
use super::database::Database;
use super::model::FILE;

/// The database as it was at one moment. Its name is gone already, so closing it frees its space.
pub struct DatabaseCopy {
    pub file: File,
    pub path: PathBuf,
    pub size: u64,
}

/// Where a copy is made. A start removes one that a kill has left.
pub(super) fn draft_path(database: &Path) -> PathBuf {
    database.with_file_name("copy.draft")
}

/// Blocks.
fn make_copy(database: &Path, min_free_bytes: u64) -> Result<DatabaseCopy> {
    let path = draft_path(database);
    let needed_bytes = std::fs::metadata(database).doing("inspect", database)?.len();
    if durable::free_bytes(database)? < needed_bytes.saturating_add(min_free_bytes) {
        return Err(StorageError::DiskFull);
    }
    durable::remove(&path)?;
    // It holds the signing keys.
    let file =
        File::options().read(true).write(true).create_new(true).mode(0o600).open(&path).doing("create", &path)?;
    let name = path.as_os_str().as_encoded_bytes();
    let copied = Connection::open(database).and_then(|sql| sql.execute("VACUUM INTO CAST(?1 AS TEXT)", [name]));
    durable::remove(&path)?;
    copied.map_err(std::io::Error::other).doing("copy", database)?;
    let size = file.metadata().doing("inspect", &path)?.len();
    Ok(DatabaseCopy { file, path, size })
}

impl Items {
    /// Tells this item database, and its copies, from any other.
    pub fn fingerprint(&self) -> String {
        self.tokens.key_id()
    }

    /// Writes go on meanwhile.
    pub async fn copy_database(&self, min_free_bytes: u64) -> Result<DatabaseCopy> {
        let turn = self.copying.clone().lock_owned().await;
        let database = self.database.path().to_owned();
        blocking(move || {
            let _turn = turn;
            make_copy(&database, min_free_bytes)
        })
        .await
    }

    /// For a copy: deletes a File that the original has deleted since.
    pub async fn delete_file(&self, id: FileId) -> anyhow::Result<()> {
        let id = id.to_string();
        Ok(self.write(&OWN_AUTHORITY, move |session| session.delete(&session.get(Some(FILE), &id)?)).await?)
    }

    /// Where a data folder has its item database.
    pub fn path_in(data: &Path) -> PathBuf {
        Database::path_in(&data.join("items"))
    }

    /// Puts all of a closed database into its one file, so that the file can be moved or replaced. Blocks.
    pub fn close_log(database: &Path) -> anyhow::Result<()> {
        let sql = Connection::open(database)?;
        let mode: String = sql.query_row("PRAGMA journal_mode = DELETE", [], |row| row.get(0))?;
        anyhow::ensure!(mode == "delete", "{} is in use", database.display());
        Ok(())
    }
}
