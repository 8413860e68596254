//! A store that is a folder, on a local disk or a network file system.

mod commit_log;
mod files;
mod objects;
mod publisher;
mod rounds;

pub(super) use commit_log::{CommitLog, Logged};
pub use commit_log::{CommitLogOptions, Intent};
pub(super) use objects::FolderObjects;
pub(super) use publisher::FolderPublisher;
