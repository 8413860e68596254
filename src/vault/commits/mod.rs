//! How transactions end. docs/architecture.md numbers the steps of a commit, and the comments here use those numbers.
//!
//! From the bottom up: [`Claims`] puts a transaction's files into the store, and takes them out again if the item
//! server has not accepted them. [`Endings`] records how a transaction has ended. [`Doubts`] ends the commits whose
//! answer was lost. [`Commits`] drives all three for a client.

mod claims;
mod commit;
pub mod commit_log;
mod declared;
mod doubts;
mod endings;
mod screening;

pub use claims::Claims;
pub use commit::{Commits, Outcome};
pub use declared::DeclaredFiles;
pub use doubts::Doubts;
pub use endings::Endings;
pub use screening::{STAGED_PATH, Screening};
