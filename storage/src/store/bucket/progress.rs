//! How far one blob has got on its way to a bucket.

use std::collections::BTreeMap;
use std::ops::Range;

use object_store::multipart::PartId;

use super::parts::part_ranges;
use crate::Error;
use crate::staging::StagedFile;

/// What S3 and Azure say when the parts that they have cannot be joined.
const UNUSABLE_PARTS: [&str; 3] = ["InvalidPart", "EntityTooSmall", "InvalidBlockList"];

/// A part whose bytes are all accepted, and that the bucket does not have yet.
pub struct ReadyPart {
    pub index: usize,
    pub range: Range<u64>,
}

/// What the bucket has of one blob. It is kept only in memory, so after a restart the blob is sent afresh.
#[derive(Default)]
pub struct Progress {
    /// The id of the open multipart upload, if there is one.
    pub upload: Option<String>,
    /// The parts that the upload has taken, by their index.
    pub parts: BTreeMap<usize, PartId>,
    /// Whether the last try has ended in a 403.
    was_denied: bool,
    /// Whether the bucket has the whole blob, at the right size.
    pub is_placed: bool,
}

impl Progress {
    /// Returns the parts of the file that can be sent now.
    pub fn ready_parts(&self, staged: &StagedFile) -> Vec<ReadyPart> {
        let mut ready = Vec::new();
        for (index, range) in part_ranges(staged.size()).enumerate() {
            if !self.parts.contains_key(&index) && staged.covers(&range) {
                ready.push(ReadyPart { index, range });
            }
        }
        ready
    }

    /// Returns whether the upload has taken every part of a file of this size.
    pub fn has_all_parts(&self, size: u64) -> bool {
        self.parts.len() == part_ranges(size).count()
    }

    /// Takes note of a failed try. Returns whether it means that the upload's parts are gone, so that it has to begin
    /// again.
    pub fn is_lost_after(&mut self, error: &Error) -> bool {
        let Error::Store(cause) = error else { return false };

        // Some servers answer 403 for an upload that they do not know. So do all for credentials that have run out.
        // So one 403 costs no parts, but a second in a row does.
        let is_denied = matches!(**cause, object_store::Error::PermissionDenied { .. });
        let is_denied_again = is_denied && self.was_denied;
        self.was_denied = is_denied;

        let text = cause.to_string();
        let has_unusable_parts = UNUSABLE_PARTS.iter().any(|code| text.contains(code));
        self.upload.is_some() && (error.is_write_to_nothing() || has_unusable_parts || is_denied_again)
    }
}
