//! A store that is a folder, on a local disk or a network file system.

mod files;
mod objects;
mod publisher;
mod rounds;

pub(super) use objects::FolderObjects;
pub(super) use publisher::FolderPublisher;
