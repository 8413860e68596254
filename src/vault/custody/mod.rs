//! What happens to stored bytes after their commit: the trash, the way back from it, and the end.
//!
//! It keeps the promise that the last good copy of an existing File is never destroyed, by two rules:
//!
//! 1. Bytes are removed for good only by [`Vault::destroy`], only from the trash, and only on the item server's
//!    word at that moment. Everything else that gives bytes up moves them to the trash.
//! 2. A blob never leaves the trash. Bringing a file back publishes its bytes as a new blob, as a commit would.
//!    So one node's purge and another's restore need no lock: they never want the same blob.

mod evidence;
mod install;
mod listing;
mod purge;
mod recovery;
mod removals;
mod repair;
mod restore;
mod trash;

use std::sync::Arc;

use chunkvault_storage::store::Claim;
use tokio::sync::{Mutex, Notify};

pub use self::listing::{TrashEntry, TrashQuery};
pub use self::restore::Requester;
pub use self::trash::Reason;
#[cfg(doc)]
use super::Vault;
use super::backoff::Backoff;

#[derive(Default)]
pub struct Custody {
    /// Held while the whole queue of removals is worked off, so that a request and the job do not both do it.
    following: Mutex<()>,
    /// Wakes the purge, when the trash keeps nothing.
    pub purge_due: Arc<Notify>,
    /// For the entries that the purge has had to keep.
    purge_backoff: Backoff<Claim>,
}
