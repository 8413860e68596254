//! The named values that the server keeps for itself, such as its signing keys.

use std::str::FromStr;

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;

/// The setting that a copy has if its original had failed over.
pub const FAILOVER_SETTING: &str = "failed_over";

impl Transaction<'_> {
    /// Whether a replica has taken over, or the database has been restored from a dump, since an operator last
    /// said that this had lost nothing.
    pub fn has_failed_over(&self) -> Result<bool> {
        if self.setting(FAILOVER_SETTING)?.is_some() {
            return Ok(true);
        }
        self.connection.postgres().map_or(Ok(false), |postgres| postgres.has_other_lineage())
    }

    /// Returns a setting's value, if it has one.
    pub fn setting(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.value("SELECT CAST(value AS BLOB) FROM settings WHERE name = ?1", params![name])
    }

    /// Returns the value of a setting that is a whole number.
    pub fn number_setting<Number: FromStr>(&self, name: &str) -> Result<Option<Number>> {
        Ok(self.setting(name)?.and_then(|digits| String::from_utf8_lossy(&digits).parse().ok()))
    }

    /// Gives a setting a value.
    pub fn set_setting(&self, name: &str, value: &[u8]) -> Result<()> {
        let statement =
            "INSERT INTO settings (name, value) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2";
        self.execute(statement, params![name, value])
    }

    /// Gives a setting a value unless it has one. Returns the value that it has afterwards.
    pub fn setting_or_insert(&self, name: &str, value: &[u8]) -> Result<Vec<u8>> {
        if let Some(stored) = self.setting(name)? {
            return Ok(stored);
        }
        self.set_setting(name, value)?;
        Ok(value.into())
    }
}
