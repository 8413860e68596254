use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const MAX_ENTRIES: usize = 10_000;

/// A bounded cache whose entries each have a lifetime. Setting the machine's clock does not change it.
pub struct Expiring<Key, Value>(Mutex<HashMap<Key, (Value, Instant)>>);

impl<Key, Value> Default for Expiring<Key, Value> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Key: Hash + Eq, Value: Clone> Expiring<Key, Value> {
    pub fn get(&self, key: &Key) -> Option<Value> {
        self.0.lock().get(key).filter(|(_, until)| Instant::now() < *until).map(|(value, _)| value.clone())
    }

    pub fn insert(&self, key: Key, value: Value, lifetime: Duration) {
        let mut entries = self.0.lock();
        if entries.len() >= MAX_ENTRIES {
            let mut ends: Vec<_> = entries.values().map(|(_, until)| *until).collect();
            let median = *ends.select_nth_unstable(MAX_ENTRIES / 2).1;
            entries.retain(|_, (_, until)| *until > median);
        }
        entries.insert(key, (value, Instant::now() + lifetime));
    }

    pub fn remove(&self, key: &Key) {
        self.0.lock().remove(key);
    }
}
