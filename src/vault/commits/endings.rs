//! Recording how transactions end, by commit, rollback or expiry, and clearing up after them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, Xxh3};
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::Store;
use chunkvault_storage::{HourlyLog, blocking};
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::claims::Claims;
use crate::upstream::{Reply, Upstream};
use crate::vault::background::Tasks;
use crate::vault::error::{FirstError, Result, failpoint};
use crate::vault::records::{self, Ended, Ending, Phase, StoredReply};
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
    ) -> Arc<Self> {
        Arc::new(Self {
            uncleared: Mutex::default(),
            is_clearing_planned: AtomicBool::new(false),
            replies: resources.replies.clone(),
            transactions: transactions.clone(),
            claims: claims.clone(),
            new_files: new_files.clone(),
            store: resources.store.clone(),
            journal: resources.journal.clone(),
            upstream: resources.upstream.clone(),
            clock: resources.clock.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Step 4a: ends the transaction as committed. There is no reply when the commit was settled by asking.
    pub async fn record_commit(self: &Arc<Self>, transaction: &Exclusive<'_>, reply: Option<&Reply>) -> Result<()> {
        let ids: Vec<_> = transaction.claims().iter().map(|claim| claim.key.id).collect();
        let files = id_set_digest(ids.iter().copied());
        let reply = reply.cloned();
        let replies = self.replies.clone();
        let now = self.clock.seconds();
        let how = move || {
            let reply = reply.map(|reply| store_reply(&replies, &reply, now)).transpose()?;
            Ok(Ended::Committed { files, reply })
        };

        // The files go to replication in the same batch, so that no crash can leave a committed one out.
        let replicates = self.upstream.can_ask_about(&transaction.database) && !transaction.is_transfer();
        let batch = if replicates { self.new_files.batch_of(&ids) } else { Batch::default() };
        self.end_with(transaction, how, batch).await?;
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
        self.end_with(transaction, move || Ok(how), Batch::default()).await?;
        self.clear().await;
        Ok(())
    }

    /// Records the ending that `how` makes, together with `batch`. The transaction is left to be cleared away.
    async fn end_with(
        &self,
        transaction: &Exclusive<'_>,
        how: impl FnOnce() -> chunkvault_storage::Result<Ended> + Send + 'static,
        batch: Batch,
    ) -> Result<()> {
        let ended = Arc::clone(transaction);
        let ended_at = self.clock.seconds();
        let make_batch = move || {
            let ending = Ending { user: ended.user.clone(), database: ended.database.clone(), ended_at, how: how()? };
            Ok(batch.delete(records::transaction(ended.id)).put(records::ending(ended.id), &ending))
        };
        // If a power cut takes this, the doubt comes back and is settled by asking.
        self.journal.make_and_write(make_batch, Survives::Kill).await?;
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
            let mut batch = Batch::default();
            for (key, _) in slice {
                batch = batch.delete(key);
            }
            self.journal.write(batch, Survives::Kill).await?;
        }
        Ok(self.replies.forget_before(cutoff).await?)
    }
}
