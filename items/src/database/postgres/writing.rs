//! A transaction that writes: its row numbers, its changes, and its commit.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::connection::{PostgresConnection, Request};
use super::held_back::{HeldBack, HeldItem, insert_rows};
use crate::database::Holder;
use crate::database::value::{Columns, Row, Value, Values, Visit, owned, params};
use crate::error::{ItemError, Result};
use crate::item::{Item, Seq};

/// How many row numbers a transaction takes at a time, which is the step of the sequence `item_blocks`. It takes them after
/// its snapshot, so an item has a higher number than all that its change has seen.
pub const BLOCK_SIZE: i64 = 16_384;
/// The class of the advisory locks that the transactions hold which change folders. It is "cvfo" in ASCII.
pub const FOLDER_LOCKS: i64 = 0x6376_666F;
/// How many parts a total has at most.
const PARTS: i64 = 64;
/// How long the server is asked about a commit whose answer was lost.
const ASKING_TIME: Duration = Duration::from_secs(3);
const PAUSE_BETWEEN_QUESTIONS: Duration = Duration::from_millis(100);
/// A change with more new items than this sends them, so that it neither keeps nor searches a long list.
const MAX_HELD_ITEMS_OF_A_CHANGE: usize = 200;
const MAX_REMEMBERED_LOOKUPS: usize = 64;
const MAX_REMEMBERED_BYTES: usize = 16 << 10;

/// What the other nodes have to forget because of a change.
#[derive(Debug, Clone, Copy, Default)]
pub struct News {
    /// Who their callers were.
    pub accounts: bool,
    /// Which Files their callers have been shown.
    pub alterations: bool,
}

/// Whether the running change can be undone by itself.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Savepoint {
    #[default]
    NotNeeded,
    /// It is set before the change sends its first write.
    Wanted,
    Set,
}

/// What a connection knows of its writes.
pub struct Writing {
    /// Which row of each total it writes. It takes another after a conflict, in case another node has the same.
    part: i64,
    /// Whether the last transaction has failed on a key that was taken. The next then sends each item by itself, and so
    /// learns whose id that is.
    has_met_taken_key: bool,
    open: Option<Open>,
}

/// The state of an open transaction.
#[derive(Default)]
struct Open {
    /// What is left of its block.
    row_numbers: Range<Seq>,
    may_hold_back: bool,
    holds_folder_lock: bool,
    news: News,
    savepoint: Savepoint,
    of_earlier_changes: HeldBack,
    of_this_change: HeldBack,
    /// The rows of some lookups, by their statements and values, until anything but new Files is written.
    remembered: HashMap<String, Vec<Vec<Value<'static>>>>,
}

impl Default for Writing {
    fn default() -> Self {
        Self { part: rand::random_range(0..PARTS), has_met_taken_key: false, open: None }
    }
}

impl Writing {
    /// Whether a transaction that writes is open.
    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Forgets the open transaction.
    pub fn close(&mut self) {
        self.open = None;
    }

    /// Prepares the next transaction for what has ended this one.
    pub fn learn_from(&mut self, failure: &ItemError) {
        match failure {
            ItemError::Contended => self.part = rand::random_range(0..PARTS),
            ItemError::KeyTaken(_) => self.has_met_taken_key = true,
            _ => {}
        }
    }
}

/// Beginning and ending.
impl PostgresConnection {
    /// Begins a transaction that writes. If it `excludes_others`, it first waits for all of those, and so meets no conflict.
    pub fn begin_writing(&self, excludes_others: bool) -> Result<()> {
        self.queue("BEGIN ISOLATION LEVEL SERIALIZABLE");
        // This takes no snapshot, so the transaction sees all that it has waited for.
        self.queue(if excludes_others { "LOCK turns IN EXCLUSIVE MODE" } else { "LOCK turns IN ROW EXCLUSIVE MODE" });
        let row_numbers = self.take_block()?;

        let mut writing = self.writing.borrow_mut();
        let may_hold_back = !std::mem::take(&mut writing.has_met_taken_key) && !excludes_others;
        writing.open = Some(Open { row_numbers, may_hold_back, ..Open::default() });
        Ok(())
    }

    /// Begins one change of the transaction.
    pub fn begin_change(&self, is_alone: bool) -> Result<()> {
        self.in_transaction(|open| open.savepoint = if is_alone { Savepoint::NotNeeded } else { Savepoint::Wanted });
        Ok(())
    }

