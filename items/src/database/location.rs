//! Where an item database is, and what is done with one while no server uses it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use chunkvault_storage::{durable, failpoint};

use super::connection::{Connection, Engine};
use super::copy::{Copied, copy_rows};
use super::postgres::format::IfEmpty;
use super::postgres::{self, PostgresConnection, PostgresUrl, Purpose};
use super::sqlite;
use super::tables::FAILOVER_SETTING;
use super::value::params;

/// Where the items are kept.
#[derive(Clone)]
pub enum Location {
    /// In SQLite, in this data folder.
    Folder(PathBuf),
    Postgres {
        url: PostgresUrl,
        password: Option<String>,
    },
}

/// A database that a command has opened.
struct Opened {
    connection: Connection,
    /// The lock on the folder of SQLite's file.
    _lock: Option<std::fs::File>,
}

impl Location {
    /// Returns where a data folder has SQLite's file.
    pub fn file_in(data: &Path) -> PathBuf {
        sqlite::format::path_in(&Self::folder_in(data))
    }

    /// Returns the folder of that file.
    pub(super) fn folder_in(data: &Path) -> PathBuf {
        data.join("items")
    }

    /// Whether a data folder's items have been copied, and no server has opened them since. Blocks.
    pub fn is_unchanged_since_copy(data: &Path) -> bool {
        Self::copy_note_in(data).exists()
    }

    /// Returns the empty file that says so.
    pub(super) fn copy_note_in(data: &Path) -> PathBuf {
        Self::folder_in(data).join("copied")
    }

    /// Copies the items into a database that has none, and verifies them. It fails while a server uses either. A kill
    /// leaves the target without items, and the source's are never changed. Blocks.
    pub fn copy_to(&self, target: &Self) -> anyhow::Result<Copied> {
        let Opened { connection: source, _lock } = self.open(IfEmpty::Refuse)?;
        source.begin_reading()?;
        self.keep_nodes_out(&source)?;

        let opened_target = target.open(IfEmpty::Create)?;
        let connection = &opened_target.connection;
        connection.begin_writing(true)?;
        target.keep_nodes_out(connection)?;

        let copied = copy_rows(source, connection)?;
        if let Self::Folder(data) = self {
            durable::write_private(&Self::copy_note_in(data), b"")?;
        }
        failpoint("items.copied")?;
        connection.commit()?;
        Ok(copied)
    }

    /// Makes the database count as one that has lost nothing in a failover. Returns whether it had failed over. Blocks.
    pub fn forget_failover(&self) -> anyhow::Result<bool> {
        let opened = self.open(IfEmpty::Refuse)?;
        let connection = &opened.connection;
        connection.begin_writing(true)?;
        let mut changed_rows = connection.execute("DELETE FROM settings WHERE name = ?1", params![FAILOVER_SETTING])?;
        if connection.postgres().is_some() {
            changed_rows +=
                connection.execute("UPDATE format SET lineage = lineage() WHERE lineage <> lineage()", &[])?;
        }
        connection.commit()?;
        Ok(changed_rows > 0)
    }

    /// Tries whether a start could use PostgreSQL, and changes nothing. Returns the warnings that it would give. Blocks.
    pub fn examine(&self) -> anyhow::Result<Vec<&'static str>> {
        match self {
            Self::Folder(_) => Ok(Vec::new()),
            Self::Postgres { url, password } => postgres::format::examine(url, password.as_deref()),
        }
    }

    fn open(&self, if_empty: IfEmpty) -> anyhow::Result<Opened> {
        let (engine, lock) = match self {
            Self::Folder(data) => {
                ensure!(if_empty == IfEmpty::Create || Self::file_in(data).exists(), "{self} does not exist");
                let folder = Self::folder_in(data);
                let lock = durable::lock_dir(&folder)?;
                (Engine::Sqlite(sqlite::format::open_for_writing(&folder, &Self::file_in(data))?), Some(lock))
            }
            Self::Postgres { url, password } => {
                let server = postgres::format::open(url, password.as_deref(), Purpose::Command, if_empty)?;
                (Engine::Postgres(PostgresConnection::new(server)), None)
            }
        };
        Ok(Opened { connection: Connection::new(engine, Duration::MAX), _lock: lock })
    }

    /// Fails if a node is running on PostgreSQL, and keeps any from starting until the connection's transaction ends.
    fn keep_nodes_out(&self, connection: &Connection) -> anyhow::Result<()> {
        let Some(postgres) = connection.postgres() else { return Ok(()) };
        let is_alone = postgres.try_to_keep_nodes_out().with_context(|| self.to_string())?;
        ensure!(is_alone, "{self} is in use; stop all of its nodes first");
        Ok(())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(data) => Self::file_in(data).display().fmt(formatter),
            Self::Postgres { url, .. } => url.fmt(formatter),
        }
    }
}
