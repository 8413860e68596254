//! The background job that tells the hook what has happened, and tries until it has taken each event.
//!
//! The events of one file go in their order. One that the hook keeps refusing holds up only the later ones of its file.
//! Each run tries every new event, but only so many failed ones that these cannot crowd the new ones out.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use chunkvault_base::expiring::Expiring;
use chunkvault_base::{FileId, VaultId};
use chunkvault_storage::journal::Journal;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::events::{self, QueuedEvent};
use super::queue::NewsQueue;
use super::{Answer, Hook};
use crate::metrics::Metrics;
use crate::vault::error::{Result, failpoint};
use crate::vault::records;
use crate::vault::resources::Resources;

const POSTS_AT_ONCE: usize = 8;
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// How long after its wait a failure still lengthens the next one.
const MEMORY: Duration = Duration::from_secs(600);
/// With so many files held up, a run ends, which bounds its memory.
const MAX_HELD_UP_FILES: usize = 100_000;
/// The pause after a run, for each event that it has had to pass over. So a long queue does not keep a core busy.
const PAUSE_PER_HELD_UP_FILE: Duration = Duration::from_micros(20);
/// The pause after a group of which nothing got through.
const PAUSE_AFTER_FAILURES: Duration = Duration::from_millis(100);

/// An event with its key in the journal.
type Entry = (String, QueuedEvent);

/// The wait of an event whose delivery has failed.
#[derive(Clone, Copy)]
struct Retry {
    wait: Duration,
    not_before: Instant,
}

/// How far the earlier runs have got, by the keys of events.
#[derive(Clone, Default)]
struct Marks {
    /// The events after this one are new.
    seen: String,
    /// The failed events after this one have their turn next.
    retried: String,
}

/// One pass through the queue.
#[derive(Default)]
struct Run {
    earlier: Marks,
    /// What the next run starts from. Once `retried` is set, this run tries no more failed events.
    next: Marks,
    /// The events that are posted together next. Each is of another file.
    group: Vec<Entry>,
    /// The files that have an earlier event which has not got through.
    held_up: HashSet<FileId>,
}

/// Works off the [`NewsQueue`].
pub struct Delivery {
    vault: VaultId,
    marks: Mutex<Marks>,
    retries: Expiring<String, Retry>,
    hook: Option<Arc<dyn Hook>>,
    queue: Arc<NewsQueue>,
    journal: Journal,
    metrics: Arc<Metrics>,
}

impl Delivery {
    pub fn new(resources: &Resources, queue: &Arc<NewsQueue>) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            marks: Mutex::default(),
            retries: Expiring::default(),
            hook: resources.hook.clone(),
            queue: queue.clone(),
            journal: resources.journal.clone(),
            metrics: resources.metrics.clone(),
        })
    }

    /// Goes through the queue once. Without a hook, the events wait for a start that has one.
    pub async fn run(self: Arc<Self>) -> Result<()> {
        let Some(hook) = self.hook.as_deref() else { return Ok(()) };
        let earlier = self.marks.lock().clone();
        let mut run =
            Run { next: Marks { seen: earlier.seen.clone(), retried: String::new() }, earlier, ..Run::default() };
        let mut scan = self.journal.scan(records::HOOK_EVENTS.into());
        while run.held_up.len() < MAX_HELD_UP_FILES
            && let Some(slice) = scan.next::<QueuedEvent>().await?
        {
            for entry in slice {
                self.take_up(hook, &mut run, entry).await?;
            }
        }
        self.post_group(hook, &mut run).await?;
        *self.marks.lock() = run.next;

        if run.held_up.is_empty() {
            self.queue.oldest_millis.store(0, Ordering::SeqCst);
            self.queue.last_error.lock().take();
        }
        tokio::time::sleep(PAUSE_PER_HELD_UP_FILE * run.held_up.len() as u32).await;
        Ok(())
    }

    /// Puts the event into the next group, unless it has to wait.
    async fn take_up(&self, hook: &dyn Hook, run: &mut Run, (key, event): Entry) -> Result<()> {
        let file = event.news.file.id;
        if !self.queue.tells(event.kind) {
            tracing::warn!(r#type = event.kind.name(), %file, "a queued event is dropped: --hook-events lacks its type");
            return self.queue.remove(vec![key]).await;
        }
        if run.group.len() == POSTS_AT_ONCE || run.group.iter().any(|(_, other)| other.news.file.id == file) {
            self.post_group(hook, run).await?;
        }
        if run.group.is_empty() && run.held_up.is_empty() {
            self.queue.oldest_millis.store(event.happened_millis, Ordering::SeqCst);
        }

        let is_due = self.retries.get(&key).is_none_or(|retry| retry.not_before <= Instant::now());
        let has_turn = key > run.earlier.seen || key > run.earlier.retried && run.next.retried.is_empty();
        if key > run.next.seen {
            run.next.seen = key.clone();
        }
        if is_due && has_turn && !run.held_up.contains(&file) {
            run.group.push((key, event));
        } else {
            run.held_up.insert(file);
        }
        Ok(())
    }

    async fn post_group(&self, hook: &dyn Hook, run: &mut Run) -> Result<()> {
        let group = std::mem::take(&mut run.group);
        if group.is_empty() {
            return Ok(());
        }
        let outcomes = join_all(group.iter().map(|(_, event)| self.post(hook, event))).await;
        let last_retry = group.iter().map(|(key, _)| key).rfind(|key| **key <= run.earlier.seen).cloned();

        let mut taken = Vec::new();
        for ((key, event), outcome) in group.into_iter().zip(outcomes) {
            match outcome {
                Ok(()) => taken.push(key),
                Err(cause) => {
                    run.held_up.insert(event.news.file.id);
                    self.note_failure(key, &event, &cause);
                }
            }
        }
        if taken.is_empty() {
            if let Some(key) = last_retry {
                run.next.retried = key;
            }
            tokio::time::sleep(PAUSE_AFTER_FAILURES).await;
            return Ok(());
        }
        failpoint("hook.delivered")?;
        taken.iter().for_each(|key| self.retries.remove(key));
        self.queue.remove(taken).await
    }

    async fn post(&self, hook: &dyn Hook, event: &QueuedEvent) -> Result<(), String> {
        let body = events::body(event.kind, Duration::from_millis(event.happened_millis), self.vault, &event.news);
        let answer = hook.post(&event.id, body).await;
        answer.count(event.kind, &self.metrics);
        match answer {
            Answer::Yes => Ok(()),
            Answer::No { status, message } => Err(format!("it answers {status} {}", message.unwrap_or_default())),
            Answer::Unavailable(cause) => Err(cause),
        }
    }

    fn note_failure(&self, key: String, event: &QueuedEvent, cause: &str) {
        let wait = self.retries.get(&key).map_or(FIRST_WAIT, |last| (2 * last.wait).min(LONGEST_WAIT));
        self.retries.insert(key, Retry { wait, not_before: Instant::now() + wait }, wait + MEMORY);

        let error = format!("{} of file {}: {}", event.kind.name(), event.news.file.id, cause.trim_end());
        // An outage is one line in the log, not one for each try.
        if self.queue.last_error.lock().replace(error.clone()).is_none() {
            tracing::warn!(error, "the hook has not taken an event, which will be sent again");
        }
    }
}
