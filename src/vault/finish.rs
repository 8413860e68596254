//! How transactions end: by commit, rollback or expiry. Each ending is remembered for a day.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileId, TransactionId, Xxh3};
use chunkvault_storage::blocking;
use chunkvault_storage::journal::{Batch, Survives};

use super::error::failpoint;
use super::records::{Ended, Ending, Phase, StoredReply};
use super::transaction::Transaction;
use super::{Code, Result, Vault, records};
use crate::upstream::{As, Caller, Reply};

const REMEMBERED_SECONDS: u64 = 24 * 3600;
const MAX_REPLY_HEADER_BYTES: usize = 800;
/// Commits that end within this time are cleared away together.
const CLEARING_DELAY: Duration = Duration::from_millis(25);
const FILES_OF_A_LARGE_COMMIT: usize = 500;
const MAX_UNCLEARED: usize = 1024;
const FILES_IN_AN_AUDIT_LINE: usize = 100;

/// The same for the same ids, in any order.
pub fn files_digest(ids: impl Iterator<Item = FileId>) -> Xxh3 {
    Xxh3(ids.fold(0, |sum, id| sum.wrapping_add(xxhash_rust::xxh3::xxh3_128(&id.0.to_be_bytes()))))
}

impl Vault {
    async fn store_reply(&self, reply: &Reply) -> Result<StoredReply> {
        let short = |text: &Option<String>| text.clone().filter(|text| text.len() < MAX_REPLY_HEADER_BYTES);
        let body = match reply.body.is_empty() {
            true => None,
            false => Some(self.replies.add(reply.body.clone(), self.clock.seconds()).await?),
        };
        Ok(StoredReply {
            status: reply.status,
            content_type: short(&reply.content_type),
            location: short(&reply.location),
            body,
        })
    }

    pub(super) async fn load_reply(&self, stored: Option<StoredReply>) -> Option<Reply> {
        let StoredReply { status, content_type, location, body } = stored?;
        let body = match body {
            Some(position) => self.replies.read(position).await?,
            None => Default::default(),
        };
        Some(Reply { status, content_type, location, body })
    }

    /// Step 4a. Needs the gate.
    pub(super) async fn record_commit(
        self: &Arc<Self>,
        transaction: &Arc<Transaction>,
        reply: Option<&Reply>,
    ) -> Result<()> {
        let ids: Vec<_> = transaction.claims().iter().map(|claim| claim.key.id).collect();
        let reply = match reply {
            Some(reply) => Some(self.store_reply(reply).await?),
            None => None,
        };
        // In the same batch, so that no crash can leave a committed file out of the queue.
        let replicates =
            self.upstream.can_ask_about(&transaction.database) && !super::regions::is_transfer(transaction);
        let queued = ids.iter().filter(|_| replicates);
        let batch =
            queued.fold(Batch::default(), |batch, id| batch.put(records::new_file(*id), &self.environment.now_unix()));
        self.end(transaction, Ended::Committed { files: files_digest(ids.iter().copied()), reply }, batch).await?;
        self.note_new_files();
        let files = &ids[..ids.len().min(FILES_IN_AN_AUDIT_LINE)];
        tracing::info!(target: "audit", event = "commit", transaction = %transaction.id, user = ?transaction.user, login = transaction.login, count = ids.len(), ?files);
        Ok(())
    }

    /// Needs the gate. Clears staging afterwards, and leaves the store as it is.
    pub(super) async fn end(self: &Arc<Self>, transaction: &Arc<Transaction>, how: Ended, batch: Batch) -> Result<()> {
        let is_commit = matches!(how, Ended::Committed { .. });
        let (user, database) = (transaction.user.clone(), transaction.database.clone());
        let ending = Ending { user, database, ended_at: self.clock.seconds(), how };
        let batch = batch.delete(records::transaction(transaction.id)).put(records::ending(transaction.id), &ending);
        // If a power cut takes this, the doubt comes back and is settled by asking.
        self.journal.write(batch, Survives::Kill).await?;
        failpoint("transaction.ended")?;
        transaction.state.lock().phase = None;
        self.unreserve(transaction, &transaction.claims());
        self.transactions.lock().remove(transaction);
        let is_first = {
            let mut ended = self.ended.lock();
            ended.push(transaction.clone());
            ended.len() == 1
        };
        if !is_commit || self.ended.lock().len() >= MAX_UNCLEARED {
            self.clear_ended().await;
        } else if is_first {
            let vault = self.clone();
            self.spawn(async move {
                tokio::time::sleep(CLEARING_DELAY).await;
                vault.clear_ended().await;
            });
        }
        Ok(())
    }

