//! What happens to stored bytes after their commit: the trash, the way back from it, and the end.
//!
//! It keeps the promise that the last good copy of an existing File is never destroyed, by two rules:
//!
//! 1. Committed bytes are removed for good only in `destroy.rs`, which asks the item server at that moment. It is
//!    given a blob whose time in the trash is over, or one whose bytes are served from a new blob. Everything else
//!    that gives bytes up moves them to the trash.
//! 2. A blob never leaves the trash. Bringing a file back publishes its bytes as a new blob, as a commit would.
//!    So one node's purge and another's restore need no lock: they never want the same blob.
//!
//! | Component | Job |
//! |---|---|
//! | [`Removals`] | Moves the bytes of deleted Files to the trash |
//! | [`Purge`] | Finds the entries whose time in the trash is over |
//! | [`Destroyer`] | Removes a blob for good, once [`GoodCopies`] has shown that no File needs it |
//! | [`Restores`], [`TrashListing`] | Serve the people who look into the trash and want a file back |
//! | [`Recovery`] | Searches this store for the bytes of a File that has lost its copy |
//! | [`Republisher`], [`Installer`] | The one path by which old or fetched bytes become a served copy |

mod destroy;
mod good_copies;
mod install;
mod listing;
mod purge;
mod recovery;
mod removal_news;
mod removals;
mod republish;
mod requester;
mod restore;

pub use destroy::Destroyer;
pub use good_copies::{Depth, GoodCopies, GoodCopy};
pub use install::Installer;
pub use listing::{TrashEntry, TrashListing, TrashQuery};
pub use purge::{Emptied, Purge};
pub use recovery::{Recovery, Wanted};
pub use removals::Removals;
pub use republish::{Remnant, Republisher};
pub use requester::Requester;
pub use restore::Restores;
