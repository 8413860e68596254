//! The load generator. Its bytes and checksums are made once, so that it costs far less than the vault.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, VAULT_SERVER_PATH};
use futures_util::TryStreamExt;
use hdrhistogram::Histogram;
use http::Method;
use parking_lot::Mutex;
use rand::RngCore;
use rand::seq::IndexedRandom;
use serde::Serialize;
use tokio::time::Instant;

use super::calls::{NamedFile, Transaction};
use super::{Client, ClientError, Result};

/// Chunks start at this many places in the pattern, so that a misplaced one shows when it is read back.
const PATTERNS: u64 = 13;
const PATTERN_STEP_BYTES: u64 = 64;
const MAX_ERROR_KINDS: usize = 20;

pub struct Plan {
    /// Sizes with their weights.
    pub sizes: Vec<(u64, u32)>,
    pub files: usize,
    pub chunk_bytes: u64,
    pub connections: usize,
    pub duration: Option<Duration>,
    pub transactions: Option<u64>,
    /// Transactions a second. None for a closed loop.
    pub rate: Option<f64>,
    pub reverse: bool,
    pub checksums: bool,
    /// One transaction in this many is read back. Zero for none.
    pub verify_every: u64,
    pub cleanup: bool,
}

#[derive(Debug, Serialize)]
pub struct Latency {
    pub count: u64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p99_9_ms: f64,
    pub max_ms: f64,
}

#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub seconds: f64,
    pub transactions: u64,
    pub transactions_per_second: f64,
    pub bytes: u64,
    pub megabytes_per_second: f64,
    pub verified_files: u64,
    /// At a fixed rate: those that were due, but had not started when the time was up.
    pub not_started: u64,
    pub errors: u64,
    pub error_messages: BTreeMap<String, u64>,
    pub latency: BTreeMap<&'static str, Latency>,
}

#[derive(Default)]
struct Tally {
    summary: Summary,
    next: u64,
    micros: BTreeMap<&'static str, Histogram<u64>>,
    checksums: HashMap<(u64, u64), u32>,
}

struct Run<'a> {
    client: &'a Client,
    vault_url: &'a str,
    plan: &'a Plan,
    pattern: Bytes,
    started: Instant,
    tally: Mutex<Tally>,
}

pub async fn run(client: &Client, vault_url: &str, plan: &Plan) -> Summary {
    let longest = plan.sizes.iter().map(|(size, _)| *size).max().unwrap_or(0).min(plan.chunk_bytes);
    let mut pattern = vec![0; (longest + PATTERNS * PATTERN_STEP_BYTES) as usize];
    rand::rng().fill_bytes(&mut pattern);
    let run =
        Run { client, vault_url, plan, pattern: pattern.into(), started: Instant::now(), tally: Mutex::default() };
    let workers: futures_util::stream::FuturesUnordered<_> = (0..plan.connections).map(|_| run.work()).collect();
    futures_util::StreamExt::collect::<()>(workers).await;
    run.summarise()
}

