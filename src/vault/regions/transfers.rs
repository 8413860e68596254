//! The list of files that are being fetched from other regions. One transfer serves the replica and every reader.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileKey, FileRecord, VaultId};
use parking_lot::Mutex;

use super::fetcher::Fetcher;
use super::transfer::{Relay, Transfer};
use crate::upstream::Upstream;
use crate::vault::background::Tasks;
use crate::vault::commits::Endings;
use crate::vault::error::{Code, Result, stopping};
use crate::vault::records::{Ended, Phase};
use crate::vault::resources::Resources;

/// How long a fetched file that is not kept waits for more readers.
const LINGER: Duration = Duration::from_secs(60);
const MAX_TRANSFERS: usize = 640;
/// Copies that nobody waits for leave the rest to readers.
const MAX_BACKGROUND_TRANSFERS: usize = 512;
/// A transfer that nobody uses is held by the list and by its own task.
const REFERENCES_OF_AN_IDLE_TRANSFER: usize = 2;

/// Starts transfers, lets others join them, and drops their staged bytes when nobody wants them any more.
pub struct Transfers {
    list: Mutex<HashMap<FileKey, Arc<Transfer>>>,
    vault: VaultId,
    fetcher: Fetcher,
    endings: Arc<Endings>,
    upstream: Arc<Upstream>,
    tasks: Tasks,
}

impl Transfers {
    pub fn new(resources: &Resources, fetcher: Fetcher, endings: &Arc<Endings>) -> Arc<Self> {
        Arc::new(Self {
            list: Mutex::default(),
            vault: resources.settings.id,
            fetcher,
            endings: endings.clone(),
            upstream: resources.upstream.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Whether another vault holds the File, and this one has the service account that it needs to ask for it.
    pub fn can_fetch(&self, key: &FileKey, record: &FileRecord) -> bool {
        let is_elsewhere = record.current().any(|row| row.vault != self.vault);
        is_elsewhere && self.upstream.can_ask_about(&key.database)
    }

    /// Fetches the file for a reader, who gets its bytes as they arrive.
    pub async fn relay(self: &Arc<Self>, key: &FileKey, record: &FileRecord) -> Result<Relay> {
        let transfer = self.join_or_start(key, record, MAX_TRANSFERS)?;
        Relay::join(transfer).await
    }

    /// Fetches the file for a copy that no reader waits for.
    pub(super) fn in_background(self: &Arc<Self>, key: &FileKey, record: &FileRecord) -> Result<Arc<Transfer>> {
        self.join_or_start(key, record, MAX_BACKGROUND_TRANSFERS)
    }

    /// Takes the transfer off the list, so that the next caller starts another.
    pub(super) fn forget(&self, key: &FileKey, transfer: &Arc<Transfer>) {
        let mut list = self.list.lock();
        if list.get(key).is_some_and(|listed| Arc::ptr_eq(listed, transfer)) {
            list.remove(key);
        }
        transfer.mark_unlisted();
    }

    /// Joins the file's transfer, or starts it if there are fewer than `most`.
    fn join_or_start(self: &Arc<Self>, key: &FileKey, record: &FileRecord, most: usize) -> Result<Arc<Transfer>> {
        let mut list = self.list.lock();
        if let Some(listed) = list.get(key) {
            if record.located.iter().any(|row| listed.holders.contains(row)) {
                return Ok(listed.clone());
            }
            // The id has been deleted and used again, and the old bytes are not the new File's.
            listed.mark_unlisted();
            list.remove(key);
        }
        if list.len() >= most {
            evict_an_idle_one(&mut list)?;
        }

        let transfer = Transfer::of(record);
        list.insert(key.clone(), transfer.clone());
        self.tasks.spawn(Box::pin(self.clone().run(key.clone(), record.clone(), transfer.clone())));
        Ok(transfer)
    }

    async fn run(self: Arc<Self>, key: FileKey, record: FileRecord, transfer: Arc<Transfer>) {
        self.tasks.run_until_stop(self.fetch_and_linger(&key, &record, &transfer)).await;
        // A stop must not leave its readers waiting.
        transfer.end(Err(stopping()));
    }

    async fn fetch_and_linger(&self, key: &FileKey, record: &FileRecord, transfer: &Arc<Transfer>) {
        if let Err(error) = self.fetcher.fetch(key, record, transfer).await {
            // What is staged stays, and the next transfer goes on from there.
            self.forget(key, transfer);
            transfer.end(Err(error));
            return;
        }
        transfer.end(Ok(()));

        let Some(head) = transfer.head() else { return };
        _ = tokio::time::timeout(LINGER, transfer.wait_until_unlisted()).await;
        let gate = head.transaction.take_gate().await;
        self.forget(key, transfer);
        let is_taken_over = self.list.lock().contains_key(key);
        if gate.phase() == Some(Phase::Open) && !is_taken_over {
            // Expiry ends it if this fails.
            _ = self.endings.abandon(&gate, Ended::RolledBack).await;
        }
    }
}

/// Makes room by dropping a transfer that has ended, and is only waiting for readers that may never come.
fn evict_an_idle_one(list: &mut HashMap<FileKey, Arc<Transfer>>) -> Result<()> {
    let is_idle = |transfer: &Arc<Transfer>| {
        transfer.has_ended() && Arc::strong_count(transfer) <= REFERENCES_OF_AN_IDLE_TRANSFER
    };
    let Some((key, idle)) = list.iter().find(|(_, transfer)| is_idle(transfer)) else {
        return Code::Busy.fail("too many files are being fetched from other regions; try again");
    };
    idle.mark_unlisted();
    let key = key.clone();
    list.remove(&key);
    Ok(())
}
