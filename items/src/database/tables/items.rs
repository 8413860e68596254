//! Loading and storing one item at a time.

use std::fmt::Display;
use std::sync::Arc;

use chunkvault_wire::json::Shape;
use chunkvault_wire::weight;
use rusqlite::{Row, params};

use super::generations::OLD_SUFFIX;
use crate::database::connection::Values;
use crate::database::transaction::Transaction;
use crate::database::visibility::TypeClass;
use crate::error::{ItemError, Result};
use crate::item::standard::SORT_ORDER_STEP;
use crate::item::{Item, MAX_ITEM_BYTES, Seq};

/// The columns of the item `a` that [`Transaction::read_item`] expects first. Its properties and its digest follow.
pub const BARE_COLUMNS: &str = "a.seq, a.id, a.type, a.created_on, a.modified_on, a.created_by, a.modified_by, \
                                a.source, a.related, a.permission, a.root, a.generation, a.config";
/// The columns with an item's properties and its digest.
const CONTENTS: &str = "props, xxh3";
/// What stands in for [`CONTENTS`] where they are not wanted.
const NO_CONTENTS: &str = "'{}', NULL";
/// An item that takes no more memory than this is too little to be worth a charge.
const FREE_ITEM_BYTES: usize = 16 << 10;

/// Whether a new item counts as having been attached to another. This matters only for a File, which is no longer
/// open to everyone once it has been.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Attachment {
    NeverAttached,
    OnceAttached,
}

