//! Recording how transactions end, by commit, rollback or expiry, and clearing up after them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, Xxh3};
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::{Manifest, Store};
use chunkvault_storage::{HourlyLog, blocking};
use chunkvault_wire::commit::DeclaredFile;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::claims::Claims;
use crate::upstream::{Reply, Upstream};
use crate::vault::background::Tasks;
use crate::vault::error::{FirstError, Result, failpoint};
use crate::vault::hooks::{EventType, FileFacts, News, NewsQueue, Person};
use crate::vault::records::{self, Ended, Ending, Kind, Phase, StoredReply};
use crate::vault::resources::Resources;
use crate::vault::running_clock::RunningClock;
use crate::vault::topology::NewFiles;
use crate::vault::transactions::{Exclusive, Transaction, Transactions};

/// For this long, a client that repeats its commit gets the same reply.
const REMEMBERED_SECONDS: u64 = 24 * 3600;
const MAX_REPLY_HEADER_BYTES: usize = 800;
/// Commits that end within this time are cleared away together.
const CLEARING_DELAY: Duration = Duration::from_millis(25);
/// With this many waiting, they are cleared away at once.
const MAX_UNCLEARED: usize = 1024;
/// After a commit of this many files, freed memory is given back to the system.
const FILES_OF_A_LARGE_COMMIT: usize = 500;
const FILES_IN_AN_AUDIT_LINE: usize = 100;

/// A digest that is the same for the same file ids, in any order. It tells a repeated commit from another one.
pub fn id_set_digest(ids: impl Iterator<Item = FileId>) -> Xxh3 {
    let mut sum: u128 = 0;
    for id in ids {
        sum = sum.wrapping_add(xxh3_128(&id.0.to_be_bytes()));
    }
    Xxh3(sum)
}

/// What the commit of this transaction is to the hook. A copy, a repair or an import is no news.
fn event_of(transaction: &Transaction) -> Option<EventType> {
    match transaction.kind {
        Kind::Undelete => Some(EventType::FileRestored),
        _ if transaction.is_own_work() => None,
        _ => Some(EventType::FileCommitted),
    }
}

/// Writes a reply's body to the log of replies, and returns what the journal keeps of it. This function blocks.
fn store_reply(replies: &HourlyLog, reply: &Reply, now_seconds: u64) -> chunkvault_storage::Result<StoredReply> {
    let if_short = |header: &Option<String>| header.clone().filter(|text| text.len() < MAX_REPLY_HEADER_BYTES);
    let mut body = None;
    if !reply.body.is_empty() {
        body = Some(replies.append(&reply.body, now_seconds)?);
    }
    Ok(StoredReply {
        status: reply.status,
        content_type: if_short(&reply.content_type),
        location: if_short(&reply.location),
        body,
    })
}

/// The item server's yes to a commit, and the files that it was about.
#[derive(Clone, Copy)]
pub struct Accepted<'a> {
    pub reply: &'a Reply,
    pub declared: &'a [DeclaredFile],
    /// In the same order.
    pub manifests: &'a [Manifest],
}

/// Ends transactions, and remembers each ending for a day.
pub struct Endings {
    /// The ended transactions whose staging files and journal entries are still to be cleared away.
    uncleared: Mutex<Vec<Arc<Transaction>>>,
    is_clearing_planned: AtomicBool,
    /// The bodies of the remembered replies.
    replies: HourlyLog,
    transactions: Arc<Transactions>,
    claims: Arc<Claims>,
    new_files: Arc<NewFiles>,
    news: Arc<NewsQueue>,
    store: Arc<Store>,
    journal: Journal,
    upstream: Arc<Upstream>,
    clock: Arc<RunningClock>,
    tasks: Tasks,
}

