//! The load generator behind `chunkvault bench`. It runs transactions and downloads against a vault, and times each
//! call.
//!
//! Its bytes and checksums are made once, so that it costs far less than the vault that it measures.

mod chart;
mod pattern;
mod plan;
mod report;
mod shelf;
mod tally;
mod timeline;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, VAULT_SERVER_PATH};
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryStreamExt};
use http::Method;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::pattern::Pattern;
pub use self::plan::{Plan, WeightedSize};
pub use self::report::Report;
use self::shelf::Shelf;
pub use self::tally::{Latency, Summary};
use self::tally::{READ, TRANSACTION, Tally};
use super::transaction::{NamedFile, Transaction};
use super::{Client, ClientError, Result};

/// Without a pause after each failure, a vault that is down would be asked as fast as it can refuse.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(20);
const FILE_NAME: &str = "bench.bin";
/// No transaction is due later than this, so that the sum of times cannot overflow.
const LATEST_DUE_SECONDS: f64 = 1e9;

/// Puts the planned load on the vault at `vault_url`, and returns what was measured.
///
/// Once `ended_early` is cancelled, nothing more is started.
pub async fn run(client: &Client, vault_url: &str, plan: &Plan, ended_early: &CancellationToken) -> Summary {
    let run = Run {
        client,
        vault_url,
        plan,
        pattern: Pattern::new(plan),
        started: Instant::now(),
        ended_early,
        next_number: Mutex::new(0),
        transaction_count: AtomicU64::new(0),
        first_turn_ended: CancellationToken::new(),
        shelf: Mutex::default(),
        tally: Mutex::default(),
    };
    let workers: FuturesUnordered<_> = (0..plan.connections).map(|_| run.work()).collect();
    workers.collect::<()>().await;

    run.count_not_started();
    let elapsed = run.started.elapsed();
    if plan.deletes_files {
        run.clear_shelf(elapsed).await;
    }
    run.tally.into_inner().summarise(elapsed, plan.share_of_reads > 0.0)
}

