use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::connect::Connection;
use super::output;
use crate::client::load;
use crate::client::load::{Plan, Summary};
use crate::settings::values::{base_url, count, positive_duration, positive_size, size};

#[derive(Args)]
#[command(after_help = "Examples:\n  chunkvault bench --size 16KiB --connections 32 --duration 30s\n  \
                        chunkvault bench --size 64KiB:90,8MiB:9,1GiB:1 --rate 50 --duration 1h --cleanup\n  \
                        chunkvault bench --size 4GiB --connections 1 --transactions 1 --json")]
pub struct Bench {
    /// A file size, or a mix of SIZE:WEIGHT with commas between
    #[arg(long, value_name = "SIZES", default_value = "1MiB", value_delimiter = ',', value_parser = weighted_size)]
    size: Vec<(u64, u32)>,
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

fn weighted_size(text: &str) -> Result<(u64, u32), String> {
    let (bytes, weight) = text.split_once(':').unwrap_or((text, "1"));
    Ok((size(bytes)?, count(weight)?.min(1_000_000) as u32))
}

fn rate(text: &str) -> Result<f64, String> {
    text.trim()
        .parse()
        .ok()
        .filter(|rate| (0.001..=1e6).contains(rate))
        .ok_or_else(|| "expected a number from 0.001 to 1000000".into())
}

fn describe(summary: &Summary) -> Result<()> {
    let Summary {
        seconds, transactions, transactions_per_second, megabytes_per_second, verified_files, errors, ..
    } = summary;
    output::line(format!(
        "{transactions} transactions in {seconds:.1} s: {transactions_per_second:.1} a second, {megabytes_per_second:.1} MB/s"
    ))?;
    output::line(format!("{errors} errors, {verified_files} files read back and verified"))?;
    if summary.not_started > 0 {
        output::line(format!(
            "{} transactions were due but never started: the rate is more than the vault or --connections can carry",
            summary.not_started
        ))?;
    }
    output::line(format!(
        "\n{:<12}{:>10}{:>11}{:>11}{:>11}{:>11}",
        "call", "count", "p50 ms", "p99 ms", "p99.9 ms", "max ms"
    ))?;
    for call in ["begin", "upload", "commit", "transaction", "download", "delete"] {
        if let Some(load::Latency { count, p50_ms, p99_ms, p99_9_ms, max_ms }) = summary.latency.get(call) {
            output::line(format!("{call:<12}{count:>10}{p50_ms:>11.2}{p99_ms:>11.2}{p99_9_ms:>11.2}{max_ms:>11.2}"))?;
        }
    }
    summary
        .error_messages
        .iter()
        .try_for_each(|(message, count)| output::line(format!("{count} times: {}", output::plain(message))))
}

impl Bench {
    pub async fn run(self) -> Result<ExitCode> {
        let client = self.connection.connect().await?;
        let plan = Plan {
            sizes: self.size,
            files: self.files,
            chunk_bytes: self.chunk_size,
            connections: self.connections,
            duration: self.duration.or(self.transactions.is_none().then_some(Duration::from_secs(10))),
            transactions: self.transactions.map(|count| count as u64),
            rate: self.rate,
            reverse: self.reverse,
            checksums: !self.no_checksums,
            verify_every: self.verify_every,
            cleanup: self.cleanup,
        };
        let summary = load::run(&client, self.vault_url.as_ref().unwrap_or(&client.url), &plan).await;
        if self.json { output::json(&summary) } else { describe(&summary) }?;
        Ok(if summary.errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
