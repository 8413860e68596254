//! How transactions end: by commit, rollback or expiry. Each ending is remembered for a day.

use std::path::PathBuf;
use std::sync::Arc;

use chunkvault_storage::journal::{Batch, Survives};
use chunkvault_storage::{FileId, IoContext, TransactionId, Xxh3, blocking, durable};

use super::error::failpoint;
use super::records::{self, Ended, Ending, Phase, StoredReply};
use super::transaction::Transaction;
use super::{Code, Result, Vault};
use crate::upstream::{As, Caller, Reply};

const REMEMBERED_SECONDS: u64 = 24 * 3600;
/// With the rest of its record, and escaped, a reply of this length still fits a journal value.
const MAX_INLINE_REPLY_BYTES: usize = 3000;
const FILES_IN_AN_AUDIT_LINE: usize = 100;

/// The same for the same ids, in any order.
pub fn files_digest(ids: impl Iterator<Item = FileId>) -> Xxh3 {
    Xxh3(ids.fold(0, |sum, id| sum.wrapping_add(xxhash_rust::xxh3::xxh3_128(&id.0.to_be_bytes()))))
}

impl Vault {
    fn reply_path(&self, id: TransactionId) -> PathBuf {
        self.settings.data.join("journal/replies").join(id.to_string())
    }

    async fn store_reply(&self, id: TransactionId, reply: &Reply) -> Result<StoredReply> {
        let short = |text: &Option<String>| text.clone().filter(|text| text.len() < 1000);
        let stored = StoredReply {
            status: reply.status,
            content_type: short(&reply.content_type),
            location: short(&reply.location),
            body: None,
        };
        let text = str::from_utf8(&reply.body).ok().filter(|text| text.len() < MAX_INLINE_REPLY_BYTES);
        let inline = text.map(|text| StoredReply { body: Some(text.into()), ..stored.clone() });
        if let Some(inline) =
            inline.filter(|inline| serde_json::to_vec(inline).is_ok_and(|json| json.len() < MAX_INLINE_REPLY_BYTES))
        {
            return Ok(inline);
        }
        let (path, body) = (self.reply_path(id), reply.body.clone());
        blocking(move || durable::write_private(&path, &body)).await?;
        Ok(stored)
    }

    pub(super) async fn load_reply(&self, id: TransactionId, stored: Option<StoredReply>) -> Option<Reply> {
        let StoredReply { status, content_type, location, body } = stored?;
        let path = self.reply_path(id);
        let body = match body {
            Some(text) => text.into_bytes(),
            None => blocking(move || std::fs::read(&path).doing("read", &path)).await.ok()?,
        };
        Some(Reply { status, content_type, location, body: body.into() })
    }

    /// Step 4a. Needs the gate.
    pub(super) async fn record_commit(
        self: &Arc<Self>,
        transaction: &Arc<Transaction>,
        reply: Option<&Reply>,
    ) -> Result<()> {
        let ids: Vec<_> = transaction.claims().iter().map(|claim| claim.key.id).collect();
        let reply = match reply {
            Some(reply) => Some(self.store_reply(transaction.id, reply).await?),
            None => None,
        };
        // In the same batch, so that no crash can leave a committed file out of the queue.
        let replicates = self.upstream.has_service_account() && !super::regions::is_transfer(transaction);
        let queued = ids.iter().filter(|_| replicates && transaction.database == self.upstream.database);
        let batch =
            queued.fold(Batch::default(), |batch, id| batch.put(records::new_file(*id), &self.environment.now_unix()));
        self.end(transaction, Ended::Committed { files: files_digest(ids.iter().copied()), reply }, batch).await?;
        let files = &ids[..ids.len().min(FILES_IN_AN_AUDIT_LINE)];
        tracing::info!(target: "audit", event = "commit", transaction = %transaction.id, user = ?transaction.user, count = ids.len(), ?files);
        Ok(())
    }

