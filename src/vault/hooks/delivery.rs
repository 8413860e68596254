//! The background job that tells the hook what has happened, and tries until it has taken each event.
//!
//! The events of one file go in their order. One that the hook keeps refusing holds up only the later ones of its file.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use chunkvault_base::expiring::Expiring;
use chunkvault_base::{FileId, VaultId};
use chunkvault_storage::journal::Journal;
use futures_util::future::join_all;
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
/// The pause after a group of which nothing got through, so that a hook which is down is not hammered.
const PAUSE_AFTER_FAILURES: Duration = Duration::from_millis(100);

/// An event with its key in the journal.
type Entry = (String, QueuedEvent);

/// The wait of an event whose delivery has failed.
#[derive(Clone, Copy)]
struct Retry {
    wait: Duration,
    not_before: Instant,
}

/// One pass through the queue.
#[derive(Default)]
struct Run {
    /// The events that are posted together next. Each is of another file.
    group: Vec<Entry>,
    /// The files that have an earlier event which has not got through.
    held_up: HashSet<FileId>,
}

/// Works off the [`NewsQueue`].
pub struct Delivery {
    vault: VaultId,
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
        let mut run = Run::default();
        let mut scan = self.journal.scan(records::HOOK_EVENTS.into());
        while let Some(slice) = scan.next::<QueuedEvent>().await? {
            for entry in slice {
                self.take_up(hook, &mut run, entry).await?;
                if run.held_up.len() >= MAX_HELD_UP_FILES {
                    return Ok(());
                }
            }
        }
        self.post_group(hook, &mut run).await?;
        if run.held_up.is_empty() {
            self.queue.oldest_millis.store(0, Ordering::SeqCst);
            self.queue.last_error.lock().take();
        }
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
        if is_due && !run.held_up.contains(&file) {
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
        self.metrics.hook_calls.get_or_create(&[("type", event.kind.name()), ("outcome", answer.label())]).inc();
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
