//! A value that tasks can wait on.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// A value whose changes tasks wait for. tokio's `watch` wakes its waiters in a random order, and with that a
/// simulation would not replay exactly.
#[derive(Default)]
pub struct Signal<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T: Clone> Signal<T> {
    /// The value at this moment.
    pub fn get(&self) -> T {
        self.value.lock().clone()
    }

    /// Replaces the value, and wakes all who wait.
    pub fn set(&self, new: T) {
        self.update(|value| *value = new);
    }

    /// Changes the value, and wakes all who wait.
    pub fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.value.lock());
        self.changed.notify_waiters();
    }

    /// Returns the value once `is_ready` holds for it, now or after a change.
    pub async fn wait_until(&self, is_ready: impl Fn(&T) -> bool) -> T {
        loop {
            // Made before the value is read, so that no change between the two is missed.
            let changed = self.changed.notified();
            {
                let value = self.value.lock();
                if is_ready(&value) {
                    return value.clone();
                }
            }
            changed.await;
        }
    }
}
