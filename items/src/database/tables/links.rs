//! Item properties. Five of them are columns of their item, and each of the others is a row of `links`.

use crate::database::transaction::{NewFiles, Transaction};
use crate::database::value::{Row, params};
use crate::error::Result;
use crate::item::names::RELATED;
use crate::item::standard::all_standard_names;
use crate::item::{Item, Seq};

/// The item properties that have a column, in the order of [`Item::columns`].
const LINKS_WITH_A_COLUMN: [&str; 5] = ["created_by_id", "modified_by_id", "source_id", "related_id", "permission_id"];

/// Returns the column of an item property that has one. It is the property's name without `_id`.
pub fn link_column(property: &str) -> Option<&'static str> {
    let known = LINKS_WITH_A_COLUMN.into_iter().find(|known| *known == property)?;
    known.strip_suffix("_id")
}

/// The value of an item property.
#[derive(Debug, Clone, Copy)]
pub struct StoredLink {
    pub target: Seq,
    /// False for a link that a mere reader has made to a restricted File. It grants nothing and blocks nothing.
    pub grants: bool,
}

impl StoredLink {
    /// Makes an ordinary link, which grants.
    pub fn to(target: Seq) -> Self {
        Self { target, grants: true }
    }
}

/// A link together with the item that has it, and its name there.
pub struct OwnedLink {
    pub owner: Seq,
    pub name: String,
    pub link: StoredLink,
}

impl OwnedLink {
    /// Reads a row that starts with the owner, the name, the target and whether the link grants.
    pub(super) fn from_row(row: &Row<'_>) -> Result<Self> {
        let link = StoredLink { target: row.get(2)?, grants: row.get(3)? };
        Ok(Self { owner: row.get(0)?, name: row.get(1)?, link })
    }
}

impl Transaction<'_> {
    /// Returns `related_id`, or an item property that is not loaded with its item.
    pub fn stored_link(&self, owner: Seq, name: &str) -> Result<Option<StoredLink>> {
        let read = |row: &Row<'_>| Ok(StoredLink { target: row.get(0)?, grants: row.get(1)? });
        if name == RELATED {
            let query = "SELECT related, related_grants FROM items WHERE seq = ?1 AND related IS NOT NULL";
            return self.row(query, params![owner], read);
        }
        let query = "SELECT target, grants FROM links WHERE item = ?1 AND name = ?2";
        Ok(self.links_of(owner, || self.list(query, params![owner, name], read))?.pop())
    }

    /// Returns the target of any item property of a loaded item.
    pub fn link_target(&self, owner: &Item, name: &str) -> Result<Option<Seq>> {
        if let Some(index) = LINKS_WITH_A_COLUMN.iter().position(|known| *known == name) {
            return Ok(owner.loaded_links()[index]);
        }
        let link = self.stored_link(owner.seq, name)?;
        Ok(link.map(|link| link.target))
    }

    /// Returns the names of all item properties that are set on an item.
    pub fn link_names(&self, owner: &Item) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for (name, target) in LINKS_WITH_A_COLUMN.into_iter().zip(owner.loaded_links()) {
            if target.is_some() {
                names.push(name.to_string());
            }
        }
        let query = "SELECT name FROM links WHERE item = ?1 AND name NOT LIKE '%@%' ORDER BY name";
        names.extend(self.links_of(owner.seq, || self.column::<String>(query, params![owner.seq]))?);
        Ok(names)
    }

    /// Returns the item properties that are not loaded with their item, each as `name=target`, in the order of their
    /// names.
    pub fn links_as_text(&self, owner: Seq) -> Result<Vec<String>> {
        let query = "SELECT name || '=' || target FROM links WHERE item = ?1 ORDER BY name";
        self.links_of(owner, || self.column(query, params![owner]))
    }

    /// Runs a query for some of an item's rows of `links`.
    fn links_of<T>(&self, owner: Seq, query: impl FnOnce() -> Result<Vec<T>>) -> Result<Vec<T>> {
        match self.held_back(owner, |_, _| Vec::new()) {
            Some(none) => Ok(none),
            None => self.knowing(NewFiles::CannotChangeIt, query),
        }
    }

    /// Whether any item has an item property of this name.
    pub fn is_ever_a_link(&self, name: &str) -> Result<bool> {
        if link_column(name).is_some() {
            return Ok(true);
        }
        let query = "SELECT 1 FROM links WHERE name = ?1 LIMIT 1";
        self.knowing(NewFiles::CannotChangeIt, || self.has_rows(query, params![name]))
    }

    /// Whether any item has a link under a name that would otherwise have a standard value. Almost no database has one,
    /// and knowing that spares each item of a reply several lookups.
    pub fn has_links_under_standard_names(&self) -> Result<bool> {
        if let Some(known) = self.has_standard_links.get() {
            return Ok(known);
        }
        let names: Vec<_> = all_standard_names().map(|name| format!("'{name}'")).collect();
        let query = format!("SELECT 1 FROM links WHERE name IN ({}) LIMIT 1", names.join(", "));
        let found = self.knowing(NewFiles::CannotChangeIt, || self.has_rows(&query, params![]))?;
        self.has_standard_links.set(Some(found));
        Ok(found)
    }

    /// Sets or clears `related_id`, or an item property that is not loaded with its item.
    pub fn set_link(&self, owner: Seq, name: &str, link: Option<StoredLink>) -> Result<()> {
        if name == RELATED {
            return self.set_related(owner, link);
        }
        self.has_standard_links.set(None);
        match link {
            Some(link) => self.execute(
                "INSERT INTO links (item, name, target, grants) VALUES (?1, ?2, ?3, ?4) \
                 ON CONFLICT (item, name) DO UPDATE SET target = ?3, grants = ?4",
                params![owner, name, link.target, link.grants],
            ),
            None => self.execute("DELETE FROM links WHERE item = ?1 AND name = ?2", params![owner, name]),
        }
    }

    fn set_related(&self, owner: Seq, link: Option<StoredLink>) -> Result<()> {
        let statement = "UPDATE items SET related = ?2, related_grants = ?3 \
                         WHERE seq = ?1 AND (related IS DISTINCT FROM ?2 OR related_grants <> ?3)";
        let target = link.map(|link| link.target);
        let grants = link.is_none_or(|link| link.grants);
        self.execute(statement, params![owner, target, grants])
    }

    /// Clears a `related_id` whose target no longer exists.
    pub fn clear_dangling_related(&self, owner: Seq) -> Result<()> {
        self.execute("UPDATE items SET related = NULL WHERE seq = ?1", params![owner])
    }
}
