//! Storing item properties, and whether each one passes its File on to the readers of its item.

use super::session::Session;
use crate::database::StoredLink;
use crate::error::Result;
use crate::item::names::{FILE, LOCATED, RELATED};
use crate::item::{Item, Seq};

/// An item property that a change will store once its item is stored.
pub struct PlannedLink {
    pub name: String,
    /// None clears the property.
    link: Option<StoredLink>,
    /// Whether its target is a File that counts as attached from then on.
    attaches_file: bool,
}

impl PlannedLink {
    /// Returns the item that it will point to.
    pub fn target(&self) -> Option<Seq> {
        self.link.map(|link| link.target)
    }

    /// Whether inserting its item stores all of this link. A new item is inserted with its `related_id`, as a link that
    /// grants, and that marks no File as attached.
    pub fn is_stored_by_insert(&self) -> bool {
        self.name == RELATED && !self.attaches_file && self.link.is_none_or(|link| link.grants)
    }
}

impl Session<'_> {
    /// Decides what a link will grant, by how things stand before the change.
    pub(super) fn plan_link(&self, owner: &Item, name: &str, target: Option<&Item>) -> Result<PlannedLink> {
        let Some(file) = target.filter(|target| target.is(FILE)) else {
            let link = target.map(|target| StoredLink::to(target.seq));
            return Ok(PlannedLink { name: name.into(), link, attaches_file: false });
        };

        let grants = match self.db.stored_link(owner.seq, name)? {
            // Clients send back what they have read, and that must not change what a link grants.
            Some(stored) if stored.target == file.seq => stored.grants,
            _ => self.may_pass_on(file)?,
        };
        let link = StoredLink { target: file.seq, grants };
        let attaches_file = grants && !owner.is(FILE) && !owner.is(LOCATED);
        Ok(PlannedLink { name: name.into(), link: Some(link), attaches_file })
    }

    /// Stores a link as it was planned.
    pub(super) fn store_link(&self, owner: Seq, planned: &PlannedLink) -> Result<()> {
        if planned.attaches_file
            && let Some(link) = planned.link
        {
            self.db.mark_attached(link.target)?;
        }
        self.db.set_link(owner, &planned.name, planned.link)
    }
}
