//! The item database. All SQL, and every use of SQLite, is inside this module.
//!
//! The model sees two types. A [`Database`] runs jobs, each of which either reads one snapshot or makes one durable
//! change. A job is given a [`Transaction`], whose methods load and store typed records. Those methods are the whole
//! interface, and another database would have to offer the same ones. They check no rights, except that those which
//! say "readable", and all queries, leave out what the job's [`Reader`] may not read.
//!
//! | Module | Job |
//! |---|---|
//! | `tables` | The methods of a transaction, in a file for each subject |
//! | `query` | The methods that take a caller's filter and order |
//! | `visibility` | Who may read what, as conditions for those statements |
//! | `jobs` | Which job runs when, and on which connection |
//! | `meter`, `writer_queue` | When a job has to stop |
//! | `connection`, `functions`, `format`, `backup` | SQLite itself, and its file |

mod backup;
#[cfg(test)]
mod boundary_tests;
mod connection;
mod format;
mod functions;
mod jobs;
mod meter;
mod query;
mod tables;
mod transaction;
mod visibility;
mod writer_queue;

pub use self::backup::{DatabaseCopy, close_log, make_copy, read_backup_state};
pub use self::jobs::{Database, TimeLimits};
pub use self::meter::TimeBudget;
pub use self::query::{Listed, Place, Scope, Start};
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