/// What the workers of one run share.
struct Run<'a> {
    client: &'a Client,
    vault_url: &'a str,
    plan: &'a Plan,
    pattern: Pattern,
    started: Instant,
    ended_early: &'a CancellationToken,
    /// The number of the first transaction or read that no worker has taken yet.
    next_number: Mutex<u64>,
    /// How many of those that were taken are transactions.
    transaction_count: AtomicU64,
    first_turn_ended: CancellationToken,
    shelf: Mutex<Shelf>,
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
        if !self.is_planned(number, start) || self.ended_early.is_cancelled() {
            return None;
        }
        *next_number += 1;
        Some(number)
    }

    /// Runs one transaction or read after another, as one connection.
    async fn work(&self) {
        while let Some(number) = self.take_number() {
            let due = self.due(number);
            if let Some(due) = due
                && due > Instant::now()
                && self.ended_early.run_until_cancelled(tokio::time::sleep_until(due)).await.is_none()
            {
                return;
            }
            // It is timed from when it was due, so that a stall counts against every transaction that it delays.
            let mut timed_from = due.unwrap_or_else(Instant::now);
            let is_read = self.plan.is_read(number);
            if is_read && !self.first_turn_ended.is_cancelled() {
                // That turn brings the first file to read.
                self.first_turn_ended.cancelled().await;
                timed_from = Instant::now();
            }
            // While every commit has failed, a read is replaced by another try.
            let file_to_read = if is_read { self.shelf.lock().random_file() } else { None };
            let outcome = match file_to_read {
                Some(file) => self.timed(READ, timed_from, self.read(&file)).await,
                None => self.transact(timed_from).await,
            };
            if number == 0 {
                self.first_turn_ended.cancel();
            }
            if let Err(error) = outcome {
                self.tally.lock().add_error(&error, self.started.elapsed());
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }

    /// Awaits `call`, and records the time from `since` to its end under `name`, whether or not it succeeds.
    async fn timed<T>(&self, name: &'static str, since: Instant, call: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = call.await;
        self.tally.lock().add_latency(name, since.elapsed(), self.started.elapsed());
        outcome
    }

    /// Uploads and commits new files, and then reads them back and deletes them if the plan says so.
    async fn transact(&self, timed_from: Instant) -> Result<()> {
        let number = self.transaction_count.fetch_add(1, Ordering::Relaxed);
        let files: Vec<_> = (0..self.plan.files_per_transaction).map(|_| self.new_file()).collect();
        let begin = Transaction::begin(self.client, self.vault_url, self.plan.route);
        let transaction = self.timed("begin", timed_from, begin).await?;
        if let Err(error) = self.timed(TRANSACTION, timed_from, self.send_and_commit(&transaction, &files)).await {
            _ = transaction.rollback().await;
            return Err(error);
        }
        let bytes = files.iter().map(|file| file.size).sum();
        self.tally.lock().add_commit(bytes, self.started.elapsed());

        for file in &files {
            if self.plan.verifies(number) {
                self.timed("download", Instant::now(), self.download(file, &|_| {})).await?;
                self.tally.lock().add_verified_file();
            }
            let is_kept = self.plan.share_of_reads > 0.0 && self.shelf.lock().offer(*file);
            if self.plan.deletes_files && !is_kept {
                self.delete(file).await?;
            }
        }
        Ok(())
    }

    async fn delete(&self, file: &NamedFile<'_>) -> Result<()> {
        let path = format!("File('{}')", file.id);
        self.timed("delete", Instant::now(), self.client.odata(Method::DELETE, &path, None)).await?;
        Ok(())
    }

    /// Deletes the files that were kept for the reads. It stops at a failure, since each further one could take long.
    async fn clear_shelf(&self, ended: Duration) {
        let files = std::mem::take(&mut self.shelf.lock().files);
        for (deleted, file) in files.iter().enumerate() {
            if let Err(error) = self.delete(file).await {
                let left = files.len() - deleted;
                let message = format!("{left} files named {FILE_NAME} were not cleaned up: {error}");
                return self.tally.lock().add_message(message, ended);
            }
        }
    }

    fn new_file(&self) -> NamedFile<'static> {
        NamedFile::new(FileId(rand::random()), FILE_NAME, self.plan.random_size())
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
                self.tally.lock().add_sent(chunk.length(), self.started.elapsed());
            }
        }
        self.timed("commit", Instant::now(), transaction.commit(files)).await
    }

    async fn read(&self, file: &NamedFile<'_>) -> Result<()> {
        self.download(file, &|bytes| self.tally.lock().add_received(bytes, self.started.elapsed())).await?;
        self.tally.lock().add_read(file.size, self.started.elapsed());
        Ok(())
    }

    /// Downloads a file, and fails unless it is what was sent. `advance` is told the size of each piece that comes.
    async fn download(&self, file: &NamedFile<'_>, advance: &dyn Fn(u64)) -> Result<()> {
        if !self.reads_back_as_sent(file, advance).await? {
            return Err(ClientError::Other("a file came back with other bytes than were sent".into()));
        }
        Ok(())
    }

    /// Downloads a file, and compares it with the pattern as it arrives.
    async fn reads_back_as_sent(&self, file: &NamedFile<'_>, advance: &dyn Fn(u64)) -> Result<bool> {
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
                    advance(received.len() as u64);
                }
                let length = received.len().min(expected.len());
                if length == 0 || received.split_to(length) != expected.split_to(length) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    fn count_not_started(&self) {
        let mut number = *self.next_number.lock();
        let now = Instant::now();
        while let Some(due) = self.due(number)
            && self.is_planned(number, due)
            && due <= now
        {
            self.tally.lock().add_not_started(self.plan.is_read(number), now - due);
            number += 1;
        }
    }
}
