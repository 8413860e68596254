//! Opening the database's file for writing, and bringing it to the current format.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use chunkvault_storage::{FORMAT, durable, failpoint};

use super::SqliteConnection;

/// What takes a database from each format to the next, starting from an empty one.
pub const UPGRADES: [&str; FORMAT as usize] = [include_str!("schema.sql"), include_str!("upgrade-to-2.sql")];
const WRITER_CACHE_KIB: u32 = 4096;

/// The mode of the database and of its copies, which hold the signing keys.
pub const OWNER_ONLY: u32 = 0o600;

/// Returns the path of the database's file in its folder.
pub fn path_in(dir: &Path) -> PathBuf {
    dir.join("items.sqlite")
}

/// Opens the writer's connection to the database at `path` in `dir`, which is created or upgraded as needed. Blocks.
pub fn open_for_writing(dir: &Path, path: &Path) -> anyhow::Result<SqliteConnection> {
    let cannot_open = || format!("cannot open the item database {}", path.display());

    // SQLite gives its other files the same mode.
    File::options().append(true).create(true).mode(OWNER_ONLY).open(path).with_context(cannot_open)?;
    let connection = SqliteConnection::open(path, WRITER_CACHE_KIB).with_context(cannot_open)?;
    let sqlite = &connection.sqlite;

    // A large sort spills into a file, and the data folder may be the only place that can be written. This is a
    // setting of the whole process. SQLite falls back to the usual places if the folder goes away.
    if std::env::var_os("SQLITE_TMPDIR").is_none()
        && let Some(folder) = std::path::absolute(dir)?.to_str()
    {
        sqlite.pragma_update(None, "temp_store_directory", folder).with_context(cannot_open)?;
    }

    let found: u32 = sqlite.query_row("PRAGMA user_version", [], |row| row.get(0)).with_context(cannot_open)?;
    if found > FORMAT {
        let what = format!("the item database {}", path.display());
        return Err(chunkvault_storage::Error::NewerFormat { what, found }.into());
    }

    // At every start, because a copy that `VACUUM INTO` made is not in this mode, and a reader would stop its writes.
    sqlite.execute_batch("PRAGMA journal_mode = WAL").with_context(cannot_open)?;

    if found < FORMAT {
        // One transaction, so that a kill leaves either format whole.
        let steps = UPGRADES[found as usize..].concat();
        let upgrade = format!("BEGIN; {steps} PRAGMA user_version = {FORMAT}");
        sqlite.execute_batch(&upgrade).with_context(cannot_open)?;
        failpoint("upgrade.items")?;
        sqlite.execute_batch("COMMIT").with_context(cannot_open)?;
        durable::sync_dir(dir)?;
    }

    sqlite.execute_batch("PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 67108864")?;
    Ok(connection)
}
