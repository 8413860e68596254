//! Prometheus metrics. Every label takes its values from a fixed list.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

type Label = [(&'static str, &'static str); 1];

pub struct Metrics {
    registry: Registry,
    /// By route and status class.
    pub requests: Family<[(&'static str, &'static str); 2], Counter>,
    pub request_seconds: Family<Label, Histogram>,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    pub checksum_failures: Counter,
    pub damaged_reads: Counter,
    pub commits: Family<Label, Counter>,
    pub sync_seconds: Histogram,
    pub item_server_seconds: Histogram,
    pub connections: Gauge,
    pub open_transactions: Gauge,
    pub request_memory_bytes: Gauge,
    pub transaction_memory_bytes: Gauge,
    pub doubts: Gauge,
    pub replication_backlog: Gauge,
    pub replication_oldest_seconds: Gauge,
    pub replication_failing: Gauge,
    pub free_bytes: Gauge,
    pub scrub_problems: Gauge,
    pub scrub_finished_unix: Gauge,
}

/// From a quarter of a millisecond to a minute.
fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(0.000_25, 4.0, 10))
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("chunkvault");
        macro_rules! add {
            ($name:literal, $help:literal, $metric:expr) => {{
                let metric = $metric;
                registry.register($name, $help, metric.clone());
                metric
            }};
        }
        let counter = Counter::<u64>::default;
        let gauge = Gauge::<i64>::default;
        Self {
            requests: add!("requests", "Requests by route and status class", Family::<_, Counter>::default()),
            request_seconds: add!(
                "request_seconds",
                "Time to the head of the reply",
                Family::new_with_constructor(seconds as fn() -> _)
            ),
            received_bytes: add!("received_bytes", "File bytes received", counter()),
            sent_bytes: add!("sent_bytes", "File bytes sent", counter()),
            checksum_failures: add!("checksum_failures", "Chunks and files refused for their checksum", counter()),
            damaged_reads: add!("damaged_reads", "Reads that found stored bytes missing or damaged", counter()),
            commits: add!("commits", "Forwarded commits by outcome", Family::<_, Counter>::default()),
            sync_seconds: add!("sync_seconds", "Time to make a commit's bytes and intent durable", seconds()),
            item_server_seconds: add!("item_server_seconds", "Time of calls to the item server", seconds()),
            connections: add!("connections", "Open connections", gauge()),
            open_transactions: add!("open_transactions", "Transactions that are open or in doubt", gauge()),
            request_memory_bytes: add!("request_memory_bytes", "What requests hold of their budget", gauge()),
            transaction_memory_bytes: add!(
                "transaction_memory_bytes",
                "What open transactions hold of theirs",
                gauge()
            ),
            doubts: add!("doubts", "Files whose commit is in doubt", gauge()),
            replication_backlog: add!("replication_backlog", "Copies waiting to be made", gauge()),
            replication_oldest_seconds: add!("replication_oldest_seconds", "Age of the oldest waiting copy", gauge()),
            replication_failing: add!("replication_failing", "Regions whose last copy failed", gauge()),
            free_bytes: add!(
                "free_bytes",
                "Free space on the fuller of the data folder's disk and the store's",
                gauge()
            ),
            scrub_problems: add!("scrub_problems", "Missing and damaged files in the last scrub", gauge()),
            scrub_finished_unix: add!("scrub_finished_timestamp_seconds", "When the last scrub finished", gauge()),
            registry,
        }
    }
}

impl Metrics {
    pub fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