    /// Ends that change, and undoes it unless it is kept.
    pub fn end_change(&self, is_kept: bool) -> Result<()> {
        self.in_transaction(|open| {
            let held_back = std::mem::take(&mut open.of_this_change);
            let has_savepoint = std::mem::take(&mut open.savepoint) == Savepoint::Set;
            if is_kept {
                open.of_earlier_changes.append(held_back);
            } else if has_savepoint {
                self.queue("ROLLBACK TO change");
                open.remembered.clear();
                // If this change has taken it, the rollback gives it up.
                open.holds_folder_lock = false;
            }
            if has_savepoint {
                self.queue("RELEASE change");
            }
        });
        Ok(())
    }

    /// Commits the transaction. If the answer is lost, it asks the server what has become of it.
    pub fn commit(&self) -> Result<()> {
        self.release_held_back();
        let part = self.writing.borrow().part;
        let news = self.in_transaction(|open| open.news).unwrap_or_default();
        if news.accounts || news.alterations {
            let statement = "INSERT INTO news VALUES (?1, CASE WHEN ?3 THEN ?2 ELSE 0 END, ?2) ON CONFLICT (part) \
                             DO UPDATE SET accounts = CASE WHEN ?3 THEN ?2 ELSE news.accounts END, alterations = ?2";
            self.queue_request(Request::new(statement, params![part, rand::random::<i64>(), news.accounts]));
        }
        let mark: i64 = rand::random();
        let statement = "INSERT INTO last_commits VALUES (?1, ?2) ON CONFLICT (part) DO UPDATE SET mark = ?2";
        self.queue_request(Request::new(statement, params![part, mark]));

        match self.send(Request::new("COMMIT", &[]), &mut |_| Ok(())) {
            Ok(_) => {}
            Err(
                refusal @ (ItemError::Contended | ItemError::KeyTaken(_) | ItemError::Busy(_) | ItemError::DiskFull),
            ) => return Err(refusal),
            Err(other) if !self.has_landed(part, mark) => return Err(ItemError::Uncertain(other.cause())),
            Err(error) => tracing::warn!(cause = error.cause(), "an answer was lost, but the commit has landed"),
        }
        self.forget_transaction();
        Ok(())
    }

    /// Whether the server shows the transaction with this mark as committed. A no proves nothing: the commit may still be
    /// on its way, or the server may be a replica that lags.
    fn has_landed(&self, part: i64, mark: i64) -> bool {
        _ = self.roll_back();
        // A write waits for a commit that is under way, and then for a synchronous replica, as the commit would have.
        let question = "UPDATE last_commits SET mark = mark WHERE part = $1 RETURNING mark";
        let deadline = Instant::now() + ASKING_TIME;
        while Instant::now() < deadline {
            let answer = self.server.wait_for(self.server.ask(question, &[part]));
            if answer.is_ok_and(|row| row.is_some_and(|row| row.try_get(0).ok() == Some(mark))) {
                return true;
            }
            std::thread::sleep(PAUSE_BETWEEN_QUESTIONS);
        }
        false
    }

    /// Runs `work` on the open transaction, unless there is none that writes.
    fn in_transaction<T>(&self, work: impl FnOnce(&mut Open) -> T) -> Option<T> {
        self.writing.borrow_mut().open.as_mut().map(work)
    }
}

/// What a change does.
impl PostgresConnection {
    /// Returns the row number for a new item.
    pub fn next_seq(&self) -> Result<Seq> {
        if let Some(seq) = self.in_transaction(|open| open.row_numbers.next()).flatten() {
            return Ok(seq);
        }
        let block = self.take_block()?;
        self.in_transaction(|open| open.row_numbers = block.start + 1..block.end);
        Ok(block.start)
    }

    fn take_block(&self) -> Result<Range<Seq>> {
        let start = self.number("SELECT nextval('item_blocks')", &[])?.unwrap_or_default();
        Ok(start..start + BLOCK_SIZE)
    }

    /// Makes the transaction one that [`Self::await_changes_of_folders`] waits for. No two of them share a lock.
    pub fn begin_changing_folders(&self) -> Result<()> {
        if self.in_transaction(|open| open.holds_folder_lock) == Some(true) {
            return Ok(());
        }
        let lock = "SELECT pg_advisory_xact_lock(CAST(?1 AS INTEGER), CAST(?2 AS INTEGER))";
        self.queue_request(Request::new(lock, params![FOLDER_LOCKS, rand::random_range(0..i64::from(i32::MAX))]));
        let block = self.take_block()?;
        self.in_transaction(|open| {
            open.row_numbers = block;
            open.holds_folder_lock = true;
        });
        Ok(())
    }

    /// Has the commit tell the other nodes.
    pub fn announce(&self, news: News) {
        self.in_transaction(|open| {
            open.news.accounts |= news.accounts;
            open.news.alterations |= news.alterations;
        });
    }

