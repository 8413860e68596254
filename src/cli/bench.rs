//! `chunkvault bench`: puts a vault under load, and prints what was measured.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use tokio_util::sync::CancellationToken;

use super::connect::Connection;
use super::output;
use crate::client::load;
use crate::client::load::{Latency, Plan, Report, Summary, WeightedSize};
use crate::client::transaction::Route;
use crate::server::signals::StopSignals;
use crate::settings::values::{base_url, count, positive_duration, positive_size, size};

/// How long a run lasts that is given neither a time nor a number of transactions.
const DEFAULT_DURATION: Duration = Duration::from_secs(10);
/// A larger weight counts as this one, so that the sum of the weights does not overflow.
const MAX_WEIGHT: usize = 1_000_000;
const RATES_PER_SECOND: RangeInclusive<f64> = 0.001..=1e6;

/// The values of `--route`.
#[derive(Clone, Copy, ValueEnum)]
enum RouteName {
    Odata,
    Soap,
}

/// The arguments of `chunkvault bench`.
#[derive(Args)]
#[command(after_help = "Examples:\n  chunkvault bench --size 16KiB --connections 32 --duration 30s\n  \
                        chunkvault bench --size 64KiB:90,8MiB:9,1GiB:1 --rate 50 --duration 1h --cleanup\n  \
                        chunkvault bench --reads 80% --route soap --report load.html\n  \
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
    /// The share of transactions that are replaced by a download of one of the run's first 1,000 files, such as 80% or 0.8
    #[arg(long, value_name = "SHARE", default_value = "0%", value_parser = share)]
    reads: f64,
    /// The form of the upload calls
    #[arg(long, value_name = "ROUTE", default_value = "odata", ignore_case = true)]
    route: RouteName,
    /// Send each file's chunks last first
    #[arg(long)]
    reverse: bool,
    /// Leave the chunk checksums out
    #[arg(long)]
    no_checksums: bool,
    /// Read back and compare one transaction in this many; 0 for none
    #[arg(long, value_name = "COUNT", default_value = "100")]
    verify_every: u64,
    /// Delete each file after its commit, or at the end if --reads needs it. That frees the space on a server with --trash-ttl 0
    #[arg(long)]
    cleanup: bool,
    /// The vault, when it is not at the address where you sign in
    #[arg(long, value_name = "URL", value_parser = base_url)]
    vault_url: Option<String>,
    /// Also write a web page with charts of throughput and latency over time
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// As JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Bench {
    /// Runs the load and prints its summary. The exit code is 1 if any transaction has failed.
    pub async fn run(self) -> Result<ExitCode> {
        let mut client = self.connection.connect().await?;
        // A refusal is a result here, and is counted.
        client.limit_patience = Duration::ZERO;
        let vault_url = self.vault_url.as_ref().unwrap_or(&client.url);
        if let Some(path) = &self.report {
            // A path that cannot be written should not cost a whole run.
            require_writable(path).await.with_context(|| cannot_write(path))?;
        }
        let plan = self.plan();
        let ended_early = CancellationToken::new();
        let run = load::run(&client, vault_url, &plan, &ended_early);
        // These two have work left when the load ends: the page to write, and the files that were kept to be read.
        let summary = if self.report.is_some() || self.reads > 0.0 {
            end_early_at_interrupt(run, &ended_early).await?
        } else {
            run.await
        };

        // Each of the two is tried whatever becomes of the other.
        let mut reported = Ok(());
        if let Some(path) = &self.report {
            let page = Report { vault_url, plan: &plan, summary: &summary }.to_string();
            reported = tokio::fs::write(path, page).await.with_context(|| cannot_write(path));
        }
        if self.json {
            output::json(&summary)?;
        } else {
            print_summary(&summary)?;
        }
        reported?;
        Ok(if summary.errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    fn plan(&self) -> Plan {
        let has_no_end = self.duration.is_none() && self.transactions.is_none();
        Plan {
            route: match self.route {
                RouteName::Odata => Route::OData,
                RouteName::Soap => Route::Soap,
            },
            share_of_reads: self.reads,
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

/// Awaits a run. A first Ctrl-C or SIGTERM lets it start nothing more, and a second gives it up.
async fn end_early_at_interrupt(
    run: impl Future<Output = Summary>,
    ended_early: &CancellationToken,
) -> Result<Summary> {
    let mut signals = StopSignals::catch()?;
    let interrupted_twice = async {
        signals.next().await;
        output::note("finishing the calls that are under way; press Ctrl-C again to give up");
        ended_early.cancel();
        signals.next().await;
    };
    tokio::select! {
        summary = run => Ok(summary),
        () = interrupted_twice => bail!("the run was given up"),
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

fn share(text: &str) -> Result<f64, String> {
    let share = match text.trim().strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => text.trim().parse(),
    };
    match share {
        Ok(share) if (0.0..=1.0).contains(&share) => Ok(share),
        _ => Err("expected a share from 0% to 100%, or from 0 to 1".into()),
    }
}

/// Fails if the file cannot be written. It leaves the file as it is, and creates none.
async fn require_writable(path: &Path) -> std::io::Result<()> {
    match tokio::fs::File::create_new(path).await {
        Ok(_) => tokio::fs::remove_file(path).await,
        Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {
            tokio::fs::File::options().append(true).create(true).open(path).await.map(drop)
        }
        Err(error) => Err(error),
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write the report {}", path.display())
}

fn print_summary(summary: &Summary) -> Result<()> {
    for line in summary.headlines() {
        output::line(line)?;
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
    for (call, Latency { count, p50_ms, p99_ms, p99_9_ms, max_ms }) in summary.latencies_in_order() {
        output::line(format!("{call:<12}{count:>10}{p50_ms:>11.2}{p99_ms:>11.2}{p99_9_ms:>11.2}{max_ms:>11.2}"))?;
    }
    Ok(())
}
