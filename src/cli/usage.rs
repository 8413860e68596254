//! `chunkvault usage`: shows who holds how many bytes.

use anyhow::Result;
use clap::Args;
use http::Method;

use super::connect::Connection;
use super::output;
use super::output::{plain, size};
use crate::settings::values;
use crate::vault::{Holder, UsageReport};

/// The arguments of `chunkvault usage`.
#[derive(Args)]
#[command(
    after_help = "An admin sees the store's total and every user, the largest first. A user sees their own figures.\n\n\
                        Examples:\n  chunkvault usage --limit 10\n  chunkvault user quota designer 50GiB"
)]
pub struct Usage {
    /// Only the users who hold the most
    #[arg(long, value_name = "COUNT", value_parser = values::count)]
    limit: Option<usize>,
    /// As JSON, in bytes
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Usage {
    /// Prints all that the caller may see.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect_as_admin().await?;
        let query = self.limit.map(|limit| format!("?limit={limit}")).unwrap_or_default();
        match client.json::<UsageReport>(Method::GET, &format!("/admin/usage{query}"), None).await {
            Ok(report) if self.json => output::json(&report),
            Ok(report) => print_report(&report),
            Err(error) if error.status() == Some(403) => {
                let own: Holder = client.json(Method::GET, "/vault/usage", None).await?;
                if self.json { output::json(&own) } else { print_holders(&[own]) }
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn print_report(report: &UsageReport) -> Result<()> {
    output::line(format!("Store   {}", totals(report)))?;
    if report.regions.iter().any(|region| region.files != report.files) || report.regions.len() > 1 {
        for region in &report.regions {
            let bytes = size(region.stored_bytes);
            output::line(format!("Region  {}: {} files, {bytes}", plain(&region.name), region.files))?;
        }
    }
    output::line("")?;
    print_holders(&report.users)
}

/// Puts the store's totals into words.
pub fn totals(report: &UsageReport) -> String {
    let source = if report.is_counted { "" } else { " at the last scrub" };
    let doubt = if report.is_stale { " (the item server does not answer)" } else { "" };
    let stored = match report.files {
        0 if !report.is_counted => "not counted yet".into(),
        files => format!("{files} files, {}{source}", size(report.stored_bytes)),
    };
    format!("{stored}{doubt}; {} staged", size(report.staged_bytes))
}

/// Returns what a user is called in a list.
pub fn name_of(holder: &Holder) -> String {
    plain(holder.user.login.as_deref().or(holder.user.id.as_deref()).unwrap_or("(no user)"))
}

fn print_holders(holders: &[Holder]) -> Result<()> {
    output::line(format!("{:>10}  {:>12}  {:>12}  {:>12}  USER", "FILES", "STORED", "STAGED", "QUOTA"))?;
    for holder in holders {
        let stored = size(holder.user.stored_bytes).to_string();
        let staged = size(holder.staged_bytes).to_string();
        let quota = holder.user.quota_bytes.map_or("-".into(), |bytes| size(bytes).to_string());
        output::line(format!(
            "{:>10}  {stored:>12}  {staged:>12}  {quota:>12}  {}",
            holder.user.files,
            name_of(holder)
        ))?;
    }
    Ok(())
}
