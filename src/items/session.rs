//! One caller's view of the items, inside one SQLite transaction.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use rusqlite::{OptionalExtension, params};

use super::Context;
use super::access::Authority;
use super::database::Db;
use super::error::{ItemError, Result};
use super::model::{Item, LINK_COLUMNS, Seq, item_id};
use crate::upstream::extension::NewFile;

/// What one reply may hold. A set that has more goes on in the next page.
const MAX_REPLY_BYTES: usize = 16 << 20;
/// Counted for each item besides its properties, for its names and the tree that holds it.
const ITEM_OVERHEAD_BYTES: usize = 400;

pub struct Session<'a> {
    pub db: &'a Db,
    pub who: &'a Authority,
    pub context: &'a Context,
    /// Argon2 is too slow for the writer thread, so hashes are made outside and the change is run again.
    pub password_hashes: &'a HashMap<String, String>,
    pub unhashed_passwords: RefCell<Vec<String>>,
    pub created_files: RefCell<Vec<NewFile>>,
    pub changed_accounts: Cell<bool>,
    pub removed_files: Cell<bool>,
    reply_bytes: Cell<usize>,
}

/// Where an item property points.
pub enum Link {
    Unset,
    Hidden,
    To(Box<Item>),
}

fn deleted_meanwhile() -> ItemError {
    ItemError::NotFound("the item was deleted by this request".into())
}

impl<'a> Session<'a> {
    pub fn new(
        db: &'a Db,
        who: &'a Authority,
        context: &'a Context,
        password_hashes: &'a HashMap<String, String>,
    ) -> Self {
        Self {
            db,
            who,
            context,
            password_hashes,
            unhashed_passwords: RefCell::default(),
            created_files: RefCell::default(),
            changed_accounts: Cell::new(false),
            removed_files: Cell::new(false),
            reply_bytes: Cell::new(0),
        }
    }

    pub fn execute(&self, statement: &str, values: impl rusqlite::Params) -> Result<usize> {
        Ok(self.db.sql.prepare_cached(statement)?.execute(values)?)
    }

    pub fn column<T: rusqlite::types::FromSql>(&self, query: &str, values: impl rusqlite::Params) -> Result<Vec<T>> {
        self.list(query, values, |row| row.get(0))
    }

    /// What `read` makes of each row of a query.
    pub fn list<T>(
        &self,
        query: &str,
        values: impl rusqlite::Params,
        read: impl Fn(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        Ok(self.db.sql.prepare_cached(query)?.query_map(values, read)?.collect::<Result<_, _>>()?)
    }

    /// The answer of a query for one truth value. No row counts as false.
    pub fn holds(&self, query: &str, values: impl rusqlite::Params) -> Result<bool> {
        Ok(self.column::<Option<bool>>(query, values)?.pop().flatten() == Some(true))
    }

    fn fetch(&self, condition: &str, values: impl rusqlite::Params) -> Result<Option<Item>> {
        self.fetch_with("props, xxh3", condition, values)
    }

    /// `contents` gives the item's properties and its digest.
    fn fetch_with(&self, contents: &str, condition: &str, values: impl rusqlite::Params) -> Result<Option<Item>> {
        let query = format!(
            "SELECT seq, id, type, created_on, modified_on, created_by, modified_by, source, related, permission, root, {contents} \
             FROM items a WHERE {condition}"
        );
        let read = |row: &rusqlite::Row<'_>| {
            let unreadable =
                |error| rusqlite::Error::FromSqlConversionFailure(11, rusqlite::types::Type::Text, Box::new(error));
            Ok(Item {
                seq: row.get(0)?,
                id: row.get(1)?,
                kind: row.get(2)?,
                created_on: row.get(3)?,
                modified_on: row.get(4)?,
                created_by: row.get(5)?,
                modified_by: row.get(6)?,
                source: row.get(7)?,
                related: row.get(8)?,
                permission: row.get(9)?,
                root: row.get(10)?,
                props: serde_json::from_str(row.get_ref(11)?.as_str()?).map_err(unreadable)?,
                xxh3: row.get_ref(12)?.as_str_or_null()?.and_then(|digest| digest.parse().ok()),
            })
        };
        Ok(self.db.sql.prepare_cached(&query)?.query_row(values, read).optional()?)
    }

