use std::fmt::Write;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, bail};
use chunkvault_base::environment::timestamp;
use clap::Args;
use futures_util::TryStreamExt;
use http::Method;
use http_body_util::BodyExt;

use super::connect::Connection;
use super::output;
use super::output::{plain, size};
use crate::client::ACTIVITY_BOUNDARY;
use crate::vault;

const TRANSACTIONS_SHOWN: usize = 20;
const SAME_DISK_BYTES: u64 = 16 << 20;
const MAX_FRAME_BYTES: usize = 4 << 20;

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

fn describe(status: &vault::Status, before: Option<&vault::Status>) -> Result<String> {
    let age = |seconds| humantime::format_duration(Duration::from_secs(seconds));
    let mut text = format!("Vault         {}, node {}\n", status.vault, status.node);
    let staging_free_bytes = status.staging_free_bytes.unwrap_or(status.free_bytes);
    let stopped = if staging_free_bytes < status.min_free_bytes { "; uploads are stopped" } else { "" };
    // Two readings of one disk differ a little, and are not worth two figures.
    let apart = match status.store_free_bytes.filter(|store| store.abs_diff(staging_free_bytes) > SAME_DISK_BYTES) {
        Some(store) => format!(" (store {}, staging {})", size(store), size(staging_free_bytes)),
        None => String::new(),
    };
    writeln!(text, "Space         {} free{apart}{stopped}", size(status.free_bytes))?;
    if let Some(error) = &status.store_error {
        writeln!(text, "Store down    {}", plain(error))?;
    }
    if let Some(before) = before {
        let millis = status.now_millis.saturating_sub(before.now_millis).max(1);
        let rate = |now: u64, then: u64| size(now.saturating_sub(then).saturating_mul(1000) / millis);
        writeln!(
            text,
            "Throughput    {}/s in, {}/s out",
            rate(status.received_bytes, before.received_bytes),
            rate(status.sent_bytes, before.sent_bytes)
        )?;
    }
    writeln!(text, "Transactions  {} open, {} files in doubt", status.open_transactions, status.doubts)?;
    for listed in status.transactions.iter().take(TRANSACTIONS_SHOWN) {
        let (id, user, files) = (listed.id, plain(&listed.user), listed.files);
        writeln!(text, "  {id}  {user}  {files} files, {}, idle {}", size(listed.bytes), age(listed.idle_seconds))?;
        listed.in_doubt.iter().take(TRANSACTIONS_SHOWN).try_for_each(|file| writeln!(text, "    in doubt: {file}"))?;
    }
    if status.regions.is_empty() {
        writeln!(text, "Replication   no other regions")?;
    }
    for region in &status.regions {
        let oldest =
            if region.backlog > 0 { format!(", oldest {}", age(region.oldest_seconds)) } else { String::new() };
        writeln!(text, "Replication   to {}: backlog {}{oldest}", plain(&region.name), region.backlog)?;
        region.last_error.iter().try_for_each(|error| writeln!(text, "  last error: {}", plain(error)))?;
    }
    for rule in &status.skipped_rules {
        writeln!(text, "Skipped rule  {}: {}", plain(&rule.id), plain(&rule.reason))?;
    }
    match status.scrub.finished_unix {
        Some(unix) => write!(
            text,
            "Last scrub    {} UTC: {} files, {} lost or damaged",
            timestamp(unix),
            status.scrub.files,
            status.scrub.problems
        )?,
        None => write!(text, "Last scrub    none yet")?,
    }
    for (name, error) in status.jobs.iter().filter_map(|(name, job)| Some((name, job.error.as_ref()?))) {
        write!(text, "\nFailing job   {name}: {}", plain(error))?;
    }
    Ok(text)
}

impl Status {
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect_as_admin().await?;
        if !self.watch {
            let status = client.json(Method::GET, "/admin/status", None).await?;
            return if self.json { output::json(&status) } else { output::line(describe(&status, None)?) };
        }
        let (request, mut before) = (client.json_request(Method::GET, "/admin/activity", None)?, None);
        // The feed ends when the token does, and opening it again renews that.
        loop {
            let feed = client.open(&request, Duration::from_secs(60)).await?.into_body().into_data_stream();
            let parser = multipart_stream::ParserBuilder::new().max_header_bytes(4096).max_body_bytes(MAX_FRAME_BYTES);
            let (mut frames, mut has_frames) = (std::pin::pin!(parser.parse(feed, ACTIVITY_BOUNDARY)), false);
            while let Ok(Some(frame)) = frames.try_next().await {
                let status = serde_json::from_slice(&frame.body)?;
                let clear = if std::io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
                output::line(if self.json {
                    serde_json::to_string(&status)?
                } else {
                    format!("{clear}{}\n", describe(&status, before.as_ref())?)
                })?;
                (before, has_frames) = (Some(status), true);
            }
            if !has_frames {
                bail!("the server ended the feed");
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
