//! The journal, staging area and blob store behind chunkvault. Nothing here knows HTTP or Aras.
//!
//! An upload passes through the three in turn. Its chunks are written to a file in [`staging`], the [`journal`] notes
//! how far it has got, and its commit publishes the file in the [`store`]. The store's own page says which functions
//! remove stored bytes for good. Every sync and rename that any of them makes is in [`durable`].

mod buffers;
mod cached;
mod digest;
pub mod durable;
mod error;
mod failpoint;
mod frame;
mod group_commit;
mod hourly_log;
pub mod journal;
pub mod litter;
mod read;
pub mod staging;
pub mod store;
mod threads;
mod xxh3;
mod xxh32;

pub use buffers::BufferPool;
pub use error::{Error, IoContext, Result};
pub use failpoint::{arm_failpoints, failpoint};
pub use group_commit::GroupCommit;
pub use hourly_log::{HourlyLog, LogPosition};
pub use read::{ByteStream, FileReader, digests_of, verified, with_first_piece};
pub use threads::{blocking, run_inline_on_this_thread, runs_inline};

/// The version of everything that is stored: the journal, the records in the store, and the item database.
pub const FORMAT: u32 = 2;
