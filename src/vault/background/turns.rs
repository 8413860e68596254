//! Letting one task at a time work on each of many things.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

type Lock = tokio::sync::Mutex<()>;

/// One task's turn. The next task gets its own when this is dropped.
pub type Turn = OwnedMutexGuard<()>;

/// A lock for each key, which exists only while a task holds it or waits for it.
pub struct Turns<Key>(Mutex<HashMap<Key, Weak<Lock>>>);

impl<Key> Default for Turns<Key> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Key: Hash + Eq> Turns<Key> {
    /// Waits until no other task has the key's turn, and takes it.
    pub async fn take(&self, key: Key) -> Turn {
        self.lock_of(key).lock_owned().await
    }

    fn lock_of(&self, key: Key) -> Arc<Lock> {
        let mut locks = self.0.lock();
        if let Some(lock) = locks.get(&key).and_then(Weak::upgrade) {
            return lock;
        }
        // The map grows only when its locks are all in use.
        if locks.len() == locks.capacity() {
            locks.retain(|_, lock| lock.strong_count() > 0);
        }
        let lock = Arc::default();
        locks.insert(key, Arc::downgrade(&lock));
        lock
    }
}
