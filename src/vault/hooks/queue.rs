//! The events that the hook has yet to be told. They wait in the journal, in the order in which they have happened.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use chunkvault_base::VaultId;
use chunkvault_base::environment::Environment;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::events::{EventType, News, QueuedEvent};
use crate::metrics::Metrics;
use crate::vault::error::Result;
use crate::vault::records;
use crate::vault::resources::Resources;

/// The state of the queue, as `chunkvault status` shows it.
#[derive(Debug, Serialize, Deserialize)]
pub struct HookStatus {
    pub backlog: u64,
    pub max_backlog: u64,
    pub oldest_seconds: u64,
    /// How many events a full queue has had no room for, since the start.
    pub dropped: u64,
    /// Why the last failed delivery has failed, until the queue is empty again.
    pub last_error: Option<String>,
}

/// Owns the queue. Other components add to it, and [`Delivery`](super::Delivery) takes from it.
pub struct NewsQueue {
    vault: VaultId,
    events: Vec<EventType>,
    max_backlog: u64,
    backlog: AtomicU64,
    next_number: AtomicU64,
    /// When the first event in the queue has happened, as the delivery last saw it. Zero for an empty queue.
    pub(super) oldest_millis: AtomicU64,
    pub(super) last_error: Mutex<Option<String>>,
    /// Wakes the delivery.
    pub added: Arc<Notify>,
    journal: Journal,
    environment: Environment,
    metrics: Arc<Metrics>,
}

/// Places in the queue for events that are on their way into the journal. Dropping this gives the places back.
#[must_use]
pub struct Places<'a> {
    queue: &'a NewsQueue,
    count: u64,
}

impl NewsQueue {
    pub fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            events: resources.settings.hook.events.clone(),
            max_backlog: resources.settings.hook.max_backlog,
            backlog: AtomicU64::default(),
            next_number: AtomicU64::default(),
            oldest_millis: AtomicU64::default(),
            last_error: Mutex::default(),
            added: Arc::default(),
            journal: resources.journal.clone(),
            environment: resources.environment.clone(),
            metrics: resources.metrics.clone(),
        })
    }

    /// Counts the events that the last stop has left.
    pub async fn load(&self) -> Result<()> {
        let mut scan = self.journal.scan(records::HOOK_EVENTS.into());
        while let Some(slice) = scan.next::<QueuedEvent>().await? {
            self.backlog.fetch_add(slice.len() as u64, Ordering::SeqCst);
            if let Some((_, first)) = slice.first() {
                _ = self.oldest_millis.compare_exchange(0, first.happened_millis, Ordering::SeqCst, Ordering::SeqCst);
            }
            if let Some(last) = slice.last().and_then(|(key, _)| records::id_in::<u64>(key)) {
                self.next_number.store(last + 1, Ordering::SeqCst);
            }
        }
        Ok(())
    }

    /// Whether the hook wants to be told this.
    pub fn tells(&self, kind: EventType) -> bool {
        self.events.contains(&kind)
    }

    /// Adds events to a batch, so that they last exactly if the rest of it does. See [`QueuedEvent::new`] for `occasion`.
    pub fn add_to(&self, mut batch: Batch, kind: EventType, occasion: &str, all: Vec<News>) -> (Batch, Places<'_>) {
        let mut places = Places { queue: self, count: 0 };
        for news in all {
            if !self.take_place() {
                self.metrics.hook_dropped.inc();
                let file = news.file.id;
                tracing::error!(r#type = kind.name(), %file, "the hook's queue is full (--hook-backlog), so an event is dropped");
                continue;
            }
            places.count += 1;
            let event = QueuedEvent::new(self.vault, kind, occasion, news, self.environment.now());
            batch = batch.put(records::hook_event(self.next_number.fetch_add(1, Ordering::SeqCst)), &event);
        }
        (batch, places)
    }

    /// Queues one event, if the hook wants it. Returns once it would survive a power cut.
    pub async fn add(&self, kind: EventType, occasion: &str, news: News) -> Result<()> {
        if !self.tells(kind) {
            return Ok(());
        }
        let (batch, places) = self.add_to(Batch::default(), kind, occasion, vec![news]);
        self.journal.write(batch, Survives::PowerCut).await?;
        places.keep();
        Ok(())
    }

    fn take_place(&self) -> bool {
        let one_more = |backlog| (backlog < self.max_backlog).then_some(backlog + 1);
        self.backlog.fetch_update(Ordering::SeqCst, Ordering::SeqCst, one_more).is_ok()
    }

    fn give_back(&self, count: u64) {
        let fewer = |backlog: u64| Some(backlog.saturating_sub(count));
        _ = self.backlog.fetch_update(Ordering::SeqCst, Ordering::SeqCst, fewer);
    }

    /// Takes the events with these keys out. If a power cut undoes that, they are told again.
    pub(super) async fn remove(&self, keys: Vec<String>) -> Result<()> {
        let count = keys.len() as u64;
        self.journal.write(keys.into_iter().fold(Batch::default(), Batch::delete), Survives::Kill).await?;
        self.give_back(count);
        Ok(())
    }

    /// None if there is no hook, and no event from an earlier one.
    pub fn status(&self) -> Option<HookStatus> {
        let backlog = self.backlog.load(Ordering::SeqCst);
        if self.events.is_empty() && backlog == 0 {
            return None;
        }
        let mut status = HookStatus {
            backlog,
            max_backlog: self.max_backlog,
            oldest_seconds: 0,
            dropped: self.metrics.hook_dropped.get(),
            last_error: None,
        };
        if self.events.is_empty() {
            status.last_error =
                Some("nothing delivers them, because there is no --hook-url or no --hook-events".into());
        }
        let oldest_millis = self.oldest_millis.load(Ordering::SeqCst);
        if backlog > 0 && oldest_millis > 0 {
            status.oldest_seconds = self.environment.now_unix().saturating_sub(oldest_millis / 1000);
            status.last_error = status.last_error.or(self.last_error.lock().clone());
        }
        Some(status)
    }
}

impl Places<'_> {
    /// Says that the batch is written.
    pub fn keep(mut self) {
        if std::mem::take(&mut self.count) > 0 {
            self.queue.added.notify_one();
        }
    }
}

impl Drop for Places<'_> {
    fn drop(&mut self) {
        self.queue.give_back(self.count);
    }
}
