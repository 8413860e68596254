use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use chunkvault_base::FileId;
use clap::Args;
use http::Method;

use super::connect::{Connection, Target, is_loopback};
use super::{offline, output};
use crate::client::{parse_json, read};
use crate::settings::Settings;
use crate::vault::{CheckOptions, Report};

/// A deep check of a large store takes days.
const PATIENCE: Duration = Duration::from_secs(90 * 86_400);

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
    #[arg(skip)]
    pub is_offline: bool,
    /// Otherwise the proxy is that of the server's own calls, and does not apply to a server on this machine.
    #[arg(skip)]
    pub names_proxy: bool,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    target: Target,
}

fn describe(report: &Report) -> Result<()> {
    let name = |kind| {
        serde_json::to_value(kind).ok().and_then(|name| Some(name.as_str()?.replace('_', " "))).unwrap_or_default()
    };
    for finding in &report.findings {
        output::line(format!("{}\t{}\t{}", name(finding.kind), finding.id, output::plain(&finding.detail)))?;
    }
    let counts: Vec<_> = report.counts.iter().map(|(kind, count)| format!("{count} {}", name(*kind))).collect();
    let verdict = if counts.is_empty() { "nothing is wrong".into() } else { counts.join(", ") };
    output::line(format!("{} files, {}: {verdict}", report.files, output::size(report.bytes)))?;
    if !report.asked_item_server {
        output::note(
            "Only the store was checked. Holding it against the File items needs the item database or a service account.",
        );
    }
    Ok(())
}

impl Check {
    pub async fn run(self) -> Result<ExitCode> {
        let options = CheckOptions { deep: self.deep, repair: self.repair, ids: self.ids };
        let report: Report = if self.is_offline {
            let vault = offline::open(&self.settings, false).await?;
            let report = vault.checker.check(&options).await;
            vault.close().await;
            report?
        } else {
            let proxy = self.settings.proxy.filter(|_| self.names_proxy || !is_loopback(&self.target.url));
            let client = Connection { target: self.target, proxy }.connect_as_admin().await?;
            let request = client.json_request(Method::POST, "/admin/check", Some(&serde_json::to_value(&options)?))?;
            parse_json(&read(request.uri(), client.open(&request, PATIENCE).await?).await?)?
        };
        if self.json { output::json(&report) } else { describe(&report) }?;
        for id in options.ids.iter().filter(|id| !report.has_trashed(**id)) {
            output::note(format!(
                "{id} stays as it is: it is not in the store, a File needs it, or another node may be committing it"
            ));
        }
        Ok(if report.losses() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
