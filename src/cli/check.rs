//! `chunkvault check`, which finds files that are missing, damaged or without a File item.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use chunkvault_base::FileId;
use clap::Args;
use http::Method;
use serde::Serialize;
use serde_json::Value;

use super::connect::{Connection, Target};
use super::{offline, output};
use crate::client::{parse_json, read};
use crate::settings::Settings;
use crate::settings::values::is_loopback;
use crate::vault::{CheckOptions, Report};

/// How long to wait for the server's report. A deep check of a large store takes days.
const CHECK_TIMEOUT: Duration = Duration::from_secs(90 * 86_400);

#[derive(Args)]
#[command(after_help = "It goes through the server, or works on the folder of a stopped one with --data.\n\
                        Exit 0: nothing is missing or damaged. 1: something is. 2: the check could not run.\n\n\
                        Examples:\n  chunkvault check --deep\n  chunkvault check --data /backup/vault-data\n  chunkvault check --repair")]
pub struct Check {
    /// Read every file against its digest
    #[arg(long)]
    deep: bool,
    /// Move to the trash what is proved to have no File, or the ids that are named
    #[arg(long)]
    repair: bool,
    /// Files that you know to have no File item
    #[arg(value_name = "ID", requires = "repair")]
    ids: Vec<FileId>,
    /// As JSON
    #[arg(long)]
    json: bool,
    /// Whether to work on the data folder, and not through a server.
    #[arg(skip)]
    pub is_offline: bool,
    /// Whether the proxy was named for this command. If not, it is that of the server's own calls, and does not apply
    /// to a server on this machine.
    #[arg(skip)]
    pub names_proxy: bool,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    target: Target,
}

impl Check {
    /// Checks the vault and prints the report. The exit code says whether any file is missing or damaged.
    pub async fn run(self) -> Result<ExitCode> {
        let options = CheckOptions { deep: self.deep, repair: self.repair, ids: self.ids };
        let report = if self.is_offline {
            check_folder(&self.settings, &options).await?
        } else {
            let uses_proxy = self.names_proxy || !is_loopback(&self.target.url());
            let proxy = if uses_proxy { self.settings.proxy } else { None };
            check_through_server(Connection { target: self.target, proxy }, &options).await?
        };

        if self.json {
            output::json(&report)?;
        } else {
            print_report(&report)?;
        }
        for id in &options.ids {
            if !report.has_trashed(*id) {
                output::note(format!(
                    "{id} stays as it is: it is not in the store, a File needs it, or another node may be committing it"
                ));
            }
        }

        Ok(if report.losses() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

async fn check_folder(settings: &Settings, options: &CheckOptions) -> Result<Report> {
    let vault = offline::open_existing(settings).await?;
    let outcome = vault.checker.check(options).await;
    vault.close().await;
    Ok(outcome?)
}

async fn check_through_server(connection: Connection, options: &CheckOptions) -> Result<Report> {
    let client = connection.connect_as_admin().await?;
    let options = serde_json::to_value(options)?;
    let request = client.json_request(Method::POST, "/admin/check", Some(&options))?;

    let response = client.open(&request, CHECK_TIMEOUT).await?;
    let body = read(request.uri(), response).await?;
    Ok(parse_json(&body)?)
}

/// Prints a line for each finding, and then the totals.
fn print_report(report: &Report) -> Result<()> {
    for finding in &report.findings {
        output::line(format!("{}\t{}\t{}", in_words(&finding.kind), finding.id, output::plain(&finding.detail)))?;
    }

    let counts: Vec<String> = report.counts.iter().map(|(kind, count)| format!("{count} {}", in_words(kind))).collect();
    let verdict = if counts.is_empty() { "nothing is wrong".to_string() } else { counts.join(", ") };
    output::line(format!("{} files, {}: {verdict}", report.files, output::size(report.bytes)))?;

    if !report.asked_item_server {
        output::note(
            "Only the store was checked. Holding it against the File items needs the item database or a service account.",
        );
    }
    Ok(())
}

/// Returns the name that a kind of finding has in JSON, with spaces for its underscores.
fn in_words(kind: &impl Serialize) -> String {
    match serde_json::to_value(kind) {
        Ok(Value::String(name)) => name.replace('_', " "),
        _ => String::new(),
    }
}
