//! Links to an item with versions. A *floating* one follows its target to each new generation, and a *fixed* one stays.
//!
//! The server moves a floating link by itself, so that needs no right to its owner and makes no generation of it.

use super::session::Session;
use super::versions::is_released;
use crate::database::StoredLink;
use crate::error::Result;
use crate::item::names::RELATED;
use crate::item::{Item, Seq};

/// The property of a row that says whether it floats.
pub const BEHAVIOR: &str = "behavior";
/// How many rows go to the database at a time.
const BATCH_ROWS: usize = 500;

impl Session<'_> {
    /// Points the floating links to one generation at another.
    pub(super) fn move_floating_links(&self, from: Seq, to: Seq) -> Result<()> {
        for incoming in self.db.links_to(&[from])? {
            if self.floats(&self.load(incoming.owner)?, &incoming.name)? {
                self.db.set_link(incoming.owner, &incoming.name, Some(StoredLink::to(to)))?;
            }
        }
        Ok(())
    }

    /// Brings a row that floats and has an old target to the current one.
    pub(super) fn catch_up(&self, row: &mut Item) -> Result<()> {
        let Some(target) = row.related.filter(|_| row.source.is_some()) else { return Ok(()) };
        let Some(target) = self.db.bare_item(target)?.filter(|target| target.is_old) else { return Ok(()) };
        if self.floats(row, RELATED)? {
            let current = self.current_generation(target)?.seq;
            self.db.set_link(row.seq, RELATED, Some(StoredLink::to(current)))?;
            row.related = Some(current);
        }
        Ok(())
    }

    /// Does the same for all rows of an item, which were held while it was old or released.
    pub(super) fn catch_up_rows(&self, item: Seq) -> Result<()> {
        let mut sources = vec![item];
        while !sources.is_empty() {
            let batch = sources.split_off(sources.len().saturating_sub(BATCH_ROWS));
            for row in self.db.rows_to_old_generations(&batch)? {
                self.catch_up(&mut self.load(row)?)?;
            }
            sources.extend(self.db.rows_under(&batch)?);
        }
        Ok(())
    }

    fn floats(&self, owner: &Item, name: &str) -> Result<bool> {
        let root = owner.root.map(|root| self.load(root)).transpose()?;
        let top = root.as_ref().unwrap_or(owner);
        if top.is_old {
            return Ok(false);
        }
        let declared = || Ok(self.db.declaration(&owner.kind)?.property(name).and_then(|link| link.behavior.clone()));
        let behavior: Result<_> = match owner.text(BEHAVIOR) {
            Some(own) if name == RELATED => Ok(Some(own)),
            _ => declared(),
        };
        match behavior?.unwrap_or_default().to_ascii_lowercase().as_str() {
            "fixed" | "hard_fixed" => Ok(false),
            "hard_float" => Ok(true),
            // A released assembly keeps the parts with which it was released.
            _ => Ok(!(is_released(top) && self.is_versioned(top)?)),
        }
    }
}
