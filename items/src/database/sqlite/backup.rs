//! Copying the database into a file of SQLite, and what a copy records so that it can be told from the copies of another.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use chunkvault_storage::{IoContext, durable};
use rusqlite::{Connection, OpenFlags, Row};

use super::format::{OWNER_ONLY, open_for_writing};
use crate::database::connection::{self, Engine};
use crate::database::copy::copy_rows;
use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::{ItemError, Result};

/// How many marks are kept. That is years of hourly backups.
const MARKS_KEPT: u32 = 100_000;
/// In a copy that is a backup, this setting is the row number of the newest item that it was made with.
const LAST_ITEM_SETTING: &str = "last_item_of_backup";

/// The database as it was at one moment. Its name is gone already, so closing it frees its space.
pub struct DatabaseCopy {
    pub file: File,
    /// The name that it had, for error messages.
    pub path: PathBuf,
    /// In bytes.
    pub size: u64,
}

/// What the database in a backup says about itself.
pub struct BackupState {
    /// The mark that was added just before the copy was made.
    pub mark: String,
    /// Whether a server has created Files in the copy since.
    pub was_used: bool,
}

impl Transaction<'_> {
    /// Adds the mark of a copy that is about to be made, and forgets the oldest marks.
    pub fn add_copy_mark(&self, mark: &str) -> Result<()> {
        let number = self.insert("INSERT INTO copies (mark) VALUES (?1)", "number", params![mark])?;
        self.execute("DELETE FROM copies WHERE number <= ?1 - ?2", params![number, MARKS_KEPT])
    }

    /// Whether the copy with this mark was made of this database, or of one that it has grown out of.
    pub fn has_copy_mark(&self, mark: &str) -> Result<bool> {
        self.has_rows("SELECT number FROM copies WHERE mark = ?1", params![mark])
    }

    /// Records the newest item of a copy that is to be a backup, so that later items can be recognised.
    pub fn note_end_of_backup(&self) -> Result<()> {
        let statement = "REPLACE INTO settings (name, value) SELECT ?1, seq FROM sqlite_sequence WHERE name = 'items'";
        self.execute(statement, params![LAST_ITEM_SETTING])
    }
}

/// Reads the state of the database in a backup. Returns none if it is damaged, or is no backup's copy. Blocks.
pub fn read_backup_state(database: &Path) -> Option<BackupState> {
    let sqlite = Connection::open_with_flags(database, OpenFlags::SQLITE_OPEN_READ_WRITE).ok()?;
    let query = "SELECT mark, EXISTS (SELECT 1 FROM items WHERE type = 'File' AND seq > CAST(value AS INTEGER)) \
                 OR EXISTS (SELECT 1 FROM deleted_items WHERE type = 'File' AND seq > CAST(value AS INTEGER)) \
                 FROM copies, settings WHERE name = ?1 ORDER BY number DESC LIMIT 1";
    let read = |row: &Row<'_>| Ok(BackupState { mark: row.get(0)?, was_used: row.get(1)? });
    sqlite.query_row(query, [LAST_ITEM_SETTING], read).ok()
}

/// Returns where a copy of the database is made.
fn draft_path(folder: &Path) -> PathBuf {
    folder.join("copy.draft")
}

/// Removes the draft of a copy, with its logs. A kill may have left them. Blocks.
pub fn remove_draft(folder: &Path) -> chunkvault_storage::Result<()> {
    for ending in ["draft", "draft-wal", "draft-shm", "draft-journal"] {
        durable::remove(&draft_path(folder).with_extension(ending))?;
    }
    Ok(())
}

/// Copies SQLite's file while writes go on, unless that would leave less than `min_free_bytes` of the disk. Blocks.
pub fn copy_of_file(database: &Path, folder: &Path, min_free_bytes: u64) -> chunkvault_storage::Result<DatabaseCopy> {
    let needed_bytes = std::fs::metadata(database).doing("inspect", database)?.len();
    make_copy(folder, needed_bytes.saturating_add(min_free_bytes), |draft| Ok(vacuum_into(database, draft)?))
}

/// Does the same for the rows of PostgreSQL, so that a backup has one form.
pub fn copy_of_rows(
    source: connection::Connection,
    folder: &Path,
    min_free_bytes: u64,
) -> chunkvault_storage::Result<DatabaseCopy> {
    let begin = || {
        source.begin_reading()?;
        source.postgres().map_or(Ok(0), |postgres| postgres.stored_bytes())
    };
    let needed_bytes = begin().map_err(|error: ItemError| std::io::Error::other(error)).doing("copy into", folder)?;
    make_copy(folder, needed_bytes.saturating_add(min_free_bytes), |draft| {
        let sqlite = open_for_writing(folder, draft)?;
        // Nobody reads a draft that is not whole, so it needs neither a log nor a sync.
        sqlite.sqlite.execute_batch("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")?;
        let target = connection::Connection::new(Engine::Sqlite(sqlite), Duration::MAX);
        target.begin_writing(true)?;
        copy_rows(source, &target)?;
        Ok(target.commit()?)
    })
}

fn make_copy(
    folder: &Path,
    needed_bytes: u64,
    fill: impl FnOnce(&Path) -> anyhow::Result<()>,
) -> chunkvault_storage::Result<DatabaseCopy> {
    if durable::free_bytes(folder)? < needed_bytes {
        return Err(chunkvault_storage::Error::DiskFull);
    }

    let path = draft_path(folder);
    remove_draft(folder)?;
    let created = File::options().read(true).write(true).create_new(true).mode(OWNER_ONLY).open(&path);
    let file = created.doing("create", &path)?;

    let copied = fill(&path);
    remove_draft(folder)?;
    copied.map_err(std::io::Error::other).doing("copy the items into", &path)?;

    let size = file.metadata().doing("inspect", &path)?.len();
    Ok(DatabaseCopy { file, path, size })
}

fn vacuum_into(database: &Path, copy: &Path) -> rusqlite::Result<()> {
    // The path goes as bytes, since it need not be UTF-8.
    let name = copy.as_os_str().as_encoded_bytes();
    Connection::open(database)?.execute("VACUUM INTO CAST(?1 AS TEXT)", [name])?;
    Ok(())
}

/// Puts all of a closed database into its one file, so that the file can be moved or replaced. Blocks.
pub fn close_log(database: &Path) -> anyhow::Result<()> {
    let sqlite = Connection::open(database)?;
    let mode: String = sqlite.query_row("PRAGMA journal_mode = DELETE", [], |row| row.get(0))?;
    anyhow::ensure!(mode == "delete", "{} is in use", database.display());
    Ok(())
}
