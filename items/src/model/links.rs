//! Storing item properties, and whether each one passes its File on to the readers of its item.

use rusqlite::params;

use super::session::Session;
use crate::error::Result;
use crate::model::{FILE, Item, LOCATED, Seq};

/// The item property that is kept in the column `related`.
pub const RELATED: &str = "related_id";

#[derive(Debug, Clone, Copy)]
pub struct StoredLink {
    pub target: Seq,
    /// False for a link that a mere reader has made to a restricted File. It grants nothing and blocks nothing.
    pub grants: bool,
}

impl StoredLink {
    pub fn to(target: Seq) -> Self {
        Self { target, grants: true }
    }
}

/// An item property that a change will store once its item is stored.
pub struct PlannedLink {
    pub name: String,
    /// None clears the property.
    pub link: Option<StoredLink>,
    /// Whether its target is a File that counts as attached from now on.
    pub attaches_file: bool,
}

impl PlannedLink {
    pub fn is_to_a_file(&self) -> bool {
        self.attaches_file || self.link.is_some_and(|link| !link.grants)
    }
}

impl Session<'_> {
    /// For `related_id`, and for the item properties that have no column.
    pub fn stored_link(&self, item: Seq, name: &str) -> Result<Option<StoredLink>> {
        let query = match name {
            RELATED => {
                "SELECT related, related_grants FROM items WHERE seq = ?1 AND related IS NOT NULL AND ?2 IS NOT NULL"
            }
            _ => "SELECT target, grants FROM links WHERE item = ?1 AND name = ?2",
        };
        let read = |row: &rusqlite::Row<'_>| Ok(StoredLink { target: row.get(0)?, grants: row.get(1)? });
        Ok(self.list(query, params![item, name], read)?.pop())
    }

    /// Judges a link by how things stand before the change.
    pub fn plan_link(&self, owner: &Item, name: &str, target: Option<&Item>) -> Result<PlannedLink> {
        let mut link = target.map(|target| StoredLink::to(target.seq));
        let mut attaches_file = false;
        if let Some(file) = target.filter(|target| target.is(FILE)) {
            // Clients send back what they have read, and that must not change what a link grants.
            let grants = match self.stored_link(owner.seq, name)? {
                Some(stored) if stored.target == file.seq => stored.grants,
                _ => self.may_pass_on(file)?,
            };
            link = Some(StoredLink { target: file.seq, grants });
            attaches_file = grants && !owner.is(FILE) && !owner.is(LOCATED);
        }
        Ok(PlannedLink { name: name.into(), link, attaches_file })
    }

    pub fn store_link(&self, owner: Seq, planned: &PlannedLink) -> Result<()> {
        if let Some(link) = planned.link.filter(|_| planned.attaches_file) {
            self.execute("UPDATE items SET held = 1 WHERE seq = ?1 AND NOT held", [link.target])?;
        }
        self.set_link(owner, &planned.name, planned.link)
    }

    pub fn set_link(&self, owner: Seq, name: &str, link: Option<StoredLink>) -> Result<()> {
        match (name, link) {
            (RELATED, _) => self.execute(
                "UPDATE items SET related = ?2, related_grants = ?3 WHERE seq = ?1 AND (related IS NOT ?2 OR related_grants <> ?3)",
                params![owner, link.map(|link| link.target), link.is_none_or(|link| link.grants)],
            ),
            (_, Some(link)) => self.execute(
                "REPLACE INTO links (item, name, target, grants) VALUES (?1, ?2, ?3, ?4)",
                params![owner, name, link.target, link.grants],
            ),
            (_, None) => self.execute("DELETE FROM links WHERE item = ?1 AND name = ?2", params![owner, name]),
        }
        .map(drop)
    }
}
