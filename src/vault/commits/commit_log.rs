//! The vault's part in the store's commit log: recovering its commits at a start, and having it settled.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use chunkvault_base::TransactionId;
use chunkvault_storage::journal::{Journal, Survives};
use chunkvault_storage::store::{CommitLogOptions, Store};
use tokio::sync::Notify;

use crate::vault::error::Result;
use crate::vault::pairing::Paired;
use crate::vault::records::{self, Ending, Phase, TransactionRecord};
use crate::vault::settings::VaultSettings;

/// For about this long, a small commit may be durable in the log alone.
pub const SETTLING_PAUSE: Duration = Duration::from_secs(5);

const RECOVERY_HAS_FAILED: &str = "cannot put back the last commits from commit-log/, which may hold their only copy";

/// Opens the log, and puts what a crash has left only there into the store and the journal. Returns what is signalled
/// when the log should be settled early.
pub(in crate::vault) async fn open(
    store: &mut Store,
    settings: &VaultSettings,
    paired: &Paired,
    journal: &Journal,
) -> anyhow::Result<Arc<Notify>> {
    let filling = Arc::new(Notify::new());
    let options = CommitLogOptions {
        dir: settings.data.join("commit-log"),
        is_wanted: settings.uses_commit_log,
        node: paired.node,
        store: paired.store,
        journal: journal.clone(),
        filling: filling.clone(),
    };
    let intents = store.open_log(options).await.context(RECOVERY_HAS_FAILED)?;

    for intent in intents {
        // A lost journal has taken all transactions with it, and a scrub deals with what they have left.
        if !paired.journal_was_lost && has_forgotten_commit(journal, intent.transaction).await? {
            journal.write(intent.batch, Survives::Kill).await?;
        }
    }
    store.settle_log().await.context(RECOVERY_HAS_FAILED)?;
    Ok(filling)
}

/// Whether the journal knows nothing of the transaction's commit, nor of anything that came after it.
async fn has_forgotten_commit(journal: &Journal, id: TransactionId) -> chunkvault_storage::Result<bool> {
    if let Some(record) = journal.get::<TransactionRecord>(records::transaction(id)).await? {
        return Ok(record.phase == Phase::Open);
    }
    let ending = journal.get::<Ending>(records::ending(id)).await?;
    Ok(ending.is_none())
}

/// The background job that keeps the log short.
pub async fn settle(store: Arc<Store>) -> Result<()> {
    Ok(store.settle_log().await?)
}