impl Endings {
    pub fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        claims: &Arc<Claims>,
        new_files: &Arc<NewFiles>,
        news: &Arc<NewsQueue>,
    ) -> Arc<Self> {
        Arc::new(Self {
            uncleared: Mutex::default(),
            is_clearing_planned: AtomicBool::new(false),
            replies: resources.replies.clone(),
            transactions: transactions.clone(),
            claims: claims.clone(),
            new_files: new_files.clone(),
            news: news.clone(),
            store: resources.store.clone(),
            journal: resources.journal.clone(),
            upstream: resources.upstream.clone(),
            clock: resources.clock.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Step 4a: ends the transaction as committed. Nothing is `accepted` when the commit was settled by asking.
    pub async fn record_commit(
        self: &Arc<Self>,
        transaction: &Exclusive<'_>,
        accepted: Option<Accepted<'_>>,
    ) -> Result<()> {
        let ids: Vec<_> = transaction.claims().iter().map(|claim| claim.key.id).collect();
        let files = id_set_digest(ids.iter().copied());
        let reply = accepted.map(|accepted| accepted.reply.clone());
        let replies = self.replies.clone();
        let now = self.clock.seconds();
        let how = move || {
            let reply = reply.map(|reply| store_reply(&replies, &reply, now)).transpose()?;
            Ok(Ended::Committed { files, reply })
        };

        // The files go to replication in the same batch, so that no crash can leave a committed one out.
        let can_settle = self.upstream.can_ask_about(&transaction.database);
        let replicates = can_settle && !transaction.is_transfer();
        let batch = if replicates { self.new_files.batch_of(&ids) } else { Batch::default() };
        match event_of(transaction).filter(|kind| self.news.tells(*kind)) {
            Some(kind) => {
                let news = Box::pin(self.news_of(transaction, accepted)).await?;
                let (batch, places) = self.news.add_to(batch, kind, &transaction.id.to_string(), news);
                // Where the vault can settle a doubt by itself, that also brings back the events which a power cut took.
                let survives = if can_settle { Survives::Kill } else { Survives::PowerCut };
                self.end_with(transaction, how, batch, survives).await?;
                places.keep();
            }
            // If a power cut takes this, the doubt comes back and is settled by asking.
            None => self.end_with(transaction, how, batch, Survives::Kill).await?,
        }
        self.clear_soon().await;
        self.new_files.wake_replication();

        let files = &ids[..ids.len().min(FILES_IN_AN_AUDIT_LINE)];
        tracing::info!(
            target: "audit",
            event = "commit",
            transaction = %transaction.id,
            user = ?transaction.user,
            login = transaction.login,
            count = ids.len(),
            ?files
        );
        Ok(())
    }

    /// Describes each file of a commit that has landed, for the hook.
    async fn news_of(&self, transaction: &Transaction, accepted: Option<Accepted<'_>>) -> Result<Vec<News>> {
        let files = match accepted {
            Some(Accepted { declared, manifests, .. }) => {
                declared.iter().zip(manifests).map(|(file, manifest)| FileFacts::of_declared(file, manifest)).collect()
            }
            None => self.claimed_files(transaction).await?,
        };
        let user = (!transaction.is_own_work()).then(|| Person::owning(transaction));
        let database = transaction.database.name();
        let news =
            |file| News { database: database.clone(), file, user: user.clone(), transaction: Some(transaction.id) };
        Ok(files.into_iter().map(news).collect())
    }

    async fn claimed_files(&self, transaction: &Transaction) -> Result<Vec<FileFacts>> {
        let mut files = Vec::new();
        for claim in transaction.claims() {
            files.push(match self.store.manifest(&claim.key).await {
                Ok(Some(manifest)) if manifest.blob == claim.blob => FileFacts::of(&manifest),
                Err(error) if !error.is_damage() => return Err(error.into()),
                // It has been deleted or lost since.
                _ => FileFacts::of_id(claim.key.id),
            });
        }
        Ok(files)
    }

    /// Ends a transaction that holds no doubt: it drops the staged bytes, and releases any claims.
    pub async fn abandon(self: &Arc<Self>, transaction: &Exclusive<'_>, how: Ended) -> Result<()> {
        // The bytes go first: on a full disk, that is what lets the journal write.
        self.discard_uploads(std::slice::from_ref(transaction)).await?;
        failpoint("rollback.discarded")?;
        self.claims.complete_release(transaction).await?;
        self.end(transaction, how).await
    }

    /// Ends a transaction and clears its staging. Whatever it has published stays in the store.
    pub async fn end(self: &Arc<Self>, transaction: &Exclusive<'_>, how: Ended) -> Result<()> {
        self.end_with(transaction, move || Ok(how), Batch::default(), Survives::Kill).await?;
        self.clear().await;
        Ok(())
    }

    /// Records the ending that `how` makes, together with `batch`. The transaction is left to be cleared away.
    async fn end_with(
        &self,
        transaction: &Exclusive<'_>,
        how: impl FnOnce() -> chunkvault_storage::Result<Ended> + Send + 'static,
        batch: Batch,
        survives: Survives,
    ) -> Result<()> {
        let ended = Arc::clone(transaction);
        let ended_at = self.clock.seconds();
        let make_batch = move || {
            let ending = Ending {
                user: ended.user.clone(),
                database: ended.database.clone(),
                kind: ended.kind,
                ended_at,
                how: how()?,
            };
            Ok(batch.delete(records::transaction(ended.id)).put(records::ending(ended.id), &ending))
        };
        self.journal.make_and_write(make_batch, survives).await?;
        failpoint("transaction.ended")?;

        transaction.state.lock().phase = None;
        self.claims.unreserve(transaction, &transaction.claims());
        self.transactions.remove(transaction);
        self.uncleared.lock().push(Arc::clone(transaction));
        Ok(())
    }

    /// Has the ended transactions cleared away in a moment, together with those that end until then.
    async fn clear_soon(self: &Arc<Self>) {
        let is_overdue = self.uncleared.lock().len() >= MAX_UNCLEARED;
        if is_overdue {
            self.clear().await;
        } else if !self.is_clearing_planned.swap(true, Ordering::SeqCst) {
            let endings = self.clone();
            self.tasks.spawn(Box::pin(async move {
                tokio::time::sleep(CLEARING_DELAY).await;
                endings.is_clearing_planned.store(false, Ordering::SeqCst);
                endings.clear().await;
            }));
        }
    }

    /// Deletes the staging files and journal entries of the transactions that have ended. Whatever a failure leaves
    /// over is swept at the next start.
    async fn clear(&self) {
        let ended = std::mem::take(&mut *self.uncleared.lock());
        let was_large = ended.iter().any(|transaction| transaction.state.lock().files.len() >= FILES_OF_A_LARGE_COMMIT);
        _ = self.discard_uploads(&ended).await;
        let prefixes = ended.iter().map(|transaction| records::entries(transaction.id)).collect();
        _ = self.journal.delete_prefixes(prefixes).await;
        if was_large {
            drop(ended);
            tokio::task::spawn_blocking(chunkvault_base::allocator::release_freed_memory);
        }
    }

    /// Deletes the transactions' staging files. The store keeps its own copy of what they have published.
    async fn discard_uploads(&self, transactions: &[Arc<Transaction>]) -> Result<()> {
        let mut uploads = Vec::new();
        for transaction in transactions {
            let files = transaction.state.lock().take_files();
            uploads.extend(files.into_values());
        }
        if uploads.is_empty() {
            return Ok(());
        }
        for upload in &uploads {
            self.store.forget_progress(upload.blob);
        }
        Ok(blocking(move || uploads.iter().try_for_each(|upload| upload.staged.discard())).await?)
    }

    /// The reply that a commit got, for its repeat. None if there was none, or if a power cut has taken its body.
    pub(super) async fn load_reply(&self, stored: Option<StoredReply>) -> Option<Reply> {
        let StoredReply { status, content_type, location, body } = stored?;
        let body = match body {
            Some(position) => self.replies.read(position).await?,
            None => Bytes::new(),
        };
        Some(Reply { status, content_type, location, body })
    }

    /// The background job that keeps staging and the journal bounded. It ends the transactions that have been idle for
    /// too long, and forgets old endings.
    pub async fn expire(self: Arc<Self>) -> Result<()> {
        let mut errors = FirstError::default();
        for transaction in self.transactions.all() {
            if !self.transactions.has_outlived_ttl(&transaction) {
                continue;
            }
            let Some(gate) = transaction.try_take_gate() else { continue };
            match gate.phase() {
                // Its bytes are in the store, and stay there.
                Some(Phase::InDoubt) => errors.note(self.discard_uploads(std::slice::from_ref(&transaction)).await),
                Some(Phase::Open | Phase::Preparing) => errors.note(self.abandon(&gate, Ended::Expired).await),
                None => {}
            }
        }
        errors.note(self.forget_old_endings().await);
        errors.note(self.store.abort_abandoned().await.map_err(Into::into));
        errors.into_result()
    }

    async fn forget_old_endings(&self) -> Result<()> {
        let cutoff = self.clock.seconds().saturating_sub(REMEMBERED_SECONDS);
        let mut scan = self.journal.scan(records::ENDINGS.into());
        while let Some(mut slice) = scan.next::<Ending>().await? {
            slice.retain(|(_, ending)| ending.ended_at < cutoff);
            // Ids sort by when they began, so a whole slice of young ones ends the search.
            if slice.is_empty() {
                break;
            }
            let with_plans = slice.iter().filter(|(_, ending)| ending.kind.is_resumable());
            let plans = with_plans.filter_map(|(key, _)| records::id_in(key)).map(records::plan);
            self.journal.delete_prefixes(plans.collect()).await?;

            let mut batch = Batch::default();
            for (key, _) in slice {
                batch = batch.delete(key);
            }
            self.journal.write(batch, Survives::Kill).await?;
        }
        Ok(self.replies.forget_before(cutoff).await?)
    }
}
