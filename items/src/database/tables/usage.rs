//! The running totals of each user's and each vault's Files.

use crate::database::transaction::Transaction;
use crate::database::value::{Row, params};
use crate::error::Result;
use crate::item::Seq;

/// What kind of item a total belongs to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    User,
    Vault,
}

impl Holder {
    /// Returns the name of the table with the totals.
    pub(in crate::database) fn table(self) -> &'static str {
        match self {
            Self::User => "user_usage",
            Self::Vault => "vault_usage",
        }
    }
}

/// The total of one user or one vault.
#[derive(Clone, Copy, Default)]
pub struct Total {
    pub holder: Seq,
    pub files: u64,
    pub bytes: u64,
}

impl Transaction<'_> {
    /// Adds to a total, or with negative numbers takes from it. A total only follows from other rows, so this does not
    /// count among the [`Self::written_rows`].
    pub fn add_to_total(&self, kind: Holder, holder: Seq, files: i64, bytes: i64) -> Result<()> {
        if let Some(postgres) = self.connection.postgres() {
            postgres.add_to_total(kind, holder, files, bytes);
            return Ok(());
        }
        let statement = format!(
            "INSERT INTO {} VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET files = files + ?2, bytes = bytes + ?3",
            kind.table()
        );
        self.connection.execute(&statement, params![holder, files, bytes])?;
        Ok(())
    }

    /// Returns the total of one user.
    pub fn total_of_user(&self, user: Seq) -> Result<Total> {
        let query = format!("SELECT {COLUMNS} FROM user_usage WHERE holder = ?1");
        let stored = self.row(&query, params![user], read_total)?;
        Ok(stored.unwrap_or(Total { holder: user, ..Total::default() }))
    }

    /// Returns the largest totals of one kind, the largest first.
    pub fn largest_totals(&self, kind: Holder, limit: u32) -> Result<Vec<Total>> {
        let query = format!("SELECT {COLUMNS} FROM {} ORDER BY bytes DESC, holder LIMIT ?1", kind.table());
        self.list(&query, params![limit], read_total)
    }
}

/// SQLite turns a sum that overflows into a real number, which the cast takes as the largest whole one.
const COLUMNS: &str = "holder, files, CAST(bytes AS BIGINT)";

fn read_total(row: &Row<'_>) -> Result<Total> {
    let at_least_zero = |column| row.get::<i64>(column).map(|number| number.max(0).cast_unsigned());
    Ok(Total { holder: row.get(0)?, files: at_least_zero(1)?, bytes: at_least_zero(2)? })
}
