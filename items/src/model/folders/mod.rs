//! Files and folders at paths.
//!
//! An *entry* is a file or a folder. It is an item of the type `chunkvault.Entry`, and each change to it is a new
//! generation, so any earlier state can be read. A file's generation holds the File of its version in `related_id`, and
//! by that the File has the entry's readers.
//!
//! Each entry has its Permission in its own row, so that the rules for reading items need not know of folders. An entry
//! that *inherits* is given its folder's Permission whenever that changes.

mod access;
mod describing;
mod filing;
mod generations;
mod listing;
mod moving;
mod paths;
mod placing;
mod rights;
mod sharing;
mod trash;

pub use self::filing::Folder;
pub use self::sharing::Pass;
