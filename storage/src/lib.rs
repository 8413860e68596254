//! The journal, staging area and blob store behind chunkvault. Nothing here knows HTTP or Aras.

mod buffers;
pub mod durable;
mod error;
mod failpoint;
mod group_commit;
mod hourly_log;
pub mod journal;
pub mod litter;
mod read;
pub mod staging;
pub mod store;
mod threads;

pub use buffers::BufferPool;
pub use error::{Error, IoContext, Result};
pub use failpoint::{arm_failpoints, failpoint};
pub use group_commit::GroupCommit;
pub use hourly_log::{HourlyLog, LogPosition};
pub use read::{ByteStream, FileReader, digests_of, verified, with_first_piece};
pub use threads::{blocking, run_inline_on_this_thread};

/// The version of everything that is stored: the journal, the records in the store, and the item database.
pub const FORMAT: u32 = 2;
