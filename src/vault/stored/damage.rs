//! The list of files whose copy at this vault is missing or damaged.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::FileKey;
use chunkvault_base::environment::Environment;
use chunkvault_base::expiring::Expiring;
use chunkvault_storage::store::Store;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::metrics::Metrics;
use crate::upstream::Upstream;
use crate::vault::background::{Backoff, Tasks};
use crate::vault::hooks::{EventType, FileFacts, News, NewsQueue};
use crate::vault::resources::Resources;

const MAX_LISTED: usize = 10_000;
/// For this long, the hook is not told of the same file again.
const QUIET_TIME: Duration = Duration::from_secs(600);

/// The files that wait for the healing job. Reads, checks and the purge add to it.
///
/// The list is not journalled: the next read or scrub finds again what a restart forgets.
pub struct DamagedFiles {
    keys: Mutex<BTreeSet<FileKey>>,
    /// Spaces out the attempts to heal a file that cannot be healed yet.
    pub backoff: Backoff<FileKey>,
    /// Wakes the healing job.
    pub added: Arc<Notify>,
    lately_told: Expiring<FileKey, ()>,
    news: Arc<NewsQueue>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
    environment: Environment,
    tasks: Tasks,
    metrics: Arc<Metrics>,
}

impl DamagedFiles {
    pub fn new(resources: &Resources, news: &Arc<NewsQueue>) -> Arc<Self> {
        Arc::new(Self {
            keys: Mutex::default(),
            backoff: Backoff::default(),
            added: Arc::default(),
            lately_told: Expiring::default(),
            news: news.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
            environment: resources.environment.clone(),
            tasks: resources.tasks.clone(),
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

    /// As [`Self::add`], for a loss that a reader has met. That is also logged, counted and told.
    pub fn add_failed_read(self: &Arc<Self>, key: &FileKey) {
        self.metrics.damaged_reads.inc();
        tracing::error!(file = %key.id, "a stored file is missing or damaged");
        self.add(key);

        let (damaged, key) = (self.clone(), key.clone());
        self.tasks.spawn(Box::pin(async move { damaged.tell_hook(&key).await }));
    }

    /// Queues the event for a loss that is certain, whether or not it can be healed.
    pub async fn tell_hook(&self, key: &FileKey) {
        if !self.news.tells(EventType::FileDamaged) || self.lately_told.get(key).is_some() {
            return;
        }
        self.lately_told.insert(key.clone(), (), QUIET_TIME);

        let manifest = self.store.manifest(key).await.unwrap_or_default();
        let file = manifest.as_ref().map_or(FileFacts::of_id(key.id), FileFacts::of);
        let news = News { database: key.database.name(), file, user: None, transaction: None };
        let occasion = self.environment.now().as_millis().to_string();
        if let Err(error) = self.news.add(EventType::FileDamaged, &occasion, news).await {
            self.lately_told.remove(key);
            tracing::warn!(%error, file = %key.id, "the hook is told of this damage when it is next found");
        }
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