impl Run<'_> {
    fn due(&self, number: u64) -> Option<Instant> {
        self.plan.rate.map(|rate| self.started + Duration::from_secs_f64((number as f64 / rate).min(1e9)))
    }

    fn is_planned(&self, number: u64, at: Instant) -> bool {
        self.plan.transactions.is_none_or(|most| number < most)
            && self.plan.duration.is_none_or(|duration| at < self.started + duration)
    }

    async fn work(&self) {
        loop {
            let number = {
                let mut tally = self.tally.lock();
                let now = Instant::now();
                if !self.is_planned(tally.next, self.due(tally.next).map_or(now, |due| due.max(now))) {
                    return;
                }
                tally.next += 1;
                tally.next - 1
            };
            // Timed from when it was due, so that a stall counts against every transaction that it delays.
            let due = self.due(number);
            if let Some(due) = due.filter(|due| *due > Instant::now()) {
                tokio::time::sleep_until(due).await;
            }
            if let Err(error) = self.transact(number, due.unwrap_or_else(Instant::now)).await {
                {
                    let summary = &mut self.tally.lock().summary;
                    let message = if summary.error_messages.len() < MAX_ERROR_KINDS {
                        error.to_string()
                    } else {
                        "others".into()
                    };
                    summary.errors += 1;
                    *summary.error_messages.entry(message).or_default() += 1;
                }
                // A vault that is down would otherwise be asked as fast as it can refuse.
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }

    fn record(&self, call: &'static str, since: Instant) {
        let mut tally = self.tally.lock();
        if !tally.micros.contains_key(call) {
            tally.micros.extend(Histogram::new(3).map(|histogram| (call, histogram)));
        }
        tally.micros.entry(call).and_modify(|histogram| _ = histogram.record(since.elapsed().as_micros() as u64));
    }

    async fn timed<T>(&self, name: &'static str, since: Instant, call: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = call.await;
        self.record(name, since);
        outcome
    }

    /// Each chunk's offset and its place in the pattern.
    fn chunks(&self, file: &NamedFile<'_>) -> impl DoubleEndedIterator<Item = (u64, u64, u64)> + use<> {
        let (size, chunk_bytes, first) = (file.size, self.plan.chunk_bytes, file.id.0 as u64 % PATTERNS);
        (0..size.div_ceil(chunk_bytes)).map(move |index| {
            (
                index * chunk_bytes,
                (first + index) % PATTERNS * PATTERN_STEP_BYTES,
                chunk_bytes.min(size - index * chunk_bytes),
            )
        })
    }

    async fn transact(&self, number: u64, due: Instant) -> Result<()> {
        let size =
            || self.plan.sizes.choose_weighted(&mut rand::rng(), |(_, weight)| *weight).map_or(0, |(size, _)| *size);
        let files: Vec<_> = (0..self.plan.files)
            .map(|_| NamedFile { id: FileId(rand::random()), name: "bench.bin", size: size(), is_private: false })
            .collect();
        let transaction = self.timed("begin", due, Transaction::begin(self.client, self.vault_url)).await?;
        let sent = self.timed("transaction", due, self.send(&transaction, &files)).await;
        if sent.is_err() {
            _ = transaction.rollback().await;
        }
        sent?;
        {
            let summary = &mut self.tally.lock().summary;
            summary.transactions += 1;
            summary.bytes += files.iter().map(|file| file.size).sum::<u64>();
            summary.seconds = self.started.elapsed().as_secs_f64();
        }
        for file in &files {
            if number.checked_rem(self.plan.verify_every) == Some(0) {
                self.timed("download", Instant::now(), self.verify(file)).await?;
            }
            if self.plan.cleanup {
                let url = format!("/Server/odata/File('{}')", file.id);
                self.timed("delete", Instant::now(), self.client.json::<serde_json::Value>(Method::DELETE, &url, None))
                    .await?;
            }
        }
        Ok(())
    }

    async fn send(&self, transaction: &Transaction<'_>, files: &[NamedFile<'_>]) -> Result<()> {
        for file in files {
            let mut chunks = self.chunks(file);
            while let Some((offset, start, length)) = if self.plan.reverse { chunks.next_back() } else { chunks.next() }
            {
                let bytes = self.pattern.slice(start as usize..(start + length) as usize);
                let checksum = || {
                    *self
                        .tally
                        .lock()
                        .checksums
                        .entry((start, length))
                        .or_insert_with(|| xxhash_rust::xxh32::xxh32(&bytes, 0))
                };
                let checksum = self.plan.checksums.then(checksum);
                self.timed("upload", Instant::now(), transaction.send_chunk(file, offset, bytes, checksum)).await?;
            }
        }
        self.timed("commit", Instant::now(), transaction.commit(files)).await
    }

    async fn verify(&self, file: &NamedFile<'_>) -> Result<()> {
        let url = format!("{}{VAULT_SERVER_PATH}?fileId={}", self.vault_url, file.id);
        let (mut remote, mut held) = (self.client.fetch(Method::GET, &url, 0).await?, Bytes::new());
        let mut is_equal = remote.file.size == file.size;
        for (_, start, length) in self.chunks(file) {
            let mut expected = &self.pattern[start as usize..(start + length) as usize];
            while is_equal && !expected.is_empty() {
                if held.is_empty() {
                    held = remote.bytes.try_next().await?.unwrap_or_default();
                }
                let piece = held.split_to(held.len().min(expected.len()));
                is_equal = !piece.is_empty() && expected.starts_with(&piece);
                expected = &expected[piece.len()..];
            }
        }
        self.tally.lock().summary.verified_files += u64::from(is_equal);
        if is_equal {
            Ok(())
        } else {
            Err(ClientError::Other("a file came back with other bytes than were sent".into()))
        }
    }

    fn summarise(self) -> Summary {
        let first_unstarted = self.tally.lock().next;
        let unstarted =
            (first_unstarted..).map_while(|number| self.due(number).filter(|due| self.is_planned(number, *due)));
        // They have waited at least this long. Leaving them out would hide an overload.
        let not_started = unstarted
            .inspect(|due| ["begin", "transaction"].into_iter().for_each(|call| self.record(call, *due)))
            .count();
        let elapsed = self.started.elapsed().as_secs_f64();
        let Tally { summary, micros, .. } = self.tally.into_inner();
        let latency = |histogram: Histogram<u64>| {
            let at = |quantile| histogram.value_at_quantile(quantile) as f64 / 1000.0;
            Latency { count: histogram.len(), p50_ms: at(0.5), p99_ms: at(0.99), p99_9_ms: at(0.999), max_ms: at(1.0) }
        };
        // The clock stops at the last commit, unless the time after it was spent failing.
        let seconds = if summary.errors > 0 || summary.transactions == 0 { elapsed } else { summary.seconds };
        Summary {
            seconds,
            transactions_per_second: summary.transactions as f64 / seconds,
            megabytes_per_second: summary.bytes as f64 / 1e6 / seconds,
            not_started: not_started as u64,
            latency: micros.into_iter().map(|(call, histogram)| (call, latency(histogram))).collect(),
            ..summary
        }
    }
}