    /// Needs the gate. Clears staging afterwards, and leaves the store as it is.
    pub(super) async fn end(self: &Arc<Self>, transaction: &Arc<Transaction>, how: Ended, batch: Batch) -> Result<()> {
        let is_commit = matches!(how, Ended::Committed { .. });
        let (user, database) = (transaction.user.clone(), transaction.database.clone());
        let ending = Ending { user, database, ended_unix: self.environment.now_unix(), how };
        let batch = batch.delete(records::transaction(transaction.id)).put(records::ending(transaction.id), &ending);
        // If a power cut takes this, the doubt comes back and is settled by asking.
        self.journal.write(batch, Survives::Kill).await?;
        failpoint("transaction.ended")?;
        transaction.state.lock().phase = None;
        self.unreserve(transaction, &transaction.claims());
        self.transactions.lock().remove(transaction);
        let (vault, transaction) = (self.clone(), transaction.clone());
        let clear = async move {
            // What is left over is swept at the next start.
            let cleared = vault.discard_uploads(&transaction).await;
            _ = cleared.and(vault.journal.delete_prefix(records::entries(transaction.id)).await.map_err(Into::into));
        };
        match is_commit {
            true => drop(self.tasks.spawn(clear)),
            false => clear.await,
        }
        Ok(())
    }

    async fn discard_uploads(&self, transaction: &Transaction) -> Result<()> {
        let uploads = std::mem::take(&mut transaction.state.lock().files);
        uploads.values().for_each(|upload| self.store.forget(upload.blob));
        if !uploads.is_empty() {
            blocking(move || uploads.values().try_for_each(|upload| upload.staged.discard())).await?;
        }
        Ok(())
    }

    /// Ends a transaction that holds no doubt. Needs the gate.
    pub(super) async fn abandon(self: &Arc<Self>, transaction: &Arc<Transaction>, how: Ended) -> Result<()> {
        // The bytes go first: on a full disk, that is what lets the journal write.
        self.discard_uploads(transaction).await?;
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
        let idle_seconds = self.environment.now_unix().saturating_sub(state.active_unix);
        state.chunks_in_flight == 0 && idle_seconds > self.settings.transaction_ttl.as_secs()
    }

    /// The background job that keeps staging and the journal bounded.
    pub(super) async fn expire(self: Arc<Self>) -> Result<()> {
        let (transactions, mut outcome) = (self.transactions.lock().all(), Ok(()));
        for transaction in transactions.iter().filter(|transaction| self.has_outlived_ttl(transaction)) {
            let Ok(_gate) = transaction.gate.try_write() else { continue };
            outcome = outcome.and(match transaction.phase() {
                // Its bytes are in the store, and stay there.
                Some(Phase::InDoubt) => self.discard_uploads(transaction).await,
                Some(_) => self.abandon(transaction, Ended::Expired).await,
                None => Ok(()),
            });
        }
        outcome.and(self.forget_endings().await).and(self.store.abort_abandoned().await.map_err(Into::into))
    }

    async fn forget_endings(&self) -> Result<()> {
        let cutoff = self.environment.now_unix().saturating_sub(REMEMBERED_SECONDS);
        let mut scan = self.journal.scan(records::ENDINGS.into());
        while let Some(slice) = scan.next::<Ending>().await? {
            let mut batch = Batch::default();
            let ids =
                slice.into_iter().filter_map(|(key, ending)| Some((records::id_in::<TransactionId>(&key)?, ending)));
            // Ids sort by when they began, so the first young one ends the search.
            let (old, young): (Vec<_>, Vec<_>) = ids.partition(|(id, _)| id.began_unix() < cutoff);
            for (id, ending) in old.into_iter().filter(|(_, ending)| ending.ended_unix < cutoff) {
                if let Ended::Committed { reply: Some(StoredReply { body: None, .. }), .. } = ending.how {
                    let path = self.reply_path(id);
                    blocking(move || durable::remove(&path)).await?;
                }
                batch = batch.delete(records::ending(id));
            }
            self.journal.write(batch, Survives::Kill).await?;
            if !young.is_empty() {
                break;
            }
        }
        Ok(())
    }
}
