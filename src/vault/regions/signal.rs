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
    pub fn get(&self) -> T {
        self.value.lock().clone()
    }

    pub fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.value.lock());
        self.changed.notify_waiters();
    }

    /// Returns the first thing that `pick` finds in the value, now or after a change.
    pub async fn wait_for<Picked>(&self, pick: impl Fn(&T) -> Option<Picked>) -> Picked {
        loop {
            let changed = self.changed.notified();
            if let Some(picked) = pick(&self.value.lock()) {
                return picked;
            }
            changed.await;
        }
    }
}
