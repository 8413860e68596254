//! `chunkvault replicate`: asks each region that is the source of a rule to queue the files that it has already.

use anyhow::{Result, bail};
use chunkvault_base::VaultId;
use clap::Args;
use http::Method;
use serde_json::Value;

use super::connect::Connection;
use super::output;
use super::output::plain;
use crate::upstream::rules::ListedRule;

/// The arguments of `chunkvault replicate`.
#[derive(Args)]
#[command(
    after_help = "Each region with an on-change rule queues its files. `chunkvault status` at that region shows the backlog."
)]
pub struct Replicate {
    #[command(flatten)]
    connection: Connection,
}

impl Replicate {
    /// Asks every source in turn, and fails at the end if any was not reached.
    pub async fn run(self) -> Result<()> {
        // The admin token opens the vaults' admin routes, but not the item server.
        let client = self.connection.connect().await?;
        let admin = self.connection.connect_as_admin().await?;

        let rules = client.rules().await?;
        let own_vault = client.own_vault().await;
        let mut sources = client.regions().await?;
        sources.retain(|region| has_on_change_rule(region.id, &rules));
        if sources.is_empty() {
            bail!("there is no on-change rule to apply; `chunkvault region rule` adds one");
        }

        let mut unreached = 0;
        for source in sources {
            let vault_url = if Some(source.id) == own_vault { &client.url } else { source.base_url() };
            match admin.json::<Value>(Method::POST, &format!("{vault_url}/admin/replicate"), None).await {
                Ok(queued) => output::line(format!("{}: {} files queued", plain(&source.name), queued["files"]))?,
                Err(error) => {
                    output::note(format!("{}: {error}", source.name));
                    unreached += 1;
                }
            }
        }
        if unreached > 0 {
            bail!("{unreached} regions were not reached; run the command again when they are up");
        }
        Ok(())
    }
}

fn has_on_change_rule(source: VaultId, rules: &[ListedRule]) -> bool {
    let mut applied_rules = rules.iter().filter_map(|(_, rule)| rule.as_ref().ok());
    applied_rules.any(|rule| rule.source == source && !rule.on_demand)
}
