//! One caller's view of the items, inside one SQLite transaction.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use chunkvault_base::extension::NewFile;
use chunkvault_base::memory::Charge;
use chunkvault_wire::json::Shape;
use chunkvault_wire::weight;
use rusqlite::params;

use super::access::Authority;
use super::audit::AuditLine;
use crate::Context;
use crate::database::Db;
use crate::error::{ItemError, Result};
use crate::model::{Item, LINK_COLUMNS, Seq, item_id};

/// What [`Session::read_item`] reads of the item `a`, before its properties and its digest.
pub const BARE_COLUMNS: &str = "a.seq, a.id, a.type, a.created_on, a.modified_on, a.created_by, a.modified_by, a.source, a.related, a.permission, a.root";
/// A longer statement is not kept for its next use, since a prepared one takes many times the memory of its text.
const MAX_CACHED_STATEMENT_BYTES: usize = 10 << 10;
/// So many rows of a query, and an item of this weight, are too little to be worth a charge.
const FREE_ROWS: usize = 1000;
const FREE_ITEM_BYTES: usize = 16 << 10;
/// What a row of a query may take besides its fixed size.
const ROW_BYTES: usize = 48;

/// What follows from a change once it is durable.
#[derive(Default)]
pub struct Effects {
    pub changed_accounts: bool,
    pub removed_files: bool,
    pub audit: Vec<AuditLine>,
}

pub struct Session<'a> {
    pub db: &'a Db,
    pub who: &'a Authority,
    pub context: &'a Context,
    /// Argon2 is too slow for the writer thread, so hashes are made outside and the change is run again.
    pub password_hashes: &'a HashMap<String, String>,
    pub unhashed_passwords: RefCell<Vec<String>>,
    pub created_files: RefCell<Vec<NewFile>>,
    pub effects: RefCell<Effects>,
    pub reply_bytes: Cell<usize>,
    /// Kept by [`Self::a_is_readable`].
    pub read_conditions: [OnceCell<String>; 3],
    /// The memory of the operation that is under way, such as the tree of its reply.
    pub scratch: RefCell<Charge>,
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
            effects: RefCell::default(),
            reply_bytes: Cell::new(0),
            read_conditions: Default::default(),
            scratch: RefCell::new(who.memory.empty()),
        }
    }

    pub fn execute(&self, statement: &str, values: impl rusqlite::Params) -> Result<usize> {
        self.db.execute(statement, values)
    }

    /// Charges the request for memory that the current operation needs, and stops it if its time is up.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        self.db.check()?;
        Ok(self.scratch.borrow_mut().grow(bytes)?)
    }

    /// Passes each row of a query to `visit`.
    pub fn each_row(
        &self,
        query: &str,
        values: impl rusqlite::Params,
        mut visit: impl FnMut(&rusqlite::Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.db.check()?;
        let run = move |statement: &mut rusqlite::Statement<'_>| {
            let mut rows = statement.query(values)?;
            while let Some(row) = rows.next()? {
                visit(row)?;
            }
            Ok(())
        };
        match query.len() > MAX_CACHED_STATEMENT_BYTES {
            true => run(&mut self.db.sql.prepare(query)?),
            false => run(&mut *self.db.sql.prepare_cached(query)?),
        }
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
        let mut list = Vec::new();
        self.each_row(query, values, |row| {
            list.push(read(row)?);
            match list.len() % FREE_ROWS {
                0 => self.reserve(FREE_ROWS * (size_of::<T>() + ROW_BYTES)),
                _ => Ok(()),
            }
        })?;
        Ok(list)
    }

    /// Reads what the next statement will write. A quick change cannot be stopped while it writes, so this is where one
    /// with too much to write turns out to be long.
    pub fn weigh(&self, query: &str, values: impl rusqlite::Params) -> Result<()> {
        if self.db.is_quick() { self.each_row(query, values, |_| Ok(())) } else { Ok(()) }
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
        let query = format!("SELECT {BARE_COLUMNS}, {contents} FROM items a WHERE {condition}");
        let mut item = None;
        self.each_row(&query, values, |row| self.read_item(row).map(|found| item = Some(found)))?;
        Ok(item)
    }

    pub fn read_item(&self, row: &rusqlite::Row<'_>) -> Result<Item> {
        let unreadable = |error: &dyn std::fmt::Display| ItemError::Database(format!("an item is unreadable: {error}"));
        let props = row.get_ref(11)?.as_str().map_err(|error| unreadable(&error))?;
        let weight = weight::of_json(Shape::of(props), props.len());
        let charge = (weight > FREE_ITEM_BYTES).then(|| self.who.memory.charge(weight)).transpose()?;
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
            props: serde_json::from_str(props).map_err(|error| unreadable(&error))?,
            xxh3: row.get::<_, Option<String>>(12)?.and_then(|digest| digest.parse().ok()),
            _charge: charge.map(Arc::new),
        })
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
        self.fetch(&format!("seq = ?2 AND {}", self.a_is_readable(None)), [self.who.actor.seq, seq])
    }

    /// None when the item is absent, hidden, or of another type.
    pub fn find(&self, kind: Option<&str>, id: &str) -> Result<Option<Item>> {
        let condition = format!("id = ?2 AND {}", self.a_is_readable(None));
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

    /// The item properties that have no column, each as `name=target`, in the order of their names.
    pub fn links_as_text(&self, item: &Item) -> Result<Vec<String>> {
        self.column("SELECT name || '=' || target FROM links WHERE item = ?1 ORDER BY name", [item.seq])
    }

    /// All of an item's rows of one relationship, whether or not the caller may read them.
    pub fn rows(&self, item: &Item, relationship: &str) -> Result<Vec<Item>> {
        let seqs =
            self.column("SELECT seq FROM items WHERE source = ?1 AND type = ?2", params![item.seq, relationship])?;
        seqs.into_iter().map(|seq| self.load(seq)).collect()
    }
}
