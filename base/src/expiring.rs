//! A bounded cache whose entries expire.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const MAX_ENTRIES: usize = 10_000;

/// A bounded cache whose entries each have a lifetime. Setting the machine's clock does not change a lifetime.
pub struct Expiring<Key, Value> {
    entries: Mutex<HashMap<Key, Entry<Value>>>,
}

struct Entry<Value> {
    value: Value,
    expires_at: Instant,
}

impl<Key, Value> Default for Expiring<Key, Value> {
    fn default() -> Self {
        Self { entries: Mutex::default() }
    }
}

impl<Key: Hash + Eq, Value: Clone> Expiring<Key, Value> {
    /// Returns a copy of the key's value, unless it has expired.
    pub fn get(&self, key: &Key) -> Option<Value> {
        let entries = self.entries.lock();
        let entry = entries.get(key)?;
        if Instant::now() < entry.expires_at { Some(entry.value.clone()) } else { None }
    }

    /// Keeps the value for `lifetime`. A full cache first drops the half of its entries that would expire soonest.
    pub fn insert(&self, key: Key, value: Value, lifetime: Duration) {
        let mut entries = self.entries.lock();
        if entries.len() >= MAX_ENTRIES {
            let mut expiries: Vec<_> = entries.values().map(|entry| entry.expires_at).collect();
            let (_, median, _) = expiries.select_nth_unstable(MAX_ENTRIES / 2);
            entries.retain(|_, entry| entry.expires_at > *median);
        }
        entries.insert(key, Entry { value, expires_at: Instant::now() + lifetime });
    }

    /// Drops the key's value before its time.
    pub fn remove(&self, key: &Key) {
        self.entries.lock().remove(key);
    }
}
