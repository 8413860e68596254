//! Puts off the deletion of folders with many files until every section has run.
//!
//! For a minute after such a deletion, ext4 without a journal is many times slower to create files.

use parking_lot::Mutex;
use tempfile::TempDir;

use crate::harness::files_under;

const MOST_FILES_DELETED_AT_ONCE: usize = 100;

static KEPT: Mutex<Vec<TempDir>> = Mutex::new(Vec::new());

/// Takes the folder over if it holds many files, and leaves an empty one in its place.
pub fn keep_if_crowded(dir: &mut TempDir) {
    if files_under(dir.path()).len() > MOST_FILES_DELETED_AT_ONCE {
        let crowded = std::mem::replace(dir, tempfile::tempdir().unwrap());
        KEPT.lock().push(crowded);
    }
}

/// Deletes the folders that [`keep_if_crowded`] has taken over.
pub fn delete_kept() {
    KEPT.lock().clear();
}
