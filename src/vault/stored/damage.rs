//! The list of files whose copy at this vault is missing or damaged.

use std::collections::BTreeSet;
use std::sync::Arc;

use chunkvault_base::FileKey;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::metrics::Metrics;
use crate::upstream::Upstream;
use crate::vault::background::Backoff;
use crate::vault::resources::Resources;

const MAX_LISTED: usize = 10_000;

/// The files that wait for the healing job. Reads, checks and the purge add to it.
///
/// The list is not journalled: the next read or scrub finds again what a restart forgets.
pub struct DamagedFiles {
    keys: Mutex<BTreeSet<FileKey>>,
    /// Spaces out the attempts to heal a file that cannot be healed yet.
    pub backoff: Backoff<FileKey>,
    /// Wakes the healing job.
    pub added: Arc<Notify>,
    upstream: Arc<Upstream>,
    metrics: Arc<Metrics>,
}

impl DamagedFiles {
    pub fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            keys: Mutex::default(),
            backoff: Backoff::default(),
            added: Arc::default(),
            upstream: resources.upstream.clone(),
            metrics: resources.metrics.clone(),
        })
    }

    /// Has the file healed, if that can be done. Healing needs a service account for the file's database.
    pub fn add(&self, key: &FileKey) {
        let mut keys = self.keys.lock();
        if keys.len() >= MAX_LISTED || !self.upstream.can_ask_about(&key.database) {
            return;
        }
        if keys.insert(key.clone()) {
            self.added.notify_one();
        }
    }

    /// As [`Self::add`], for a loss that a reader has met. That is also logged and counted.
    pub fn add_failed_read(&self, key: &FileKey) {
        self.metrics.damaged_reads.inc();
        tracing::error!(file = %key.id, "a stored file is missing or damaged");
        self.add(key);
    }

    /// Whether the file waits to be healed.
    pub fn contains(&self, key: &FileKey) -> bool {
        self.keys.lock().contains(key)
    }

    /// The files that wait at this moment.
    pub fn all(&self) -> BTreeSet<FileKey> {
        self.keys.lock().clone()
    }

    /// Takes off the list a file that is whole again, or that nothing can heal.
    pub fn remove(&self, key: &FileKey) {
        self.keys.lock().remove(key);
    }
}
