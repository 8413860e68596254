//! `chunkvault status`: shows what a vault is doing, once or as it changes.

use std::io::IsTerminal;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, bail};
use chunkvault_base::environment::timestamp;
use clap::Args;
use futures_util::TryStreamExt;
use http::Method;
use http_body_util::BodyExt;
use multipart_stream::ParserBuilder;

use super::connect::Connection;
use super::output::{plain, size};
use super::{output, usage};
use crate::client::{ACTIVITY_BOUNDARY, Client};
use crate::vault;

const TRANSACTIONS_SHOWN: usize = 20;
const USERS_SHOWN: usize = 5;
const DOUBTS_SHOWN_PER_TRANSACTION: usize = 20;
/// Two readings of one disk's free space differ a little. Those that are this close are not worth two figures.
const SAME_DISK_BYTES: u64 = 16 << 20;

const FEED_HEAD_TIMEOUT: Duration = Duration::from_secs(60);
const PAUSE_BEFORE_REOPENING: Duration = Duration::from_secs(1);
const MAX_FRAME_HEADER_BYTES: usize = 4096;
const MAX_FRAME_BYTES: usize = 4 << 20;
/// Moves a terminal's cursor to the top left, and clears the screen.
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// The arguments of `chunkvault status`.
#[derive(Args)]
#[command(after_help = "Example:\n  chunkvault status --watch")]
pub struct Status {
    /// Keep it up to date, with throughput
    #[arg(long)]
    watch: bool,
    /// As JSON; with --watch, one object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Status {
    /// Prints the vault's status. With `--watch` it ends only by an error.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect_as_admin().await?;
        if self.watch {
            return self.follow_feed(&client).await;
        }
        let status: vault::Status = client.json(Method::GET, "/admin/status?nodes=all", None).await?;
        if self.json { output::json(&status) } else { output::line(describe(&status, None)) }
    }

    /// Prints each frame of the vault's activity feed, which is a multipart reply with a status in each part.
    async fn follow_feed(&self, client: &Client) -> Result<()> {
        let request = client.json_request(Method::GET, "/admin/activity?nodes=all", None)?;
        let mut previous = None;
        // The feed ends when the token does, and opening it again renews that.
        loop {
            let feed = client.open(&request, FEED_HEAD_TIMEOUT).await?.into_body().into_data_stream();
            let parser = ParserBuilder::new().max_header_bytes(MAX_FRAME_HEADER_BYTES).max_body_bytes(MAX_FRAME_BYTES);
            let mut frames = pin!(parser.parse(feed, ACTIVITY_BOUNDARY));

            let mut has_frames = false;
            while let Ok(Some(frame)) = frames.try_next().await {
                let status = serde_json::from_slice(&frame.body)?;
                self.print_frame(&status, previous.as_ref())?;
                previous = Some(status);
                has_frames = true;
            }
            if !has_frames {
                bail!("the server ended the feed");
            }
            tokio::time::sleep(PAUSE_BEFORE_REOPENING).await;
        }
    }

    fn print_frame(&self, status: &vault::Status, previous: Option<&vault::Status>) -> Result<()> {
        if self.json {
            return output::line(serde_json::to_string(status)?);
        }
        let clear = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "" };
        output::line(format!("{clear}{}\n", describe(status, previous)))
    }
}

/// Lays a status out as a page of text. With the previous status, the page also has the throughput since then.
fn describe(status: &vault::Status, previous: Option<&vault::Status>) -> String {
    let mut lines = vec![format!("Vault         {}, node {}", status.vault, status.node)];
    lines.extend(node_lines(status, previous));
    lines.extend(replication_lines(status));
    lines.push(scrub_line(status));
    lines.extend(status.hook.iter().flat_map(hook_lines));
    lines.extend(status.usage.iter().flat_map(usage_lines));
    lines.extend(failing_job_lines(status));

    if !status.other_nodes.is_empty() {
        lines.push(cluster_line(status));
    }
    for other in &status.other_nodes {
        let earlier = previous.and_then(|previous| previous.other_nodes.iter().find(|known| known.node == other.node));
        lines.extend(other_node_lines(other, earlier.and_then(|earlier| earlier.status.as_ref())));
    }
    lines.join("\n")
}

/// The lines about a node's disks and its work.
fn node_lines(status: &vault::Status, previous: Option<&vault::Status>) -> Vec<String> {
    let mut lines = vec![space_line(status)];
    if let Some(error) = &status.store_error {
        lines.push(format!("Store down    {}", plain(error)));
    }
    if let Some(previous) = previous {
        lines.push(throughput_line(status, previous));
    }
    lines.extend(transaction_lines(status));
    lines
}

fn failing_job_lines(status: &vault::Status) -> impl Iterator<Item = String> {
    status.jobs.iter().filter_map(|(name, job)| Some(format!("Failing job   {name}: {}", plain(job.error.as_ref()?))))
}

/// Sums up all the nodes.
fn cluster_line(status: &vault::Status) -> String {
    let answering: Vec<_> =
        status.other_nodes.iter().filter_map(|other| other.status.as_ref()).chain([status]).collect();
    let open: usize = answering.iter().map(|node| node.open_transactions).sum();
    let doubts: usize = answering.iter().map(|node| node.doubts).sum();
    let nodes = status.other_nodes.len() + 1;
    format!(
        "Cluster       {} of {nodes} nodes answer: {open} open transactions, {doubts} files in doubt",
        answering.len()
    )
}

