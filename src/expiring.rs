use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use parking_lot::Mutex;

const MAX_ENTRIES: usize = 10_000;

/// A bounded cache whose entries each have an end, given as time since 1970.
pub struct Expiring<Key, Value>(Mutex<HashMap<Key, (Value, Duration)>>);

impl<Key, Value> Default for Expiring<Key, Value> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Key: Hash + Eq, Value: Clone> Expiring<Key, Value> {
    pub fn get(&self, key: &Key, now: Duration) -> Option<Value> {
        self.0.lock().get(key).filter(|(_, until)| now < *until).map(|(value, _)| value.clone())
    }

    pub fn insert(&self, key: Key, value: Value, until: Duration) {
        let mut entries = self.0.lock();
        if entries.len() >= MAX_ENTRIES {
            let mut ends: Vec<_> = entries.values().map(|(_, until)| *until).collect();
            let median = *ends.select_nth_unstable(MAX_ENTRIES / 2).1;
            entries.retain(|_, (_, until)| *until > median);
        }
        entries.insert(key, (value, until));
    }

    pub fn remove(&self, key: &Key) {
        self.0.lock().remove(key);
    }
}
