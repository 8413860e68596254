//! The order of the sets that clients are paging through. Most properties have no index, so without this every page
//! would read the whole set to find its items.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Listed;
use crate::model::Seq;

/// A longer set is sorted again after this many.
pub const MAX_LIST_ITEMS: usize = 500_000;
/// They take 16 MB.
const MAX_ITEMS_IN_ALL: usize = 1_000_000;
const MAX_LISTS: usize = 256;
const KEPT_UNUSED_FOR: Duration = Duration::from_secs(600);

struct Entry {
    number: u32,
    user: Seq,
    items: Arc<[Listed]>,
    used: Instant,
}

/// A list that is gone is made again from the bookmark's anchor.
#[derive(Default)]
pub struct SortedLists(Mutex<Vec<Entry>>);

impl SortedLists {
    pub fn get(&self, number: u32, user: Seq) -> Option<Arc<[Listed]>> {
        let mut entries = self.0.lock();
        entries.retain(|entry| entry.used.elapsed() < KEPT_UNUSED_FOR);
        let entry = entries.iter_mut().find(|entry| entry.number == number && entry.user == user)?;
        entry.used = Instant::now();
        Some(entry.items.clone())
    }

    /// The lists that have been unused for longest make way.
    pub fn insert(&self, number: u32, user: Seq, items: Arc<[Listed]>) {
        let mut entries = self.0.lock();
        entries.push(Entry { number, user, items, used: Instant::now() });
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.used));
        entries.truncate(MAX_LISTS);
        let mut total = 0;
        entries.retain(|entry| {
            total += entry.items.len();
            total <= MAX_ITEMS_IN_ALL
        });
    }
}
