//! One job's hold on the database, and the few ways in which its methods run their statements.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use chunkvault_base::memory::{Budget, Charge};
use rusqlite::Row;
use rusqlite::types::FromSql;

use super::connection::{Connection, Values};
use super::meter::TimeBudget;
use super::visibility::{self, Reader, TypeClass};
use crate::error::Result;
use crate::item::declaration::Declaration;

/// The rows of a query are charged for in lots of this many. Fewer are too little to be worth a charge.
const ROWS_IN_A_CHARGE: usize = 1000;
/// What a row of a query may take besides its fixed size.
const ROW_OVERHEAD_BYTES: usize = 48;

/// For whom a job runs, and what it may spend.
#[derive(Clone)]
pub struct Requester {
    pub reader: Reader,
    /// The language in which conditions and orders see a multilingual property.
    pub language: String,
    pub memory: Budget,
    pub time: TimeBudget,
    /// The size of the request, by which a long job may be recognised before it runs.
    pub body_bytes: usize,
    /// Whether its changes wait for as long as it takes. Otherwise they make another user's long change give way.
    pub is_upkeep: bool,
}

/// The database as one job sees it: one snapshot, with the job's own changes.
///
/// Most of its methods are in `tables` and `query`. Any of them fails once the job has to stop.
pub struct Transaction<'a> {
    pub(super) connection: &'a Connection,
    pub(super) reader: Reader,
    pub(super) language: &'a str,
    pub(super) memory: &'a Budget,
    /// The declarations that the job has read, by the names of their types.
    pub(super) declarations: RefCell<Vec<(String, Rc<Declaration>)>>,
    /// The answer of `has_links_under_standard_names`, until a link is set.
    pub(super) has_standard_links: Cell<Option<bool>>,
    scratch: RefCell<Charge>,
    written_rows: Cell<usize>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(connection: &'a Connection, requester: &'a Requester) -> Self {
        Self {
            connection,
            reader: requester.reader,
            language: &requester.language,
            memory: &requester.memory,
            declarations: RefCell::default(),
            has_standard_links: Cell::new(None),
            scratch: RefCell::new(requester.memory.empty()),
            written_rows: Cell::new(0),
        }
    }

    /// Fails once the job has to stop. Every loop over a caller's input must come by here.
    pub fn check(&self) -> Result<()> {
        self.connection.check()
    }

    /// Charges the request for memory that the current operation needs, and stops it if its time is up.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        self.check()?;
        self.scratch.borrow_mut().grow(bytes)?;
        Ok(())
    }

    /// Returns the charge that [`Self::reserve`] adds to, so that an operation can give its memory back when it ends.
    pub fn scratch(&self) -> &RefCell<Charge> {
        &self.scratch
    }

    /// Gives the job the time that one more new File takes, for which it need not give way to other users.
    pub fn note_new_file(&self) {
        self.connection.note_new_file();
    }

    /// Does the same for a change to a file or a folder at a path, which takes as long as two new Files.
    pub fn note_new_entry(&self) {
        self.note_new_file();
        self.note_new_file();
    }

    /// Returns the condition that the reader may read the item `a`.
    pub(super) fn read_condition(&self, class: TypeClass) -> &str {
        visibility::read_condition(&self.reader, class)
    }

    /// Returns how many rows the job has inserted, changed or deleted.
    pub fn written_rows(&self) -> usize {
        self.written_rows.get()
    }

    /// Runs a statement that writes.
    pub(super) fn execute(&self, statement: &str, values: Values<'_>) -> Result<()> {
        self.write_rows(statement, values)?;
        Ok(())
    }

    /// Does the same, and returns how many rows it has written.
    fn write_rows(&self, statement: &str, values: Values<'_>) -> Result<usize> {
        let count = self.connection.execute(statement, values)?;
        self.written_rows.update(|total| total + count);
        Ok(count)
    }

    /// Runs a statement that inserts at most one row. Returns that row's number, or none if nothing was inserted.
    pub(super) fn insert(&self, statement: &str, values: Values<'_>) -> Result<Option<i64>> {
        if self.write_rows(statement, values)? == 0 {
            return Ok(None);
        }
        Ok(Some(self.last_inserted_row()))
    }

    /// Returns the number of the row that was inserted last.
    pub(super) fn last_inserted_row(&self) -> i64 {
        self.connection.sqlite.last_insert_rowid()
    }

    /// Returns what `read` makes of each row of a query, and charges the request for a long list.
    pub(super) fn list<T>(&self, query: &str, values: Values<'_>, read: fn(&Row<'_>) -> Result<T>) -> Result<Vec<T>> {
        let mut list = Vec::new();
        self.connection.each_row(query, values, &mut |row| {
            list.push(read(row)?);
            if list.len() % ROWS_IN_A_CHARGE == 0 {
                self.reserve(ROWS_IN_A_CHARGE * (size_of::<T>() + ROW_OVERHEAD_BYTES))?;
            }
            Ok(())
        })?;
        Ok(list)
    }

    /// Returns what `read` makes of the row of a query that has at most one.
    pub(super) fn row<T>(&self, query: &str, values: Values<'_>, read: fn(&Row<'_>) -> Result<T>) -> Result<Option<T>> {
        Ok(self.list(query, values, read)?.pop())
    }

    /// Returns the first column of a query.
    pub(super) fn column<T: FromSql>(&self, query: &str, values: Values<'_>) -> Result<Vec<T>> {
        self.list(query, values, |row| Ok(row.get(0)?))
    }

    /// Returns the first column of a query that has at most one row.
    pub(super) fn value<T: FromSql>(&self, query: &str, values: Values<'_>) -> Result<Option<T>> {
        Ok(self.column(query, values)?.pop())
    }

    /// Whether a query for a number finds any row.
    pub(super) fn has_rows(&self, query: &str, values: Values<'_>) -> Result<bool> {
        Ok(self.value::<i64>(query, values)?.is_some())
    }

    /// Runs a query that reads what the next statement will write, if the job is a quick one.
    ///
    /// A quick change cannot be stopped while it writes, so this is where one with too much to
    /// write turns out to be long.
    pub(super) fn rehearse(&self, query: &str, values: Values<'_>) -> Result<()> {
        if self.connection.is_quick() {
            self.connection.each_row(query, values, &mut |_| Ok(()))?;
        }
        Ok(())
    }
}
