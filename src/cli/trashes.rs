//! What `chunkvault trash` and `chunkvault restore` share: finding the trash of every region, and reading `--since`.

use anyhow::Result;
use chunkvault_base::Region;
use chunkvault_base::environment::{Environment, timestamp};

use super::connect::Connection;
use crate::client::trash::VaultTrash;
use crate::settings::values::moment;

/// The trash of one region.
pub struct RegionTrash<'a> {
    /// What a message calls the region.
    pub label: String,
    pub trash: VaultTrash<'a>,
}

/// Returns the trash at the client's own address and those of the other regions, all with the scope of `own`.
///
/// `own` is left out if the item server lists regions and no vault answers at that address.
pub async fn every_trash<'a>(own: VaultTrash<'a>, connection: &Connection) -> Vec<RegionTrash<'a>> {
    let own_vault = own.client.own_vault().await;
    // The admin token opens no item server, and a foreign one may not list its vaults.
    let regions = list_regions(connection).await.unwrap_or_default();

    let mut trashes = Vec::new();
    if own_vault.is_some() || regions.is_empty() {
        trashes.push(RegionTrash { label: own.client.url.clone(), trash: own.clone() });
    }
    for region in regions {
        if Some(region.id) != own_vault {
            let trash = VaultTrash { vault_url: region.base_url().into(), ..own.clone() };
            trashes.push(RegionTrash { label: format!("region {:?}", region.name), trash });
        }
    }
    trashes
}

async fn list_regions(connection: &Connection) -> Result<Vec<Region>> {
    let client = connection.connect().await?;
    client.regions().await
}

/// Reads `--since` as a date in UTC. A time ago becomes a date here, so that it does not move while the command runs.
pub fn since(text: &str) -> Result<String, String> {
    let now_unix = Environment::system().now_unix();
    moment(text, now_unix).map(timestamp)
}
