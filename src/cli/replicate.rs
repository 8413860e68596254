use anyhow::{Result, bail};
use clap::Args;
use http::Method;
use serde_json::Value;

use super::connect::Connection;
use super::output;
use super::output::plain;
use super::region::{regions, rules};

#[derive(Args)]
#[command(
    after_help = "Each region with an on-change rule queues its files. `chunkvault status` at that region shows the backlog."
)]
pub struct Replicate {
    #[command(flatten)]
    connection: Connection,
}

impl Replicate {
    pub async fn run(self) -> Result<()> {
        let (client, admin) = (self.connection.connect().await?, self.connection.connect_as_admin().await?);
        let (rules, own) = (rules(&client).await?, client.own_vault().await);
        let mut sources = regions(&client).await?;
        sources.retain(|region| {
            rules.iter().any(|(_, rule)| rule.as_ref().is_ok_and(|rule| rule.source == region.id && !rule.on_demand))
        });
        if sources.is_empty() {
            bail!("there is no on-change rule to apply; `chunkvault region rule` adds one");
        }
        let mut failed = 0;
        for source in sources {
            let base = if Some(source.id) == own { &client.url } else { source.base_url() };
            match admin.json::<Value>(Method::POST, &format!("{base}/admin/replicate"), None).await {
                Ok(queued) => output::line(format!("{}: {} files queued", plain(&source.name), queued["files"]))?,
                Err(error) => {
                    output::note(format!("{}: {error}", source.name));
                    failed += 1;
                }
            }
        }
        if failed > 0 {
            bail!("{failed} regions were not reached; run the command again when they are up");
        }
        Ok(())
    }
}
