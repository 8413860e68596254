//! Links to an item with versions. A *floating* one follows its target to each new generation, and a *fixed* one stays.
//!
//! The server moves a floating link by itself, so that needs no right to its owner and makes no generation of it.

use super::session::Session;
use super::versions::is_released;
use crate::database::{OwnedLink, StoredLink};
use crate::error::{Result, bad_request};
use crate::item::names::RELATED;
use crate::item::{Item, Seq};

/// The property of a row that says whether it floats.
pub const BEHAVIOR: &str = "behavior";
const BEHAVIORS: [&str; 4] = ["float", "fixed", "hard_float", "hard_fixed"];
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

    /// Brings those links of an item that float, and point to an old generation, to the current one.
    pub(super) fn catch_up(&self, item: &mut Item) -> Result<()> {
        self.catch_up_links(&[item.seq])?;
        item.related = self.load_bare(item.seq)?.related;
        Ok(())
    }

    /// Does the same for an item and all its rows, whose links were held while it was old or released.
    pub(super) fn catch_up_with_rows(&self, item: Seq) -> Result<()> {
        let mut owners = vec![item];
        while !owners.is_empty() {
            let batch = owners.split_off(owners.len().saturating_sub(BATCH_ROWS));
            self.catch_up_links(&batch)?;
            owners.extend(self.db.rows_under(&batch)?);
        }
        Ok(())
    }

    fn catch_up_links(&self, owners: &[Seq]) -> Result<()> {
        for OwnedLink { owner, name, link } in self.db.links_to_old_generations(owners)? {
            let owner = self.load(owner)?;
            // Whoever points an item property at an old generation means that one, unless it is declared to float.
            let is_row = name == RELATED && owner.source.is_some();
            let is_meant_to_float = is_row || self.behavior_of(&owner, &name)?.is_some();
            // But no client knows the id of a generation that this same change has made.
            let is_just_superseded = self.superseded.borrow().contains(&link.target);
            if !(is_meant_to_float || is_just_superseded) || !self.floats(&owner, &name)? {
                continue;
            }
            let current = self.current_generation(self.load_bare(link.target)?)?;
            if is_meant_to_float || current.seq != owner.seq {
                self.db.set_link(owner.seq, &name, Some(StoredLink::to(current.seq)))?;
            }
        }
        Ok(())
    }

    /// Fails for a row to an item with versions whose `behavior` is mistyped, and so would float unnoticed.
    pub(super) fn check_behavior(&self, row: &Item) -> Result<()> {
        let (Some(behavior), Some(target)) = (self.behavior_of(row, RELATED)?, row.related) else { return Ok(()) };
        if !BEHAVIORS.contains(&behavior.as_str()) && self.is_versioned(&self.load_bare(target)?)? {
            return bad_request(format!("{BEHAVIOR} must be one of {}", BEHAVIORS.join(", ")));
        }
        Ok(())
    }

    fn floats(&self, owner: &Item, name: &str) -> Result<bool> {
        let root = owner.root.map(|root| self.load(root)).transpose()?;
        let top = root.as_ref().unwrap_or(owner);
        if top.is_old {
            return Ok(false);
        }
        match self.behavior_of(owner, name)?.as_deref() {
            Some("fixed" | "hard_fixed") => Ok(false),
            Some("hard_float") => Ok(true),
            // A released assembly keeps the parts with which it was released.
            _ => Ok(!(is_released(top) && self.is_versioned(top)?)),
        }
    }

    /// Returns what a row itself or else the declaration says about a link, in lower case.
    fn behavior_of(&self, owner: &Item, name: &str) -> Result<Option<String>> {
        let behavior = match owner.text(BEHAVIOR) {
            Some(own) if name == RELATED => Some(own),
            _ => self.db.declaration(&owner.kind)?.property(name).and_then(|link| link.behavior.clone()),
        };
        Ok(behavior.filter(|text| !text.is_empty()).map(|text| text.to_ascii_lowercase()))
    }
}