impl Transaction<'_> {
    /// Loads an item by its row number.
    pub fn item(&self, seq: Seq) -> Result<Option<Item>> {
        self.item_where(CONTENTS, "seq = ?1", params![seq])
    }

    /// Loads an item without its properties, which may be large, and without its digest.
    pub fn bare_item(&self, seq: Seq) -> Result<Option<Item>> {
        self.item_where(NO_CONTENTS, "seq = ?1", params![seq])
    }

    /// Loads an item by its id.
    pub fn item_by_id(&self, id: &str) -> Result<Option<Item>> {
        self.item_where(CONTENTS, "id = ?1", params![id])
    }

    /// Loads an item by its row number, if the reader may read it.
    pub fn readable_item(&self, seq: Seq) -> Result<Option<Item>> {
        let condition = format!("seq = ?2 AND {}", self.read_condition(TypeClass::Unknown));
        self.item_where(CONTENTS, &condition, params![self.reader.user, seq])
    }

    /// Loads an item by its id, if the reader may read it.
    pub fn readable_item_by_id(&self, id: &str) -> Result<Option<Item>> {
        let condition = format!("id = ?2 AND {}", self.read_condition(TypeClass::Unknown));
        self.item_where(CONTENTS, &condition, params![self.reader.user, id])
    }

    /// Returns the row number of the item with this id, if the reader may read it.
    pub fn readable_seq(&self, id: &str) -> Result<Option<Seq>> {
        let query = format!("SELECT seq FROM items a WHERE id = ?2 AND {}", self.read_condition(TypeClass::Unknown));
        self.value(&query, params![self.reader.user, id])
    }

    /// Returns the id of a link's target, unless the link is unset or its target has been deleted.
    pub fn id_of(&self, target: Option<Seq>) -> Result<Option<String>> {
        self.value("SELECT id FROM items WHERE seq = ?1", params![target])
    }

    /// Whether there is an item with this row number.
    pub fn exists(&self, seq: Seq) -> Result<bool> {
        Ok(self.id_of(Some(seq))?.is_some())
    }

    /// Returns the row numbers of an item's rows of one relationship.
    pub fn relationship_rows(&self, source: Seq, relationship: &str) -> Result<Vec<Seq>> {
        self.column("SELECT seq FROM items WHERE source = ?1 AND type = ?2", params![source, relationship])
    }

    /// Returns up to `limit` of the types of which there is an item, in the order of their names. It leaps through the
    /// index from one to the next.
    pub fn stored_types(&self, limit: u32) -> Result<Vec<String>> {
        let query = "WITH RECURSIVE types (name) AS (SELECT min(type) FROM items UNION ALL \
                     SELECT (SELECT min(type) FROM items WHERE type > types.name) FROM types WHERE name IS NOT NULL) \
                     SELECT name FROM types WHERE name NOT LIKE '%' || ?1 LIMIT ?2";
        self.column(query, params![OLD_SUFFIX, limit])
    }

    /// Returns the types of an item's rows.
    pub fn relationship_names(&self, source: Seq) -> Result<Vec<String>> {
        self.column("SELECT DISTINCT type FROM items INDEXED BY items_by_source WHERE source = ?1", params![source])
    }

    /// Returns the highest `sort_order` among an item's newest rows of one relationship. An item may have any number of
    /// rows, and a look at all of them would make each new one cost more than the last.
    pub fn recent_sort_order(&self, source: Seq, relationship: &str) -> Result<Option<f64>> {
        let query = "SELECT max(IFNULL(as_number(props ->> '$.sort_order'), ?3)) FROM \
                     (SELECT props FROM items INDEXED BY items_by_source WHERE source = ?1 AND type = ?2 \
                     ORDER BY seq DESC LIMIT 16)";
        Ok(self.value(query, params![source, relationship, SORT_ORDER_STEP])?.flatten())
    }

    /// Stores a new item, and returns its row number. Returns none if its id is taken.
    pub fn insert_item(&self, item: &Item, attachment: Attachment) -> Result<Option<Seq>> {
        let statement = "INSERT INTO items (id, type, created_on, modified_on, created_by, modified_by, \
                         source, related, permission, root, generation, config, props, held, xxh3) \
                         VALUES (?1, ?2, ?3, ?3, ?4, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13) \
                         ON CONFLICT (id) DO NOTHING";
        let Item { id, kind, created_on, created_by, source, related, permission, root, generation, config, .. } = item;
        let props = properties_as_text(item)?;
        let held = attachment == Attachment::OnceAttached;
        let xxh3 = item.xxh3.map(|digest| digest.to_string());
        self.insert(
            statement,
            params![
                id, kind, created_on, created_by, source, related, permission, root, generation, config, props, held,
                xxh3
            ],
        )
    }

    /// Stores an edited item's plain properties and its Permission, and who has changed it when.
    pub fn update_item(&self, item: &Item) -> Result<()> {
        let props = properties_as_text(item)?;
        self.execute(
            "UPDATE items SET modified_on = ?2, modified_by = ?3, permission = ?4, props = ?5 WHERE seq = ?1",
            params![item.seq, item.modified_on, item.modified_by, item.permission, props],
        )
    }

    /// Removes one plain property from a stored item.
    pub fn remove_property(&self, item: Seq, name: &str) -> Result<()> {
        let statement = "UPDATE items SET props = json_remove(props, ?2) WHERE seq = ?1";
        self.execute(statement, params![item, json_path(name)])
    }

    fn item_where(&self, contents: &str, condition: &str, values: Values<'_>) -> Result<Option<Item>> {
        Ok(self.load_where(contents, condition, values)?.pop())
    }

    /// Loads all the items that meet a condition on `a`.
    pub(super) fn items_where(&self, condition: &str, values: Values<'_>) -> Result<Vec<Item>> {
        self.load_where(CONTENTS, condition, values)
    }

    fn load_where(&self, contents: &str, condition: &str, values: Values<'_>) -> Result<Vec<Item>> {
        let query = format!("SELECT {BARE_COLUMNS}, {contents} FROM items a WHERE {condition}");
        let mut items = Vec::with_capacity(1);
        self.connection.each_row(&query, values, &mut |row| {
            items.push(self.read_item(row)?);
            Ok(())
        })?;
        Ok(items)
    }

    /// Makes an item of a row that has [`BARE_COLUMNS`], the properties and the digest. Large properties are charged
    /// for before they are parsed.
    pub(in crate::database) fn read_item(&self, row: &Row<'_>) -> Result<Item> {
        let props = row.get_ref(13)?.as_str().map_err(unreadable)?;
        let parsed_bytes = weight::of_json(Shape::of(props), props.len());
        let mut charge = None;
        if parsed_bytes > FREE_ITEM_BYTES {
            charge = Some(Arc::new(self.memory.charge(parsed_bytes)?));
        }

        let xxh3: Option<String> = row.get(14)?;
        let stored_type = row.get_ref(2)?.as_str().map_err(unreadable)?;
        Ok(Item {
            seq: row.get(0)?,
            id: row.get(1)?,
            kind: stored_type.trim_end_matches(OLD_SUFFIX).into(),
            created_on: row.get(3)?,
            modified_on: row.get(4)?,
            created_by: row.get(5)?,
            modified_by: row.get(6)?,
            source: row.get(7)?,
            related: row.get(8)?,
            permission: row.get(9)?,
            root: row.get(10)?,
            generation: row.get(11)?,
            config: row.get(12)?,
            is_old: stored_type.ends_with(OLD_SUFFIX),
            props: serde_json::from_str(props).map_err(unreadable)?,
            xxh3: xxh3.and_then(|digest| digest.parse().ok()),
            _charge: charge,
        })
    }
}

/// Returns the path by which SQLite finds a property in an item's JSON.
pub fn json_path(property: &str) -> String {
    format!("$.\"{property}\"")
}

fn properties_as_text(item: &Item) -> Result<String> {
    match serde_json::to_string(&item.props) {
        Ok(text) if text.len() <= MAX_ITEM_BYTES => Ok(text),
        _ => Err(ItemError::TooLarge(format!("an item's properties may take at most {} MiB", MAX_ITEM_BYTES >> 20))),
    }
}

fn unreadable(error: impl Display) -> ItemError {
    ItemError::Database(format!("an item is unreadable: {error}"))
}
