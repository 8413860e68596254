//! The questions about Permissions from which the model decides what a caller may change.

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::database::visibility::{self, AccessFlag};
use crate::error::Result;
use crate::item::Seq;

/// Stands for a user who belongs only to World, whom no Permission names, and who has created nothing.
pub const STRANGER: Seq = -1;

impl Transaction<'_> {
    /// Whether a Permission gives the reader this flag.
    pub fn is_granted(&self, permission: Seq, flag: AccessFlag) -> Result<bool> {
        let query = format!("SELECT {}", visibility::grants("?2", flag));
        let is_granted = self.value(&query, params![self.reader.user, permission])?;
        Ok(is_granted == Some(true))
    }

    /// Whether each row between this row and its root has no Permission, or one that gives the reader this flag.
    pub fn rows_above_permit(&self, row: Seq, flag: AccessFlag) -> Result<bool> {
        let query = format!("SELECT 1 FROM items a WHERE seq = ?2 AND {}", visibility::rows_above_permit("a", flag));
        self.has_rows(&query, params![self.reader.user, row])
    }

    /// Whether every user may read a File.
    pub fn is_public_file(&self, file: Seq) -> Result<bool> {
        let query = format!("SELECT 1 FROM items f WHERE seq = ?2 AND {}", self.reader.user_may_read_file("f"));
        self.has_rows(&query, params![STRANGER, file])
    }

    /// Returns the items whose links to a File grant access to it.
    pub fn holders_of(&self, file: Seq) -> Result<Vec<Seq>> {
        let query = "SELECT seq FROM items WHERE related = ?1 AND related_grants \
                     UNION ALL SELECT item FROM links WHERE target = ?1 AND grants";
        self.column(query, params![file])
    }
}
