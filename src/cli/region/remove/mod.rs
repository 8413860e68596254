//! `chunkvault region remove`: takes a region out of service without losing a file.
//!
//! A file's copy there is given up only after another region has read its own copy against the digest. Each step can be
//! repeated, so a run that has been cut short is simply run again.

mod files;
mod items;

use std::time::Duration;

use anyhow::{Context, Result, bail};
use chunkvault_base::Region;
use futures_util::future::join_all;

use super::KnownRegions;
use crate::cli::output;
use crate::cli::output::plain;
use crate::client::Client;

/// A region that takes longer than this to say who it is counts as down.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(10);

/// The removal of one region.
struct Removal<'a> {
    client: &'a Client,
    leaving: &'a Region,
    /// The region that takes over.
    heir: &'a Region,
    /// The regions whose vaults answered at the start.
    running: Vec<&'a Region>,
}

/// Removes the region. `to` names its heir, which is otherwise the vault that the client is connected to.
pub async fn run(client: &Client, known: &KnownRegions, region: &str, to: Option<&str>) -> Result<()> {
    client.require_built_in_item_server("region remove").await?;
    let leaving = known.require(region)?;
    let own_vault = client.own_vault().await;
    if own_vault == Some(leaving.id) {
        bail!("this command goes through that region's own server; name another server with --url");
    }
    let heir = to.map(str::to_string).or(own_vault.map(|id| id.to_string()));
    let heir = known.require(&heir.context("name the region that takes over its files, with --to")?)?;
    if heir.id == leaving.id {
        bail!("--to must name another region");
    }

    let removal = Removal { client, leaving, heir, running: running_regions(client, known).await };
    // These two fail before anything has changed: for a caller who may not do this, and for an heir that is no vault.
    removal.files_after(None).await?;
    if !removal.is_running(heir) {
        bail!("the vault of region {:?} does not answer at {}", heir.name, heir.base_url());
    }

    removal.stop_new_files().await?;
    let tally = removal.save_files().await?;
    output::line(format!(
        "{} files moved to {}, {} held elsewhere already",
        tally.moved,
        plain(&heir.name),
        tally.held_elsewhere
    ))?;
    if tally.failed > 0 {
        bail!(
            "the region stays, because {} files could not be handed over. Mend the causes above, and run the command again",
            tally.failed
        );
    }
    removal.delete_region().await?;
    output::note(
        "The region is removed, and you can stop its server. Nothing can be restored from its trash any more.",
    );
    Ok(())
}

async fn running_regions<'a>(client: &Client, known: &'a KnownRegions) -> Vec<&'a Region> {
    let if_running = |region: &'a Region| async move {
        let answer = tokio::time::timeout(HEALTH_TIMEOUT, client.vault_at(region.base_url())).await;
        (answer == Ok(Some(region.id))).then_some(region)
    };
    join_all(known.0.iter().map(if_running)).await.into_iter().flatten().collect()
}

impl Removal<'_> {
    fn is_running(&self, region: &Region) -> bool {
        self.running.contains(&region)
    }
}
