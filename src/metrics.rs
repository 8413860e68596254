//! The Prometheus metrics that `/metrics` serves.
//!
//! Every label takes its values from a fixed list, so no caller can make the number of series grow.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

/// The name and the value of a label.
type Label = (&'static str, &'static str);

/// All metrics of one server. The `Default` implementation has the name and the meaning of each.
pub struct Metrics {
    registry: Registry,

    /// Labelled with `route` and with `status`, which is a class such as `2xx`.
    pub requests: Family<[Label; 2], Counter>,
    /// Labelled with `route`.
    pub request_seconds: Family<[Label; 1], Histogram>,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    pub checksum_failures: Counter,
    pub damaged_reads: Counter,
    /// Labelled with `outcome`.
    pub commits: Family<[Label; 1], Counter>,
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
    pub stored_files: Gauge,
    pub stored_bytes: Gauge,
    pub staged_bytes: Gauge,
    pub quota_refusals: Counter,
    /// Labelled with `type` and `outcome`.
    pub hook_calls: Family<[Label; 2], Counter>,
    pub hook_backlog: Gauge,
    pub hook_oldest_seconds: Gauge,
    pub hook_dropped: Counter,
    /// Labelled with `outcome`.
    pub scans: Family<[Label; 1], Counter>,
    pub scrub_problems: Gauge,
    pub scrub_finished_unix: Gauge,
}

impl Metrics {
    /// Writes the present values in the OpenMetrics text format.
    pub fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}

impl Default for Metrics {
    fn default() -> Self {
        let mut add = Registrar(Registry::with_prefix("chunkvault"));
        Self {
            requests: add.metric("requests", "Requests by route and status class", Family::default()),
            request_seconds: add.metric(
                "request_seconds",
                "Time to the head of the reply",
                Family::new_with_constructor(seconds_histogram as fn() -> Histogram),
            ),
            received_bytes: add.counter("received_bytes", "File bytes received"),
            sent_bytes: add.counter("sent_bytes", "File bytes sent"),
            checksum_failures: add.counter("checksum_failures", "Chunks and files refused for their checksum"),
            damaged_reads: add.counter("damaged_reads", "Reads that found stored bytes missing or damaged"),
            commits: add.metric("commits", "Forwarded commits by outcome", Family::default()),
            sync_seconds: add.seconds("sync_seconds", "Time to make a commit's bytes and intent durable"),
            item_server_seconds: add.seconds("item_server_seconds", "Time of calls to the item server"),
            connections: add.gauge("connections", "Open connections"),
            open_transactions: add.gauge("open_transactions", "Transactions that are open or in doubt"),
            request_memory_bytes: add.gauge("request_memory_bytes", "What requests hold of their budget"),
            transaction_memory_bytes: add.gauge("transaction_memory_bytes", "What open transactions hold of theirs"),
            doubts: add.gauge("doubts", "Files whose commit is in doubt"),
            replication_backlog: add.gauge("replication_backlog", "Copies waiting to be made"),
            replication_oldest_seconds: add.gauge("replication_oldest_seconds", "Age of the oldest waiting copy"),
            replication_failing: add.gauge("replication_failing", "Regions whose last copy failed"),
            free_bytes: add.gauge("free_bytes", "Free space on the fuller of the data folder's disk and the store's"),
            stored_files: add.gauge("stored_files", "Files that this vault holds, without its trash"),
            stored_bytes: add.gauge("stored_bytes", "Bytes of those files"),
            staged_bytes: add.gauge("staged_bytes", "Whole sizes of the unfinished uploads at this node"),
            quota_refusals: add.counter("quota_refusals", "Requests that this node has refused for a full quota"),
            hook_calls: add.metric("hook_calls", "Posts to the hook by type and outcome", Family::default()),
            hook_backlog: add.gauge("hook_backlog", "Events that the hook has yet to be told"),
            hook_oldest_seconds: add.gauge("hook_oldest_seconds", "Age of the oldest of those events"),
            hook_dropped: add.counter("hook_dropped", "Events for which the queue had no room"),
            scans: add.metric("scans", "Files by what the virus scan has found", Family::default()),
            scrub_problems: add.gauge("scrub_problems", "Missing and damaged files in the last scrub"),
            scrub_finished_unix: add.gauge("scrub_finished_timestamp_seconds", "When the last scrub finished"),
            registry: add.0,
        }
    }
}

/// Adds metrics to a registry, and returns for each the handle through which it is updated.
struct Registrar(Registry);

impl Registrar {
    fn metric<Kind: Metric + Clone>(&mut self, name: &str, help: &str, metric: Kind) -> Kind {
        self.0.register(name, help, metric.clone());
        metric
    }

    fn counter(&mut self, name: &str, help: &str) -> Counter {
        self.metric(name, help, Counter::default())
    }

    fn gauge(&mut self, name: &str, help: &str) -> Gauge {
        self.metric(name, help, Gauge::default())
    }

    fn seconds(&mut self, name: &str, help: &str) -> Histogram {
        self.metric(name, help, seconds_histogram())
    }
}

/// Makes a histogram whose buckets reach from a quarter of a millisecond to a minute.
fn seconds_histogram() -> Histogram {
    Histogram::new(exponential_buckets(0.000_25, 4.0, 10))
}
