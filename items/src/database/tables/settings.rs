//! The named values that the server keeps for itself, such as its signing keys.

use rusqlite::params;

use crate::database::transaction::Transaction;
use crate::error::Result;

impl Transaction<'_> {
    /// Returns a setting's value, if it has one.
    pub fn setting(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.value("SELECT value FROM settings WHERE name = ?1", params![name])
    }

    /// Gives a setting a value.
    pub fn set_setting(&self, name: &str, value: &[u8]) -> Result<()> {
        self.execute("REPLACE INTO settings (name, value) VALUES (?1, ?2)", params![name, value])
    }

    /// Gives a setting a value unless it has one. Returns the value that it has afterwards.
    pub fn setting_or_insert(&self, name: &str, value: &[u8]) -> Result<Vec<u8>> {
        self.execute("INSERT OR IGNORE INTO settings (name, value) VALUES (?1, ?2)", params![name, value])?;
        let stored = self.setting(name)?;
        Ok(stored.ok_or(rusqlite::Error::QueryReturnedNoRows)?)
    }
}
