//! One job's hold on the database, and the few ways in which its methods run their statements.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use chunkvault_base::memory::{Budget, Charge};

use super::connection::Connection;
use super::dialect::Dialect;
use super::meter::{TIME_FOR_A_FILE, TimeBudget, time_for_an_entry};
use super::postgres::News;
use super::value::{FromColumn, Row, Values, Visit};
use super::visibility::{self, Reader, TypeClass};
use crate::error::Result;
use crate::item::declaration::Declaration;
use crate::item::{Item, Seq};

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

/// How far new Files can change what a query finds. On PostgreSQL a change holds those back for as long as it can.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NewFiles {
    MayChangeIt,
    /// It looks up one item by its key. If it finds that, it is no new File.
    MayBeFound,
    CannotChangeIt,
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
    /// For the queries that run now.
    new_files: Cell<NewFiles>,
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
            new_files: Cell::new(NewFiles::MayChangeIt),
            scratch: RefCell::new(requester.memory.empty()),
            written_rows: Cell::new(0),
        }
    }

    /// Fails once the job has to stop. Every loop over a caller's input must come by here.
    pub fn check(&self) -> Result<()> {
        self.connection.watch().check()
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
        self.connection.watch().guarantee(TIME_FOR_A_FILE);
    }

    /// Does the same for a change to a file or a folder at a path. It has to come before the entry's item is stored.
    pub fn note_new_entry(&self) -> Result<()> {
        self.connection.watch().guarantee(time_for_an_entry(self.dialect()));
        match self.connection.postgres() {
            Some(postgres) => postgres.begin_changing_folders(),
            None => Ok(()),
        }
    }

    /// Has the other nodes forget who their callers were, or which Files those have been shown, once this change is durable.
    pub fn tell_other_nodes(&self, news: News) {
        if let Some(postgres) = self.connection.postgres() {
            postgres.announce(news);
        }
    }

    /// Returns the dialect in which statements have to be written.
    pub(super) fn dialect(&self) -> Dialect {
        self.connection.dialect()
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
        self.count_written(self.connection.execute(statement, values)?);
        Ok(())
    }

    /// Runs a statement that inserts at most one row. Returns that row's number, which is in the column `key`, or none
    /// if nothing was inserted.
    pub(super) fn insert(&self, statement: &str, key: &str, values: Values<'_>) -> Result<Option<i64>> {
        let number = self.connection.insert(statement, key, values)?;
        self.count_written(number.is_some().into());
        Ok(number)
    }

    /// Adds to the [`Self::written_rows`].
    pub(super) fn count_written(&self, rows: usize) {
        self.written_rows.update(|total| total + rows);
    }

    /// Returns the row number for an item that is about to be inserted. SQLite takes a null, and chooses one itself.
    pub(super) fn next_seq(&self) -> Result<Option<Seq>> {
        self.connection.postgres().map(|postgres| postgres.next_seq()).transpose()
    }

    /// Runs queries of which this much is known, so that PostgreSQL need not be asked them again and again.
    pub(super) fn knowing<T>(&self, new_files: NewFiles, queries: impl FnOnce() -> T) -> T {
        let before = self.new_files.replace(new_files);
        let outcome = queries();
        self.new_files.set(before);
        outcome
    }

    /// If this change is holding a new item back, returns what `read` makes of it and of its rows. It has no links.
    pub(super) fn held_back<T>(&self, seq: Seq, read: impl FnOnce(&Item, &[&Item]) -> T) -> Option<T> {
        self.connection.postgres()?.read_held_back(seq, read)
    }

    /// Passes each row of a query to `visit`.
    pub(super) fn each_row(&self, query: &str, values: Values<'_>, visit: Visit<'_>) -> Result<()> {
        let new_files = self.new_files.get();
        if let Some(postgres) = self.connection.postgres()
            && new_files != NewFiles::MayChangeIt
        {
            self.check()?;
            return postgres.look_up(query, values, new_files == NewFiles::MayBeFound, visit);
        }
        self.connection.each_row(query, values, visit)
    }

    /// Returns what `read` makes of each row of a query, and charges the request for a long list.
    pub(super) fn list<T>(&self, query: &str, values: Values<'_>, read: fn(&Row<'_>) -> Result<T>) -> Result<Vec<T>> {
        let mut list = Vec::new();
        self.each_row(query, values, &mut |row| {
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
    pub(super) fn column<T: FromColumn>(&self, query: &str, values: Values<'_>) -> Result<Vec<T>> {
        self.list(query, values, |row| row.get(0))
    }

    /// Returns the first column of a query that has at most one row.
    pub(super) fn value<T: FromColumn>(&self, query: &str, values: Values<'_>) -> Result<Option<T>> {
        Ok(self.column(query, values)?.pop())
    }

    /// Whether a query finds any row.
    pub(super) fn has_rows(&self, query: &str, values: Values<'_>) -> Result<bool> {
        Ok(self.row(query, values, |_| Ok(()))?.is_some())
    }

    /// Runs a query that reads what the next statement will write, if the job is a quick one.
    ///
    /// SQLite cannot stop a quick change while it writes, so this is where one with too much to write turns out to be
    /// long.
    pub(super) fn rehearse(&self, query: &str, values: Values<'_>) -> Result<()> {
        if self.dialect() == Dialect::Sqlite && self.connection.watch().is_quick() {
            self.connection.each_row(query, values, &mut |_| Ok(()))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use chunkvault_base::memory::MemoryPool;

    use super::*;
    use crate::database::connection::Engine;
    use crate::database::meter::Pace;
    use crate::database::sqlite::SqliteConnection;
    use crate::database::visibility::Role;
    use crate::database::writer_queue::WriterQueue;
    use crate::error::ItemError;

    /// Runs a long change for which another user has waited too long. It reports a wait that counts as 1 s of CPU time.
    fn change_while_a_user_waits(entries: usize) -> Result<()> {
        let sqlite = SqliteConnection::open(":memory:".as_ref(), 0).unwrap();
        let connection = Connection::new(Engine::Sqlite(sqlite), Duration::MAX);
        let requester = Requester {
            reader: Reader { user: 1, role: Role::User, unattached_files_are_private: false },
            language: "en".into(),
            memory: MemoryPool::unlimited().budget(),
            time: TimeBudget::new(Duration::MAX),
            body_bytes: 0,
            is_upkeep: false,
        };
        let queue = Arc::new(WriterQueue::new(Duration::ZERO));
        let _other_user = queue.quick.join(2);

        connection.metered(Pace::LongWrite { user: 1, queue }, &requester.time, || {
            let transaction = Transaction::new(&connection, &requester);
            for _ in 0..entries {
                transaction.note_new_entry()?;
            }
            connection.watch().note_wait(Duration::from_secs(10));
            // The meter does not look again at once.
            std::thread::sleep(Duration::from_millis(2));
            transaction.check()
        })
    }

    #[test]
    fn each_new_entry_gives_its_change_more_time() {
        change_while_a_user_waits(5000).unwrap();
        let stopped = change_while_a_user_waits(2000);
        assert!(matches!(stopped, Err(ItemError::Busy(_))), "{stopped:?}");
    }
}
