//! Loading and storing one item at a time.

use std::fmt::Display;
use std::sync::Arc;

use chunkvault_wire::json::Shape;
use chunkvault_wire::weight;

use super::generations::OLD_SUFFIX;
use crate::database::dialect::Dialect;
use crate::database::postgres::fields::fields_of;
use crate::database::transaction::{NewFiles, Transaction};
use crate::database::value::{Row, Value, Values, as_parameters, params};
use crate::database::visibility::TypeClass;
use crate::error::{ItemError, Result};
use crate::item::names::{FILE, LOCATED};
use crate::item::standard::SORT_ORDER_STEP;
use crate::item::{Item, MAX_ITEM_BYTES, Seq};

/// The columns of the item `a` that [`Transaction::read_item`] expects first. Its properties and its digest follow.
pub const BARE_COLUMNS: &str = "a.seq, a.id, a.type, a.created_on, a.modified_on, a.created_by, a.modified_by, \
                                a.source, a.related, a.permission, a.root, a.generation, a.config";
/// The columns that a new item is stored with. Those of its properties follow.
const NEW_COLUMNS: &str = "seq, id, type, created_on, modified_on, created_by, modified_by, source, related, \
                           permission, root, generation, config, held, xxh3";
/// The columns with an item's properties and its digest.
const CONTENTS: &str = "props, xxh3";
/// What stands in for [`CONTENTS`] where they are not wanted.
const NO_CONTENTS: &str = "'{}', NULL";
/// An item with longer properties is not held back, since nothing is charged for that copy of it.
const MAX_HELD_BACK_BYTES: usize = 2 << 10;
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
        if let Some(item) = self.held_back(seq, |item, _| item.clone()) {
            return Ok(Some(item));
        }
        self.item_where(CONTENTS, "seq = ?1", params![seq])
    }

    /// Loads an item without its properties, which may be large, and without its digest.
    pub fn bare_item(&self, seq: Seq) -> Result<Option<Item>> {
        if let Some(item) = self.held_back(seq, |item, _| item.clone()) {
            return Ok(Some(Item { props: Default::default(), xxh3: None, ..item }));
        }
        self.item_where(NO_CONTENTS, "seq = ?1", params![seq])
    }

    /// Loads an item by its id.
    pub fn item_by_id(&self, id: &str) -> Result<Option<Item>> {
        self.item_where(CONTENTS, "id = ?1", params![id])
    }

    /// Loads an item by its row number, if the reader may read it.
    pub fn readable_item(&self, seq: Seq) -> Result<Option<Item>> {
        let file = self.held_back(seq, |item, _| item.source.unwrap_or(seq));
        if file.is_some_and(|file| self.rows_of_own_new_file(file).is_some()) {
            return self.item(seq);
        }
        let condition = format!("seq = ?2 AND {}", self.read_condition(TypeClass::Unknown));
        self.item_where(CONTENTS, &condition, params![self.reader.user, seq])
    }

    /// Returns the Located rows of a File that is being held back, if the reader has created it and it has no Permission.
    /// By the rules of `visibility` they may then read it and those rows, whatever else is stored.
    pub(in crate::database) fn rows_of_own_new_file(&self, file: Seq) -> Option<Vec<Seq>> {
        self.held_back(file, |file, rows| {
            let is_own = file.is(FILE) && file.created_by == Some(self.reader.user) && file.permission.is_none();
            is_own.then(|| rows.iter().map(|row| row.seq).collect())
        })?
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
        let Some(seq) = target else { return Ok(None) };
        if let Some(id) = self.held_back(seq, |item, _| item.id.clone()) {
            return Ok(Some(id));
        }
        self.knowing(NewFiles::MayBeFound, || self.value("SELECT id FROM items WHERE seq = ?1", params![seq]))
    }

    /// Whether there is an item with this row number.
    pub fn exists(&self, seq: Seq) -> Result<bool> {
        Ok(self.id_of(Some(seq))?.is_some())
    }

    /// Returns the row numbers of an item's rows of one relationship.
    pub fn relationship_rows(&self, source: Seq, relationship: &str) -> Result<Vec<Seq>> {
        self.column("SELECT seq FROM items WHERE source = ?1 AND type = ?2 ORDER BY seq", params![source, relationship])
    }

    /// Returns up to `limit` of the types of which there is an item, in the order of their names. It leaps through the
    /// index from one to the next.
    pub fn stored_types(&self, limit: u32) -> Result<Vec<String>> {
        let query = "WITH RECURSIVE types (name) AS (SELECT (SELECT type FROM items ORDER BY type LIMIT 1) UNION ALL \
                     SELECT (SELECT type FROM items WHERE type > types.name ORDER BY type LIMIT 1) \
                     FROM types WHERE name IS NOT NULL) \
                     SELECT name FROM types WHERE name NOT LIKE '%' || ?1 LIMIT ?2";
        self.knowing(NewFiles::MayChangeIt, || self.column(query, params![OLD_SUFFIX, limit]))
    }

    /// Returns the types of an item's rows.
    pub fn relationship_names(&self, source: Seq) -> Result<Vec<String>> {
        let query =
            "SELECT min(type) FROM items INDEXED BY items_by_source WHERE source = ?1 GROUP BY type ORDER BY type";
        self.column(query, params![source])
    }

    /// Returns the highest `sort_order` among an item's newest rows of one relationship. An item may have any number of
    /// rows, and a look at all of them would make each new one cost more than the last.
    pub fn recent_sort_order(&self, source: Seq, relationship: &str) -> Result<Option<f64>> {
        let query = "SELECT CAST(max(place) AS DOUBLE PRECISION) FROM \
                     (SELECT IFNULL(as_number(props ->> '$.sort_order'), ?3) AS place \
                     FROM items INDEXED BY items_by_source WHERE source = ?1 AND type = ?2 \
                     ORDER BY seq DESC LIMIT 16) recent";
        Ok(self.value(query, params![source, relationship, SORT_ORDER_STEP])?.flatten())
    }

    /// Stores a new item, and returns its row number. Returns none if its id is taken.
    pub fn insert_item(&self, item: &Item, attachment: Attachment) -> Result<Option<Seq>> {
        let Item { id, kind, created_on, created_by, source, related, permission, root, generation, config, .. } = item;
        let seq = self.next_seq()?;
        let held = attachment == Attachment::OnceAttached;
        let xxh3 = item.xxh3.map(|digest| digest.to_string());
        let others = params![
            seq, id, kind, created_on, created_on, created_by, created_by, source, related, permission, root,
            generation, config, held, xxh3
        ];
        let properties = self.stored_properties(item)?;
        let values = [others, &as_parameters(&properties)].concat();

        let columns = format!("{NEW_COLUMNS}, {}", self.dialect().property_columns());
        if let Some((postgres, seq)) = self.connection.postgres().zip(seq)
            && self.is_worth_holding_back(item, &properties)
            && postgres.hold_back(Item { seq, ..item.clone() }, &columns, &values)
        {
            self.count_written(1);
            return Ok(Some(seq));
        }

        let statement = format!(
            "INSERT INTO items ({columns}) \
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, {}) ON CONFLICT (id) DO NOTHING",
            self.property_parameters(others.len())
        );
        self.insert(&statement, "seq", &values)
    }

    /// Whether an item is a small new File, or the Located row of one that is being held back.
    fn is_worth_holding_back(&self, item: &Item, properties: &[Value<'_>]) -> bool {
        let is_of_new_file = match item.source {
            None => item.is(FILE),
            Some(file) => item.is(LOCATED) && self.held_back(file, |_, _| ()).is_some(),
        };
        is_of_new_file && properties.iter().all(|stored| stored.bytes() <= MAX_HELD_BACK_BYTES)
    }

    /// Stores an edited item's plain properties and its Permission, and who has changed it when.
    pub fn update_item(&self, item: &Item) -> Result<()> {
        let others = params![item.seq, item.modified_on, item.modified_by, item.permission];
        let statement = format!(
            "UPDATE items SET (modified_on, modified_by, permission, {}) = (?2, ?3, ?4, {}) WHERE seq = ?1",
            self.dialect().property_columns(),
            self.property_parameters(others.len())
        );
        self.execute(&statement, &[others, &as_parameters(&self.stored_properties(item)?)].concat())
    }

    /// Returns the values for the columns that hold an item's plain properties.
    fn stored_properties(&self, item: &Item) -> Result<Vec<Value<'static>>> {
        let mut values = vec![Value::Text(properties_as_text(item)?.into())];
        if self.dialect() == Dialect::Postgres {
            values.push(Value::Text(fields_of(&item.kind, &item.props).into()));
        }
        Ok(values)
    }

    /// Returns the placeholders for those values, if they follow so many others.
    fn property_parameters(&self, others: usize) -> String {
        let props = format!("?{}", others + 1);
        match self.dialect() {
            Dialect::Sqlite => props,
            Dialect::Postgres => format!("{props}, CAST(?{} AS JSONB)", others + 2),
        }
    }

    /// Loads the item that a condition on its key finds.
    fn item_where(&self, contents: &str, condition: &str, values: Values<'_>) -> Result<Option<Item>> {
        Ok(self.knowing(NewFiles::MayBeFound, || self.load_where(contents, condition, values))?.pop())
    }

    /// Loads all the items that meet a condition on `a`.
    pub(super) fn items_where(&self, condition: &str, values: Values<'_>) -> Result<Vec<Item>> {
        self.load_where(CONTENTS, condition, values)
    }

    fn load_where(&self, contents: &str, condition: &str, values: Values<'_>) -> Result<Vec<Item>> {
        let query = format!("SELECT {BARE_COLUMNS}, {contents} FROM items a WHERE {condition}");
        let mut items = Vec::with_capacity(1);
        self.each_row(&query, values, &mut |row| {
            items.push(self.read_item(row)?);
            Ok(())
        })?;
        Ok(items)
    }

    /// Makes an item of a row that has [`BARE_COLUMNS`], the properties and the digest. Large properties are charged
    /// for before they are parsed.
    pub(in crate::database) fn read_item(&self, row: &Row<'_>) -> Result<Item> {
        let props = &*row.text(13)?;
        let parsed_bytes = weight::of_json(Shape::of(props), props.len());
        let mut charge = None;
        if parsed_bytes > FREE_ITEM_BYTES {
            charge = Some(Arc::new(self.memory.charge(parsed_bytes)?));
        }

        let xxh3: Option<String> = row.get(14)?;
        let stored_type = row.text(2)?;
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

fn properties_as_text(item: &Item) -> Result<String> {
    match serde_json::to_string(&item.props) {
        Ok(text) if text.len() <= MAX_ITEM_BYTES => Ok(text),
        _ => Err(ItemError::TooLarge(format!("an item's properties may take at most {} MiB", MAX_ITEM_BYTES >> 20))),
    }
}

fn unreadable(error: impl Display) -> ItemError {
    ItemError::Database(format!("an item is unreadable: {error}"))
}
