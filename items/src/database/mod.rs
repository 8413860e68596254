//! The item database, which is SQLite or PostgreSQL. All SQL, and every use of either, is inside this module.
//!
//! The model sees two types. A [`Database`] runs jobs, each of which either reads one snapshot or makes one durable
//! change. A job is given a [`Transaction`], whose methods load and store typed records. They check no rights, except
//! that those which say "readable", and all queries, leave out what the job's [`Reader`] may not read.
//!
//! | Module | Job |
//! |---|---|
//! | `tables` | The methods of a transaction, in a file for each subject |
//! | `query` | The methods that take a caller's filter and order |
//! | `visibility` | Who may read what, as conditions for those statements |
//! | `jobs` | Which job runs when, and on which connection |
//! | `meter`, `writer_queue` | When a job has to stop |
//! | `location`, `copy` | Where a database is, and moving it |
//! | `connection`, `value`, `dialect` | One way to run a statement on either database |
//! | `sqlite`, `postgres` | The two databases themselves |

#[cfg(test)]
mod boundary_tests;
mod connection;
mod copy;
mod dialect;
mod jobs;
mod location;
mod meter;
mod postgres;
mod query;
mod sqlite;
mod tables;
mod transaction;
mod value;
mod visibility;
mod writer_queue;

pub use self::copy::Copied;
pub use self::jobs::{Database, TimeLimits};
pub use self::location::Location;
pub use self::meter::TimeBudget;
pub use self::postgres::{News, PostgresUrl, Stamps};
pub use self::query::{Listed, Place, Scope, Start};
pub use self::sqlite::backup::{DatabaseCopy, close_log, read_backup_state};
pub use self::tables::api_keys::ApiKey;
pub use self::tables::deletions::{DeletedLink, DeletedRow, DeletionNumber};
pub use self::tables::entries::{EntryFile, EntryState, Moment, ROOT_NODE, StoredEntry};
pub use self::tables::generations::RowPlace;
pub use self::tables::grants::Grant;
pub use self::tables::items::Attachment;
pub use self::tables::links::{OwnedLink, StoredLink};
pub use self::tables::removals::NewRemoval;
pub use self::tables::share_links::StoredShareLink;
pub use self::tables::stored_id;
pub use self::tables::usage::{Holder, Total};
pub use self::transaction::{Requester, Transaction};
pub use self::visibility::{AccessFlag, Reader, Role};
