//! Deleting the Files that an item has let go of, for the protocols whose clients know no File apart from its item.
//!
//! The usual rules decide. A File stays if something else holds it, or if the caller may not delete it.

use super::access::Right;
use super::session::Session;
use crate::error::{ItemError, Result};
use crate::item::names::FILE;
use crate::item::{Item, Seq};

impl Session<'_> {
    /// Deletes a File that nothing holds any more. Its bytes go to the trash.
    pub fn release_file(&self, file: Seq) -> Result<()> {
        match self.deletable_file(file, &[])? {
            Some(file) => self.delete(&file),
            None => Ok(()),
        }
    }

    /// Deletes a row together with its File, and tells whether it could. A restore of the File brings both back.
    pub fn delete_with_file(&self, row: &Item, source: &Item) -> Result<bool> {
        self.require(Right::Delete, row)?;
        let Some(file) = row.related else { return Ok(false) };
        match self.deletable_file(file, &[row.seq])? {
            Some(file) if !self.is_versioned(source)? => self.delete(&file).map(|()| true),
            _ => Ok(false),
        }
    }

    fn deletable_file(&self, seq: Seq, expected_holders: &[Seq]) -> Result<Option<Item>> {
        let Some(file) = self.readable(seq)?.filter(|item| item.is(FILE)) else { return Ok(None) };
        if self.db.holders_of(seq)? != expected_holders {
            return Ok(None);
        }
        match self.require(Right::Delete, &file) {
            Ok(()) => Ok(Some(file)),
            Err(ItemError::Forbidden(_) | ItemError::Conflict(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}