    /// What this leaves over is swept at the next start.
    async fn clear_ended(&self) {
        let ended = std::mem::take(&mut *self.ended.lock());
        let was_large = ended.iter().any(|transaction| transaction.state.lock().files.len() >= FILES_OF_A_LARGE_COMMIT);
        _ = self.discard_uploads(&ended).await;
        _ = self
            .journal
            .delete_prefixes(ended.iter().map(|transaction| records::entries(transaction.id)).collect())
            .await;
        if was_large {
            drop(ended);
            tokio::task::spawn_blocking(chunkvault_base::allocator::release_freed_memory);
        }
    }

    async fn discard_uploads(&self, transactions: &[Arc<Transaction>]) -> Result<()> {
        let uploads: Vec<_> = transactions
            .iter()
            .flat_map(|transaction| std::mem::take(&mut transaction.state.lock().files).into_values())
            .collect();
        uploads.iter().for_each(|upload| self.store.forget(upload.blob));
        if !uploads.is_empty() {
            blocking(move || uploads.iter().try_for_each(|upload| upload.staged.discard())).await?;
        }
        Ok(())
    }

    /// Ends a transaction that holds no doubt. Needs the gate.
    pub(super) async fn abandon(self: &Arc<Self>, transaction: &Arc<Transaction>, how: Ended) -> Result<()> {
        // The bytes go first: on a full disk, that is what lets the journal write.
        self.discard_uploads(std::slice::from_ref(transaction)).await?;
        failpoint("rollback.discarded")?;
        self.finish_release(transaction).await?;
        self.end(transaction, how, Batch::default()).await
    }

    pub async fn rollback(self: &Arc<Self>, caller: &Caller, id: TransactionId) -> Result<()> {
        let (vault, caller) = (self.clone(), caller.clone());
        self.unstoppable(async move {
            if let Some(transaction) = vault.owned(&caller, id) {
                let _gate = transaction.gate.write().await;
                match transaction.phase() {
                    Some(Phase::InDoubt)
                        if !vault.settle(&transaction, As::Caller(&caller.credentials)).await.unwrap_or(false) =>
                    {
                        return Code::TransactionInDoubt.fail(
                            "the item server may have this transaction's commit, so its files stay; repeat the commit",
                        );
                    }
                    Some(Phase::Open | Phase::Preparing) => {
                        return vault.abandon(&transaction, Ended::RolledBack).await;
                    }
                    _ => {}
                }
            }
            match vault.ending(&caller, id).await? {
                committed @ Ended::Committed { .. } => Err(committed.refusal(id)),
                _ => Ok(()),
            }
        })
        .await
    }

    pub(super) fn has_outlived_ttl(&self, transaction: &Transaction) -> bool {
        let state = transaction.state.lock();
        let idle_seconds = self.clock.seconds_since(state.active_at);
        state.chunks_in_flight == 0 && idle_seconds > self.settings.transaction_ttl.as_secs()
    }

    /// The background job that keeps staging and the journal bounded.
    pub(super) async fn expire(self: Arc<Self>) -> Result<()> {
        let (transactions, mut outcome) = (self.transactions.lock().all(), Ok(()));
        for transaction in transactions.iter().filter(|transaction| self.has_outlived_ttl(transaction)) {
            let Ok(_gate) = transaction.gate.try_write() else { continue };
            outcome = outcome.and(match transaction.phase() {
                // Its bytes are in the store, and stay there.
                Some(Phase::InDoubt) => self.discard_uploads(std::slice::from_ref(transaction)).await,
                Some(_) => self.abandon(transaction, Ended::Expired).await,
                None => Ok(()),
            });
        }
        outcome.and(self.forget_endings().await).and(self.store.abort_abandoned().await.map_err(Into::into))
    }

    async fn forget_endings(&self) -> Result<()> {
        let cutoff = self.clock.seconds().saturating_sub(REMEMBERED_SECONDS);
        let mut scan = self.journal.scan(records::ENDINGS.into());
        while let Some(mut slice) = scan.next::<Ending>().await? {
            slice.retain(|(_, ending)| ending.ended_at < cutoff);
            // Ids sort by when they began, so a whole slice of young ones ends the search.
            if slice.is_empty() {
                break;
            }
            let keys = slice.into_iter().map(|(key, _)| key);
            self.journal.write(keys.fold(Batch::default(), Batch::delete), Survives::Kill).await?;
        }
        Ok(self.replies.forget_before(cutoff).await?)
    }
}
