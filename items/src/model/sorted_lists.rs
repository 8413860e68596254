//! The order of the sets that clients are paging through. Most properties have no index, so without this every page
//! would read the whole set to find its items.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::database::Listed;
use crate::item::Seq;

/// The most items in one list. A longer set is sorted again after this many.
pub const MAX_LIST_ITEMS: usize = 500_000;
/// The most items in all lists together. They take 16 MB.
const MAX_ITEMS_IN_ALL: usize = 1_000_000;
const MAX_LISTS: usize = 256;
const KEPT_UNUSED_FOR: Duration = Duration::from_secs(600);

/// A cache of sorted lists, each of which belongs to one user. A list that is gone is made again from its bookmark.
#[derive(Default)]
pub struct SortedLists(Mutex<Vec<Entry>>);

struct Entry {
    number: u32,
    user: Seq,
    items: Arc<[Listed]>,
    last_used: Instant,
}

impl SortedLists {
    /// Returns the user's list with this number, if it is still there.
    pub fn get(&self, number: u32, user: Seq) -> Option<Arc<[Listed]>> {
        let mut entries = self.0.lock();
        entries.retain(|entry| entry.last_used.elapsed() < KEPT_UNUSED_FOR);

        let entry = entries.iter_mut().find(|entry| entry.number == number && entry.user == user)?;
        entry.last_used = Instant::now();
        Some(entry.items.clone())
    }

    /// Keeps a list for a user. The lists that have been unused for longest make way.
    pub fn insert(&self, number: u32, user: Seq, items: Arc<[Listed]>) {
        let mut entries = self.0.lock();
        entries.push(Entry { number, user, items, last_used: Instant::now() });

        entries.sort_by_key(|entry| Reverse(entry.last_used));
        entries.truncate(MAX_LISTS);
        let mut total_items = 0;
        entries.retain(|entry| {
            total_items += entry.items.len();
            total_items <= MAX_ITEMS_IN_ALL
        });
    }
}
