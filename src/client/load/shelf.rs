//! The files that a run keeps, so that its reads have something to download.

use rand::seq::IndexedRandom;

use crate::client::transaction::NamedFile;

const MAX_FILES: usize = 1000;
/// It takes no further file once it holds this much. That bounds the space which `--cleanup` frees only at the end.
const FULL_BYTES: u64 = 4 << 30;

/// The first files that a run has committed.
#[derive(Default)]
pub struct Shelf {
    pub files: Vec<NamedFile<'static>>,
    bytes: u64,
}

impl Shelf {
    /// Keeps the file if there is room, and returns whether it has.
    pub fn offer(&mut self, file: NamedFile<'static>) -> bool {
        let has_room = self.files.len() < MAX_FILES && self.bytes < FULL_BYTES;
        if has_room {
            self.bytes += file.size;
            self.files.push(file);
        }
        has_room
    }

    /// Returns any one of the files, or none if nothing has been committed yet.
    pub fn random_file(&self) -> Option<NamedFile<'static>> {
        self.files.choose(&mut rand::rng()).copied()
    }
}
