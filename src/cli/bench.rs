//! `chunkvault bench`: puts a vault under load, and prints what was measured.

use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::connect::Connection;
use super::output;
use crate::client::load;
use crate::client::load::{Latency, Plan, Summary, WeightedSize};
use crate::settings::values::{base_url, count, positive_duration, positive_size, size};

/// How long a run lasts that is given neither a time nor a number of transactions.
const DEFAULT_DURATION: Duration = Duration::from_secs(10);
/// A larger weight counts as this one, so that the sum of the weights does not overflow.
const MAX_WEIGHT: usize = 1_000_000;
const RATES_PER_SECOND: RangeInclusive<f64> = 0.001..=1e6;
/// The rows of the table of latencies, in the order in which the calls end.
const CALLS: [&str; 6] = ["begin", "upload", "commit", "transaction", "download", "delete"];

/// The arguments of `chunkvault bench`.
#[derive(Args)]
#[command(after_help = "Examples:\n  chunkvault bench --size 16KiB --connections 32 --duration 30s\n  \
                        chunkvault bench --size 64KiB:90,8MiB:9,1GiB:1 --rate 50 --duration 1h --cleanup\n  \
                        chunkvault bench --size 4GiB --connections 1 --transactions 1 --json")]
pub struct Bench {
    /// A file size, or a mix of SIZE:WEIGHT with commas between
    #[arg(long, value_name = "SIZES", default_value = "1MiB", value_delimiter = ',', value_parser = weighted_size)]
    size: Vec<WeightedSize>,
    /// Files in a transaction
    #[arg(long, value_name = "COUNT", default_value = "1", value_parser = count)]
    files: usize,
    /// The size of each upload request
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = positive_size)]
    chunk_size: u64,
    /// Transactions at one time
    #[arg(long, value_name = "COUNT", default_value = "8", value_parser = count)]
    connections: usize,
    /// Stop starting transactions after this long [default: 10s, unless --transactions is given]
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    duration: Option<Duration>,
    /// Stop after this many transactions
    #[arg(long, value_name = "COUNT", value_parser = count)]
    transactions: Option<usize>,
    /// Start this many transactions a second, and time each from when it was due [default: a closed loop]
    #[arg(long, value_name = "PER_SECOND", value_parser = rate)]
    rate: Option<f64>,
    /// Send each file's chunks last first
    #[arg(long)]
    reverse: bool,
    /// Leave the chunk checksums out
    #[arg(long)]
    no_checksums: bool,
    /// Read back and compare one transaction in this many; 0 for none
    #[arg(long, value_name = "COUNT", default_value = "100")]
    verify_every: u64,
    /// Delete each file after its commit. That frees the space on a server with --trash-ttl 0
    #[arg(long)]
    cleanup: bool,
    /// The vault, when it is not at the address where you sign in
    #[arg(long, value_name = "URL", value_parser = base_url)]
    vault_url: Option<String>,
    /// As JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Bench {
    /// Runs the load and prints its summary. The exit code is 1 if any transaction has failed.
    pub async fn run(self) -> Result<ExitCode> {
        let client = self.connection.connect().await?;
        let vault_url = self.vault_url.as_ref().unwrap_or(&client.url);
        let summary = load::run(&client, vault_url, &self.plan()).await;

        if self.json {
            output::json(&summary)?;
        } else {
            print_summary(&summary)?;
        }
        Ok(if summary.errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    fn plan(&self) -> Plan {
        let has_no_end = self.duration.is_none() && self.transactions.is_none();
        Plan {
            sizes: self.size.clone(),
            files_per_transaction: self.files,
            chunk_bytes: self.chunk_size,
            connections: self.connections,
            duration: if has_no_end { Some(DEFAULT_DURATION) } else { self.duration },
            max_transactions: self.transactions.map(|count| count as u64),
            transactions_per_second: self.rate,
            sends_last_chunk_first: self.reverse,
            sends_checksums: !self.no_checksums,
            verify_every: self.verify_every,
            deletes_files: self.cleanup,
        }
    }
}

/// Reads `SIZE:WEIGHT`, or a size alone, whose weight is 1.
fn weighted_size(text: &str) -> Result<WeightedSize, String> {
    let (size_text, weight_text) = text.split_once(':').unwrap_or((text, "1"));
    let bytes = size(size_text)?;
    let weight = count(weight_text)?.min(MAX_WEIGHT) as u32;
    Ok(WeightedSize { bytes, weight })
}

fn rate(text: &str) -> Result<f64, String> {
    match text.trim().parse() {
        Ok(rate) if RATES_PER_SECOND.contains(&rate) => Ok(rate),
        _ => Err("expected a number from 0.001 to 1000000".into()),
    }
}

fn print_summary(summary: &Summary) -> Result<()> {
    output::line(format!(
        "{} transactions in {:.1} s: {:.1} a second, {:.1} MB/s",
        summary.transactions, summary.seconds, summary.transactions_per_second, summary.megabytes_per_second
    ))?;
    output::line(format!("{} errors, {} files read back and verified", summary.errors, summary.verified_files))?;
    if summary.not_started > 0 {
        output::line(format!(
            "{} transactions were due but never started: the rate is more than the vault or --connections can carry",
            summary.not_started
        ))?;
    }

    print_latencies(summary)?;
    for (message, count) in &summary.error_messages {
        output::line(format!("{count} times: {}", output::plain(message)))?;
    }
    Ok(())
}

fn print_latencies(summary: &Summary) -> Result<()> {
    output::line(format!(
        "\n{:<12}{:>10}{:>11}{:>11}{:>11}{:>11}",
        "call", "count", "p50 ms", "p99 ms", "p99.9 ms", "max ms"
    ))?;
    for call in CALLS {
        if let Some(Latency { count, p50_ms, p99_ms, p99_9_ms, max_ms }) = summary.latency.get(call) {
            output::line(format!("{call:<12}{count:>10}{p50_ms:>11.2}{p99_ms:>11.2}{p99_9_ms:>11.2}{max_ms:>11.2}"))?;
        }
    }
    Ok(())
}