/// The lines about another node, without what all nodes have in common.
fn other_node_lines(other: &vault::OtherNode, previous: Option<&vault::Status>) -> Vec<String> {
    let mut lines = vec![format!("\nNode          {} at {}", other.node, plain(&other.url))];
    let Some(status) = &other.status else {
        lines.push(format!("No answer     {}", plain(other.error.as_deref().unwrap_or_default())));
        return lines;
    };
    lines.extend(node_lines(status, previous));
    if !status.regions.is_empty() {
        lines.extend(replication_lines(status));
    }
    lines.extend(status.hook.iter().flat_map(hook_lines));
    lines.extend(failing_job_lines(status));
    lines
}

fn space_line(status: &vault::Status) -> String {
    let staging_free_bytes = status.staging_free_bytes.unwrap_or(status.free_bytes);

    let mut line = format!("Space         {} free", size(status.free_bytes));
    if let Some(store_free_bytes) = status.store_free_bytes
        && store_free_bytes.abs_diff(staging_free_bytes) > SAME_DISK_BYTES
    {
        line += &format!(" (store {}, staging {})", size(store_free_bytes), size(staging_free_bytes));
    }
    if staging_free_bytes < status.min_free_bytes {
        line += "; uploads are stopped";
    }
    line
}

fn throughput_line(status: &vault::Status, previous: &vault::Status) -> String {
    let elapsed_millis = status.now_millis.saturating_sub(previous.now_millis).max(1);
    let per_second = |bytes: u64| size(bytes.saturating_mul(1000) / elapsed_millis);
    let received_bytes = status.received_bytes.saturating_sub(previous.received_bytes);
    let sent_bytes = status.sent_bytes.saturating_sub(previous.sent_bytes);
    format!("Throughput    {}/s in, {}/s out", per_second(received_bytes), per_second(sent_bytes))
}

fn transaction_lines(status: &vault::Status) -> Vec<String> {
    let mut lines = vec![format!("Transactions  {} open, {} files in doubt", status.open_transactions, status.doubts)];
    for transaction in status.transactions.iter().take(TRANSACTIONS_SHOWN) {
        lines.push(format!(
            "  {}  {}  {} files, {}, idle {}",
            transaction.id,
            plain(&transaction.user),
            transaction.files,
            size(transaction.bytes),
            age(transaction.idle_seconds)
        ));
        for file in transaction.in_doubt.iter().take(DOUBTS_SHOWN_PER_TRANSACTION) {
            lines.push(format!("    in doubt: {file}"));
        }
    }
    lines
}

fn replication_lines(status: &vault::Status) -> Vec<String> {
    let mut lines = Vec::new();
    if status.regions.is_empty() {
        lines.push("Replication   no other regions".into());
    }
    for region in &status.regions {
        let mut line = format!("Replication   to {}: backlog {}", plain(&region.name), region.backlog);
        if region.backlog > 0 {
            line += &format!(", oldest {}", age(region.oldest_seconds));
        }
        lines.push(line);
        if let Some(error) = &region.last_error {
            lines.push(format!("  last error: {}", plain(error)));
        }
    }
    for rule in &status.skipped_rules {
        lines.push(format!("Skipped rule  {}: {}", plain(&rule.id), plain(&rule.reason)));
    }
    lines
}

fn hook_lines(hook: &vault::HookStatus) -> Vec<String> {
    let mut line = format!("Hook          backlog {} of {}", hook.backlog, hook.max_backlog);
    if hook.backlog > 0 {
        line += &format!(", oldest {}", age(hook.oldest_seconds));
    }
    if hook.dropped > 0 {
        line += &format!("; {} events were DROPPED, and the log names them", hook.dropped);
    }
    let error_line = hook.last_error.as_ref().map(|error| format!("  last error: {}", plain(error)));
    [line].into_iter().chain(error_line).collect()
}

fn usage_lines(report: &vault::UsageReport) -> Vec<String> {
    let mut lines = vec![format!("Stored        {}", usage::totals(report))];
    for holder in report.users.iter().take(USERS_SHOWN) {
        let held = size(holder.held_bytes());
        let quota = holder.user.quota_bytes.map(|bytes| format!(" of {}", size(bytes))).unwrap_or_default();
        lines.push(format!("  {}  {held}{quota}", usage::name_of(holder)));
    }
    lines
}

/// The nodes share the scrub, but each adds up its figures at a time of its own.
fn scrub_line(status: &vault::Status) -> String {
    let of_others = status.other_nodes.iter().filter_map(|other| Some(&other.status.as_ref()?.scrub));
    let scrub = of_others.chain([&status.scrub]).max_by_key(|scrub| scrub.finished_unix).unwrap_or(&status.scrub);
    let Some(finished_unix) = scrub.finished_unix else { return "Last scrub    none yet".into() };
    format!("Last scrub    {} UTC: {} files, {} lost or damaged", timestamp(finished_unix), scrub.files, scrub.problems)
}

fn age(seconds: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(seconds))
}
