//! A queue for something scarce, in which one caller cannot take every place.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A semaphore that is fair between callers.
///
/// A caller first waits for one of their own places, and only then for a shared one. So however many requests they
/// send, someone else waits behind only a few of them.
pub struct Turns<Caller> {
    shared: Arc<Semaphore>,
    places_each: usize,
    callers: Mutex<HashMap<Caller, Weak<Semaphore>>>,
}

/// A place among the [`Turns`], which is given back on drop.
pub struct Turn {
    _own: OwnedSemaphorePermit,
    _shared: OwnedSemaphorePermit,
}

impl<Caller: Hash + Eq> Turns<Caller> {
    /// Makes a queue with `places` in all, of which one caller may hold `places_each`.
    pub fn new(places: usize, places_each: usize) -> Self {
        Self { shared: Arc::new(Semaphore::new(places)), places_each, callers: Mutex::default() }
    }

    /// Waits for the caller's turn. Returns none if it has not come within `patience`.
    pub async fn take(&self, caller: Caller, patience: Duration) -> Option<Turn> {
        let own_places = self.places_of(caller);
        let turn = async {
            let own = own_places.acquire_owned().await.ok()?;
            let shared = self.shared.clone().acquire_owned().await.ok()?;
            Some(Turn { _own: own, _shared: shared })
        };
        tokio::time::timeout(patience, turn).await.ok()?
    }

    fn places_of(&self, caller: Caller) -> Arc<Semaphore> {
        let mut callers = self.callers.lock();
        if let Some(known) = callers.get(&caller).and_then(Weak::upgrade) {
            return known;
        }

        // Those who have left are forgotten before the table would grow.
        if callers.len() == callers.capacity() {
            callers.retain(|_, places| places.strong_count() > 0);
        }
        let places = Arc::new(Semaphore::new(self.places_each));
        callers.insert(caller, Arc::downgrade(&places));
        places
    }
}
