//! Copies of the item database, for a backup.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use chunkvault_base::FileId;
use chunkvault_storage::{Error as StorageError, IoContext, Result, blocking, durable};
use rusqlite::{Connection, OpenFlags};

use super::access::OWN_AUTHORITY;
use super::session::Session;
use crate::Items;
use crate::database::Database;
use crate::model::FILE;

/// The database as it was at one moment. Its name is gone already, so closing it frees its space.
pub struct DatabaseCopy {
    pub file: File,
    pub path: PathBuf,
    pub size: u64,
}

/// Years of hourly backups.
const MARKS_KEPT: u32 = 100_000;
/// In a copy that is a backup: the row number of the newest item that it was made with.
const LAST_ITEM_SETTING: &str = "last_item_of_backup";

/// What would be lost if a newer copy took the place of an earlier one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Descent {
    /// Nothing: the newer has grown out of the earlier.
    Direct,
    /// The newer is of another database, or of one that has been set back to before the earlier.
    Unrelated,
    /// A server has created Files in the earlier copy itself.
    EarlierWasUsed,
}

/// None if the database is damaged, or is no backup's copy. Blocks.
fn mark_and_use(database: &Path) -> Option<(String, bool)> {
    let sql = Connection::open_with_flags(database, OpenFlags::SQLITE_OPEN_READ_WRITE).ok()?;
    let query = "SELECT mark, EXISTS (SELECT 1 FROM items WHERE type = 'File' AND seq > CAST(value AS INTEGER)) \
                 OR EXISTS (SELECT 1 FROM deleted_items WHERE type = 'File' AND seq > CAST(value AS INTEGER)) \
                 FROM copies, settings WHERE name = ?1 ORDER BY number DESC LIMIT 1";
    sql.query_row(query, [LAST_ITEM_SETTING], |row| row.try_into()).ok()
}

/// Where a copy is made. A start removes one that a kill has left.
pub fn draft_path(database: &Path) -> PathBuf {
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
        let mark = format!("{:032x}", self.context.environment.random());
        let add_mark = move |session: &Session<'_>| {
            session.execute("INSERT INTO copies (mark) VALUES (?1)", [&mark])?;
            session.execute("DELETE FROM copies WHERE number <= last_insert_rowid() - ?1", [MARKS_KEPT])
        };
        let marked = self.write(&OWN_AUTHORITY, add_mark).await;
        marked.map_err(std::io::Error::other).doing("write to", self.database.path())?;
        let database = self.database.path().to_owned();
        blocking(move || {
            let _turn = turn;
            make_copy(&database, min_free_bytes)
        })
        .await
    }

    /// For a copy that is to be a backup: notes where it ends, and tells how it stands to the one in `earlier`.
    pub async fn begin_as_backup(&self, earlier: PathBuf) -> anyhow::Result<Descent> {
        let note_end = "REPLACE INTO settings (name, value) SELECT ?1, seq FROM sqlite_sequence WHERE name = 'items'";
        self.write(&OWN_AUTHORITY, move |session| session.execute(note_end, [LAST_ITEM_SETTING])).await?;
        let Some((mark, was_used)) = blocking(move || Ok(mark_and_use(&earlier))).await? else {
            return Ok(Descent::Direct);
        };
        let find =
            move |session: &Session<'_>| session.column::<i64>("SELECT number FROM copies WHERE mark = ?1", [&mark]);
        Ok(match self.read(&OWN_AUTHORITY, find).await?[..] {
            _ if was_used => Descent::EarlierWasUsed,
            [] => Descent::Unrelated,
            _ => Descent::Direct,
        })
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
