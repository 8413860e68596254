//! Counting what happens during a run, and summing it up at the end.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::client::ClientError;

/// Errors beyond this many different messages are counted together.
const MAX_ERROR_KINDS: usize = 20;
const SIGNIFICANT_DIGITS: u8 = 3;

/// How long one kind of call took.
#[derive(Debug, Serialize)]
pub struct Latency {
    pub count: u64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p99_9_ms: f64,
    pub max_ms: f64,
}

impl Latency {
    fn from_micros(histogram: &Histogram<u64>) -> Self {
        let millis_at = |quantile| histogram.value_at_quantile(quantile) as f64 / 1000.0;
        Self {
            count: histogram.len(),
            p50_ms: millis_at(0.5),
            p99_ms: millis_at(0.99),
            p99_9_ms: millis_at(0.999),
            max_ms: millis_at(1.0),
        }
    }
}

/// The result of a run, as `chunkvault bench --json` prints it.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub seconds: f64,
    pub transactions: u64,
    pub transactions_per_second: f64,
    pub bytes: u64,
    pub megabytes_per_second: f64,
    pub verified_files: u64,
    /// At a fixed rate, the transactions that were due but had not started when the time was up.
    pub not_started: u64,
    pub errors: u64,
    /// How often each message came.
    pub error_messages: BTreeMap<String, u64>,
    /// The latency of each kind of call, by its name.
    pub latency: BTreeMap<&'static str, Latency>,
}

/// The counts and timings of a run so far.
#[derive(Default)]
pub struct Tally {
    transactions: u64,
    bytes: u64,
    /// How far into the run the last commit ended.
    last_commit: Duration,
    verified_files: u64,
    not_started: u64,
    errors: u64,
    error_messages: BTreeMap<String, u64>,
    latency_micros: BTreeMap<&'static str, Histogram<u64>>,
}

impl Tally {
    /// Records how long one call took.
    pub fn add_latency(&mut self, call: &'static str, latency: Duration) {
        let histogram = match self.latency_micros.entry(call) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(first) => {
                let Ok(histogram) = Histogram::new(SIGNIFICANT_DIGITS) else { return };
                first.insert(histogram)
            }
        };
        _ = histogram.record(latency.as_micros() as u64);
    }

    /// Counts a transaction that was committed `elapsed` after the start of the run.
    pub fn add_commit(&mut self, bytes: u64, elapsed: Duration) {
        self.transactions += 1;
        self.bytes += bytes;
        self.last_commit = elapsed;
    }

    /// Counts a file that has read back as it was sent.
    pub fn add_verified_file(&mut self) {
        self.verified_files += 1;
    }

    /// Counts a transaction that was due but never started.
    ///
    /// Its wait so far counts as its latency, because leaving it out would hide an overload.
    pub fn add_not_started(&mut self, waited: Duration) {
        self.not_started += 1;
        self.add_latency("begin", waited);
        self.add_latency("transaction", waited);
    }

    /// Counts a transaction that has failed.
    pub fn add_error(&mut self, error: &ClientError) {
        let has_room = self.error_messages.len() < MAX_ERROR_KINDS;
        let message = if has_room { error.to_string() } else { "others".into() };
        self.errors += 1;
        *self.error_messages.entry(message).or_default() += 1;
    }

    /// Sums up a run that has taken `elapsed` in all.
    pub fn summarise(self, elapsed: Duration) -> Summary {
        // The clock stops at the last commit, unless the time after it was spent failing.
        let has_failed = self.errors > 0 || self.transactions == 0;
        let measured = if has_failed { elapsed } else { self.last_commit };
        let seconds = measured.as_secs_f64();

        let latency = self.latency_micros.iter().map(|(call, micros)| (*call, Latency::from_micros(micros))).collect();
        Summary {
            seconds,
            transactions: self.transactions,
            transactions_per_second: self.transactions as f64 / seconds,
            bytes: self.bytes,
            megabytes_per_second: self.bytes as f64 / 1e6 / seconds,
            verified_files: self.verified_files,
            not_started: self.not_started,
            errors: self.errors,
            error_messages: self.error_messages,
            latency,
        }
    }
}
