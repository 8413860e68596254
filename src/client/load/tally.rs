//! Counting what happens during a run, and summing it up at the end.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::timeline::Timeline;
use crate::client::ClientError;

/// Errors beyond this many different messages are counted together.
const MAX_ERROR_KINDS: usize = 20;
const SIGNIFICANT_DIGITS: u8 = 3;
/// The names under which latencies are recorded, in the order in which they are shown.
const CALLS: [&str; 7] = ["begin", "upload", "commit", TRANSACTION, "download", "delete", READ];
/// The name for all of a transaction, from its begin to its commit.
pub const TRANSACTION: &str = "transaction";
/// The name for the download that is a turn of its own.
pub const READ: &str = "read";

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
#[derive(Serialize)]
pub struct Summary {
    pub seconds: f64,
    pub transactions: u64,
    pub transactions_per_second: f64,
    pub bytes: u64,
    pub megabytes_per_second: f64,
    pub verified_files: u64,
    /// At a fixed rate, the transactions and reads that were due but had not started when the time was up.
    pub not_started: u64,
    pub errors: u64,
    /// How often each message came.
    pub error_messages: BTreeMap<String, u64>,
    /// The latency of each kind of call, by its name.
    pub latency: BTreeMap<&'static str, Latency>,
    pub reads: u64,
    pub reads_per_second: f64,
    pub read_bytes: u64,
    pub read_megabytes_per_second: f64,
    #[serde(skip)]
    has_planned_reads: bool,
    #[serde(skip)]
    pub timeline: Timeline,
}

impl Summary {
    /// Returns the main figures, a line each.
    pub fn headlines(&self) -> Vec<String> {
        let mut lines = vec![format!(
            "{} transactions in {:.1} s: {:.1} a second, {:.1} MB/s",
            self.transactions, self.seconds, self.transactions_per_second, self.megabytes_per_second
        )];
        if self.has_planned_reads {
            let Self { reads, reads_per_second, read_megabytes_per_second, .. } = self;
            lines.push(format!("{reads} reads: {reads_per_second:.1} a second, {read_megabytes_per_second:.1} MB/s"));
        }
        lines.push(format!("{} errors, {} files read back and verified", self.errors, self.verified_files));
        if self.not_started > 0 {
            let turns = if self.has_planned_reads { "transactions and reads" } else { "transactions" };
            lines.push(format!(
                "{} {turns} were due but never started: the rate is more than the vault or --connections can carry",
                self.not_started
            ));
        }
        lines
    }

    /// Returns the latency of each kind of call that was made.
    pub fn latencies_in_order(&self) -> impl Iterator<Item = (&'static str, &Latency)> {
        CALLS.into_iter().filter_map(|call| Some((call, self.latency.get(call)?)))
    }
}

/// The counts and timings of a run so far. In its functions, `elapsed` is the time since the start of the run.
#[derive(Default)]
pub struct Tally {
    transactions: u64,
    bytes: u64,
    reads: u64,
    read_bytes: u64,
    /// How far into the run the last commit or read ended.
    last_success: Duration,
    verified_files: u64,
    not_started: u64,
    errors: u64,
    error_messages: BTreeMap<String, u64>,
    latency_micros: BTreeMap<&'static str, Histogram<u64>>,
    timeline: Timeline,
}

impl Tally {
    /// Records how long one call took.
    pub fn add_latency(&mut self, call: &'static str, latency: Duration, elapsed: Duration) {
        match call {
            TRANSACTION => self.timeline.at(elapsed).transactions.add_latency(latency),
            READ => self.timeline.at(elapsed).reads.add_latency(latency),
            _ => {}
        }
        self.add_to_percentiles(call, latency);
    }

    fn add_to_percentiles(&mut self, call: &'static str, latency: Duration) {
        let histogram = match self.latency_micros.entry(call) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(first) => {
                let Ok(histogram) = Histogram::new(SIGNIFICANT_DIGITS) else { return };
                first.insert(histogram)
            }
        };
        _ = histogram.record(latency.as_micros() as u64);
    }

    /// Notes that the vault has taken a chunk. It counts in the summary only once it is committed.
    pub fn add_sent(&mut self, bytes: u64, elapsed: Duration) {
        self.timeline.at(elapsed).transactions.bytes += bytes;
    }

    /// Notes that some bytes of a read have come.
    pub fn add_received(&mut self, bytes: u64, elapsed: Duration) {
        self.timeline.at(elapsed).reads.bytes += bytes;
    }

    /// Counts a read that has brought the right bytes.
    pub fn add_read(&mut self, bytes: u64, elapsed: Duration) {
        self.reads += 1;
        self.read_bytes += bytes;
        self.last_success = elapsed;
        self.timeline.at(elapsed).reads.count += 1;
    }

    /// Counts a transaction that was committed.
    pub fn add_commit(&mut self, bytes: u64, elapsed: Duration) {
        self.transactions += 1;
        self.bytes += bytes;
        self.last_success = elapsed;
        self.timeline.at(elapsed).transactions.count += 1;
    }

    /// Counts a file that has read back as it was sent.
    pub fn add_verified_file(&mut self) {
        self.verified_files += 1;
    }

    /// Counts a transaction or a read that was due but never started.
    ///
    /// Its wait so far counts as its latency, because leaving it out would hide an overload. The timeline has only work
    /// that has ended: these short waits would look there like a recovery.
    pub fn add_not_started(&mut self, is_read: bool, waited: Duration) {
        self.not_started += 1;
        if is_read {
            self.add_to_percentiles(READ, waited);
        } else {
            self.add_to_percentiles("begin", waited);
            self.add_to_percentiles(TRANSACTION, waited);
        }
    }

    /// Counts a transaction or a read that has failed.
    pub fn add_error(&mut self, error: &ClientError, elapsed: Duration) {
        let has_room = self.error_messages.len() < MAX_ERROR_KINDS;
        let message = if has_room { error.to_string() } else { "others".into() };
        self.add_message(message, elapsed);
    }

    /// Counts an error under this message, however many others there are.
    pub fn add_message(&mut self, message: String, elapsed: Duration) {
        self.timeline.at(elapsed).errors += 1;
        self.errors += 1;
        *self.error_messages.entry(message).or_default() += 1;
    }

    /// Sums up a run that has taken `elapsed` in all.
    pub fn summarise(mut self, elapsed: Duration, has_planned_reads: bool) -> Summary {
        self.timeline.end(elapsed);
        // The clock stops at the last commit or read, unless the time after it was spent failing.
        let has_failed = self.errors > 0 || self.transactions == 0;
        let measured = if has_failed { elapsed } else { self.last_success };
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
            reads: self.reads,
            reads_per_second: self.reads as f64 / seconds,
            read_bytes: self.read_bytes,
            read_megabytes_per_second: self.read_bytes as f64 / 1e6 / seconds,
            has_planned_reads,
            timeline: self.timeline,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_that_never_started_count_in_the_percentiles_but_not_in_the_charts() {
        let mut tally = Tally::default();
        let end = Duration::from_secs(2);
        tally.add_latency(READ, Duration::from_secs(1), end);
        (0..10).for_each(|_| tally.add_not_started(true, Duration::from_millis(1)));

        let summary = tally.summarise(end, true);
        assert_eq!(summary.latency[READ].count, 11);
        assert!(summary.timeline.stretches.last().unwrap().reads.latency_millis(0.5).unwrap() > 900.0);
        assert!(summary.headlines().last().unwrap().starts_with("10 transactions and reads were due"));
    }
}
