//! Keeping a reply within its size.

use serde_json::Value;

use super::session::Session;
use crate::error::{ItemError, Result};
use crate::item::Item;

/// What one reply may hold. A set that has more goes on in the next page.
const MAX_REPLY_BYTES: usize = 16 << 20;
/// A page ends at this length, to leave room for the item that would follow.
const LONG_PAGE_BYTES: usize = MAX_REPLY_BYTES / 4;
/// A commit's reply has this much more room for each File, so that the largest commit fits on both routes.
const BYTES_FOR_A_NEW_FILE: usize = 1 << 10;
/// What is counted for each item besides its properties, for its names and the tree that holds it.
const ITEM_OVERHEAD_BYTES: usize = 400;

impl Session<'_> {
    /// Adds an item to the length of the reply, and fails if that becomes too long.
    pub fn count_item_in_reply(&self, item: &Item) -> Result<()> {
        let bytes: usize = item.props.iter().map(|(name, value)| name.len() + length_of(value)).sum();
        self.count_in_reply(bytes + ITEM_OVERHEAD_BYTES)
    }

    /// Adds to the length of the reply, and fails if that becomes too long.
    pub fn count_in_reply(&self, bytes: usize) -> Result<()> {
        self.db.check()?;
        let reply_bytes = self.reply_bytes.get() + bytes;
        self.reply_bytes.set(reply_bytes);

        let allowed_bytes = MAX_REPLY_BYTES + self.created_files.borrow().len() * BYTES_FOR_A_NEW_FILE;
        if reply_bytes > allowed_bytes {
            return Err(ItemError::TooLarge(format!(
                "the reply would pass {} MiB; ask for less, or for return=minimal",
                MAX_REPLY_BYTES >> 20
            )));
        }
        Ok(())
    }

    /// Whether a page should end here.
    pub fn reply_is_long(&self) -> bool {
        self.reply_bytes.get() > LONG_PAGE_BYTES
    }
}

/// Returns about how long a value's text is in a reply.
fn length_of(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len(),
        Value::Number(number) => number.as_str().len(),
        other => other.to_string().len(),
    }
}