    /// Adds to a total.
    pub fn add_to_total(&self, kind: Holder, holder: Seq, files: i64, bytes: i64) {
        self.in_transaction(|open| open.of_this_change.add_to_total(kind, holder, files, bytes));
    }

    /// Holds a new item back, if that is possible. Its id is taken to be free. If it is not, the transaction fails and runs
    /// again.
    pub fn hold_back(&self, item: Item, columns: &str, values: Values<'_>) -> bool {
        let held_items = self.in_transaction(|open| open.may_hold_back.then_some(open.of_this_change.items.len()));
        let Some(held_items) = held_items.flatten() else { return false };
        if held_items >= MAX_HELD_ITEMS_OF_A_CHANGE && item.source.is_none() {
            self.release_held_back();
        }
        let held = HeldItem { item, columns: columns.into(), values: owned(values) };
        self.in_transaction(|open| open.of_this_change.items.push(held));
        true
    }

    /// If the running change holds an item back, returns what `read` makes of it and of its rows. The server knows of
    /// neither, and nothing else can point to the item, since any other write sends it first.
    pub fn read_held_back<T>(&self, seq: Seq, read: impl FnOnce(&Item, &[&Item]) -> T) -> Option<T> {
        self.in_transaction(|open| {
            let held = || open.of_this_change.items.iter().map(|held| &held.item);
            let item = held().rfind(|item| item.seq == seq)?;
            let rows: Vec<_> = held().filter(|row| row.source == Some(seq)).collect();
            Some(read(item, &rows))
        })?
    }

    /// Runs a query whose rows no new File or Located row can change. So it sends none of those, and is answered from
    /// memory when it comes again. If it `may_find_new_files`, that holds only where it finds something.
    pub fn look_up(&self, query: &str, values: Values<'_>, may_find_new_files: bool, visit: Visit<'_>) -> Result<()> {
        if !self.writing.borrow().is_open() {
            return self.each_row(query, values, visit);
        }
        let key = format!("{:?} {query}", owned(values));
        if let Some(rows) = self.in_transaction(|open| open.remembered.get(&key).cloned()).flatten() {
            return rows.iter().try_for_each(|row| visit(&Row(row)));
        }

        let mut rows = Vec::new();
        let mut bytes = 0;
        let found = self.send(Request::new(query, values), &mut |row| {
            if bytes <= MAX_REMEMBERED_BYTES {
                let values = row.values()?;
                bytes += values.iter().map(Value::bytes).sum::<usize>();
                rows.push(values);
            }
            visit(row)
        })?;
        if found == 0 && may_find_new_files {
            let holds_items =
                |open: &mut Open| open.of_earlier_changes.items.len() + open.of_this_change.items.len() > 0;
            let has_to_ask_again = self.in_transaction(holds_items) == Some(true);
            return if has_to_ask_again { self.each_row(query, values, visit) } else { Ok(()) };
        }
        self.in_transaction(|open| {
            if bytes <= MAX_REMEMBERED_BYTES && open.remembered.len() < MAX_REMEMBERED_LOOKUPS {
                open.remembered.insert(key, rows);
            }
        });
        Ok(())
    }

    /// Inserts many rows at once. `columns` has commas between the names.
    pub fn insert_rows(&self, table: &str, columns: &str, rows: Vec<Vec<Value<'static>>>) -> Result<()> {
        self.prepare_to_write();
        self.send(insert_rows(table, columns, rows), &mut |_| Ok(()))?;
        Ok(())
    }

    /// Queues all that has to come before a statement that writes.
    pub(super) fn prepare_to_write(&self) {
        self.release_held_back();
        self.in_transaction(|open| {
            self.set_savepoint(open);
            open.remembered.clear();
        });
    }

    /// Queues the writes that have been held back. Those of the earlier changes go before this one's savepoint.
    pub(super) fn release_held_back(&self) {
        let part = self.writing.borrow().part;
        let queue_all = |held_back: HeldBack| {
            for request in held_back.into_requests(part) {
                self.queue_request(request);
            }
        };
        self.in_transaction(|open| {
            queue_all(std::mem::take(&mut open.of_earlier_changes));
            if !open.of_this_change.is_empty() {
                self.set_savepoint(open);
                queue_all(std::mem::take(&mut open.of_this_change));
            }
        });
    }

    fn set_savepoint(&self, open: &mut Open) {
        if open.savepoint == Savepoint::Wanted {
            self.queue("SAVEPOINT change");
            open.savepoint = Savepoint::Set;
        }
    }
}

impl Columns for Vec<Value<'static>> {
    fn count(&self) -> usize {
        self.len()
    }

    fn value(&self, column: usize) -> Result<Value<'_>> {
        self.get(column).cloned().ok_or_else(|| ItemError::Database(format!("a row has no column {column}")))
    }
}
