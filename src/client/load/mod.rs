//! The load generator behind `chunkvault bench`. It runs whole transactions against a vault, and times each call.
//!
//! Its bytes and checksums are made once, so that it costs far less than the vault that it measures.

mod pattern;
mod plan;
mod tally;

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, VAULT_SERVER_PATH};
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryStreamExt};
use http::Method;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::pattern::Pattern;
pub use self::plan::{Plan, WeightedSize};
use self::tally::Tally;
pub use self::tally::{Latency, Summary};
use super::transaction::{NamedFile, Transaction};
use super::{Client, ClientError, Result};

/// Without a pause after each failure, a vault that is down would be asked as fast as it can refuse.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(20);
/// No transaction is due later than this, so that the sum of times cannot overflow.
const LATEST_DUE_SECONDS: f64 = 1e9;

/// Puts the planned load on the vault at `vault_url`, and returns what was measured.
pub async fn run(client: &Client, vault_url: &str, plan: &Plan) -> Summary {
    let run = Run {
        client,
        vault_url,
        plan,
        pattern: Pattern::new(plan),
        started: Instant::now(),
        next_number: Mutex::new(0),
        tally: Mutex::default(),
    };
    let workers: FuturesUnordered<_> = (0..plan.connections).map(|_| run.work()).collect();
    workers.collect::<()>().await;
    run.summarise()
}

/// What the workers of one run share.
struct Run<'a> {
    client: &'a Client,
    vault_url: &'a str,
    plan: &'a Plan,
    pattern: Pattern,
    started: Instant,
    /// The number of the first transaction that no worker has taken yet.
    next_number: Mutex<u64>,
    tally: Mutex<Tally>,
}

impl Run<'_> {
    /// Returns when a transaction should start, if the plan has a fixed rate.
    fn due(&self, number: u64) -> Option<Instant> {
        let rate = self.plan.transactions_per_second?;
        let seconds = (number as f64 / rate).min(LATEST_DUE_SECONDS);
        Some(self.started + Duration::from_secs_f64(seconds))
    }

    /// Tells whether the plan has room for a transaction with this number that starts at this time.
    fn is_planned(&self, number: u64, start: Instant) -> bool {
        let is_within_count = self.plan.max_transactions.is_none_or(|most| number < most);
        let is_within_time = self.plan.duration.is_none_or(|duration| start < self.started + duration);
        is_within_count && is_within_time
    }

    /// Takes the number of the next transaction, or returns none if the run is over.
    fn take_number(&self) -> Option<u64> {
        let mut next_number = self.next_number.lock();
        let number = *next_number;
        let now = Instant::now();
        let start = self.due(number).map_or(now, |due| due.max(now));
        if !self.is_planned(number, start) {
            return None;
        }
        *next_number += 1;
        Some(number)
    }

    /// Runs one transaction after another, as one connection.
    async fn work(&self) {
        while let Some(number) = self.take_number() {
            let due = self.due(number);
            if let Some(due) = due
                && due > Instant::now()
            {
                tokio::time::sleep_until(due).await;
            }
            // It is timed from when it was due, so that a stall counts against every transaction that it delays.
            let timed_from = due.unwrap_or_else(Instant::now);
            if let Err(error) = self.transact(number, timed_from).await {
                self.tally.lock().add_error(&error);
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }

    /// Awaits `call`, and records the time from `since` to its end under `name`, whether or not it succeeds.
    async fn timed<T>(&self, name: &'static str, since: Instant, call: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = call.await;
        self.tally.lock().add_latency(name, since.elapsed());
        outcome
    }

    /// Uploads and commits new files, and then reads them back and deletes them if the plan says so.
    async fn transact(&self, number: u64, timed_from: Instant) -> Result<()> {
        let files: Vec<_> = (0..self.plan.files_per_transaction).map(|_| self.new_file()).collect();
        let transaction = self.timed("begin", timed_from, Transaction::begin(self.client, self.vault_url)).await?;
        if let Err(error) = self.timed("transaction", timed_from, self.send_and_commit(&transaction, &files)).await {
            _ = transaction.rollback().await;
            return Err(error);
        }
        let bytes = files.iter().map(|file| file.size).sum();
        self.tally.lock().add_commit(bytes, self.started.elapsed());

        for file in &files {
            if self.plan.verifies(number) {
                self.timed("download", Instant::now(), self.verify(file)).await?;
            }
            if self.plan.deletes_files {
                let path = format!("File('{}')", file.id);
                self.timed("delete", Instant::now(), self.client.odata(Method::DELETE, &path, None)).await?;
            }
        }
        Ok(())
    }

    fn new_file(&self) -> NamedFile<'static> {
        NamedFile { id: FileId(rand::random()), name: "bench.bin", size: self.plan.random_size(), is_private: false }
    }

    async fn send_and_commit(&self, transaction: &Transaction<'_>, files: &[NamedFile<'_>]) -> Result<()> {
        for file in files {
            let chunk_count = self.pattern.chunk_count(file);
            for sent in 0..chunk_count {
                let index = if self.plan.sends_last_chunk_first { chunk_count - 1 - sent } else { sent };
                let chunk = self.pattern.chunk(file, index);
                let checksum = self.plan.sends_checksums.then(|| self.pattern.checksum(&chunk));
                let send = transaction.send_chunk(file, chunk.offset_in_file, self.pattern.bytes(&chunk), checksum);
                self.timed("upload", Instant::now(), send).await?;
            }
        }
        self.timed("commit", Instant::now(), transaction.commit(files)).await
    }

    async fn verify(&self, file: &NamedFile<'_>) -> Result<()> {
        if !self.reads_back_as_sent(file).await? {
            return Err(ClientError::Other("a file came back with other bytes than were sent".into()));
        }
        self.tally.lock().add_verified_file();
        Ok(())
    }

    /// Downloads a file, and compares it with the pattern as it arrives.
    async fn reads_back_as_sent(&self, file: &NamedFile<'_>) -> Result<bool> {
        let url = format!("{}{VAULT_SERVER_PATH}?fileId={}", self.vault_url, file.id);
        let mut remote = self.client.fetch(Method::GET, &url, 0).await?;
        if remote.file.size != file.size {
            return Ok(false);
        }

        // The pieces of the download do not end where the chunks did.
        let mut received = Bytes::new();
        for index in 0..self.pattern.chunk_count(file) {
            let mut expected = self.pattern.bytes(&self.pattern.chunk(file, index));
            while !expected.is_empty() {
                if received.is_empty() {
                    received = remote.bytes.try_next().await?.unwrap_or_default();
                }
                let length = received.len().min(expected.len());
                if length == 0 || received.split_to(length) != expected.split_to(length) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    fn summarise(self) -> Summary {
        let mut number = *self.next_number.lock();
        while let Some(due) = self.due(number)
            && self.is_planned(number, due)
        {
            self.tally.lock().add_not_started(due.elapsed());
            number += 1;
        }
        let elapsed = self.started.elapsed();
        self.tally.into_inner().summarise(elapsed)
    }
}