    /// Whether or not the caller may read it.
    pub fn load(&self, seq: Seq) -> Result<Item> {
        self.fetch("seq = ?1", [seq])?.ok_or_else(deleted_meanwhile)
    }

    /// As [`Self::load`], but without its properties, which may be large.
    pub fn load_bare(&self, seq: Seq) -> Result<Item> {
        self.fetch_with("'{}', NULL", "seq = ?1", [seq])?.ok_or_else(deleted_meanwhile)
    }

    /// Whether or not the caller may read it.
    pub fn load_by_id(&self, id: &str) -> Result<Option<Item>> {
        self.fetch("id = ?1", [id])
    }

    pub fn readable(&self, seq: Seq) -> Result<Option<Item>> {
        self.fetch(&format!("seq = ?2 AND {}", self.is_readable("a", None)), [self.who.actor.seq, seq])
    }

    /// None when the item is absent, hidden, or of another type.
    pub fn find(&self, kind: Option<&str>, id: &str) -> Result<Option<Item>> {
        let condition = format!("id = ?2 AND {}", self.is_readable("a", None));
        let item = self.fetch(&condition, params![self.who.actor.seq, item_id(id)?])?;
        Ok(item.filter(|item| kind.is_none_or(|kind| item.is(kind))))
    }

    pub fn get(&self, kind: Option<&str>, id: &str) -> Result<Item> {
        self.find(kind, id)?.ok_or_else(|| ItemError::NotFound(format!("there is no {} {id}", kind.unwrap_or("item"))))
    }

    pub fn link_seq(&self, item: &Item, name: &str) -> Result<Option<Seq>> {
        match LINK_COLUMNS.iter().position(|(property, _)| *property == name) {
            Some(index) => Ok(item.columns()[index]),
            None => Ok(self.stored_link(item.seq, name)?.map(|link| link.target)),
        }
    }

    pub fn link(&self, item: &Item, name: &str) -> Result<Link> {
        let Some(seq) = self.link_seq(item, name)? else { return Ok(Link::Unset) };
        Ok(match self.readable(seq)? {
            Some(target) => Link::To(Box::new(target)),
            // Only a deleted user leaves a link behind.
            None if self.id_of(Some(seq))?.is_none() => Link::Unset,
            None => Link::Hidden,
        })
    }

    pub fn link_names(&self, item: &Item) -> Result<Vec<String>> {
        let columns = LINK_COLUMNS.iter().zip(item.columns()).filter(|(_, seq)| seq.is_some());
        let others = self.column("SELECT name FROM links WHERE item = ?1", [item.seq])?;
        Ok(columns.map(|((name, _), _)| name.to_string()).chain(others).collect())
    }

    /// All of an item's rows of one relationship, whether or not the caller may read them.
    pub fn rows(&self, item: &Item, relationship: &str) -> Result<Vec<Item>> {
        let seqs =
            self.column("SELECT seq FROM items WHERE source = ?1 AND type = ?2", params![item.seq, relationship])?;
        seqs.into_iter().map(|seq| self.load(seq)).collect()
    }

    /// Counts an item against the size of the reply.
    pub fn charge(&self, item: &Item) -> Result<()> {
        let size = |value: &serde_json::Value| value.as_str().map_or_else(|| value.to_string().len(), str::len);
        let bytes: usize = item.props.iter().map(|(name, value)| name.len() + size(value)).sum();
        self.charge_bytes(bytes + ITEM_OVERHEAD_BYTES)
    }

    pub fn charge_bytes(&self, bytes: usize) -> Result<()> {
        self.reply_bytes.set(self.reply_bytes.get() + bytes);
        match self.reply_bytes.get() > MAX_REPLY_BYTES {
            true => Err(ItemError::TooLarge(format!(
                "the reply would pass {} MiB; ask for less, or for return=minimal",
                MAX_REPLY_BYTES >> 20
            ))),
            false => Ok(()),
        }
    }

    /// Whether a page should end here, to leave room for the item that would follow.
    pub fn reply_is_long(&self) -> bool {
        self.reply_bytes.get() > MAX_REPLY_BYTES / 4
    }
}
