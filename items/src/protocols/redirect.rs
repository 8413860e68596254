//! Sending a reader to the best vault that is up.

use std::time::Duration;

use chunkvault_base::Region;
use chunkvault_wire::text::{url_escape, url_mend};

use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result};
use crate::model::{Authority, Readable};

const PROBE_STANDS_FOR: Duration = Duration::from_secs(3);

/// Tells whether a vault answers. It is passed in, so that the item server needs no HTTP client of its own.
#[async_trait::async_trait]
pub trait VaultProbe: Send + Sync {
    async fn is_up(&self, vault: &Region) -> bool;
}

impl Items {
    pub(super) async fn redirect(&self, who: &Authority, file: Readable) -> Result<Reply> {
        let mut chosen = file.holders.first();
        // With one holder there is nothing to choose, and nothing is probed.
        for holder in file.holders.iter().filter(|_| file.holders.len() > 1) {
            if self.is_up(holder).await {
                chosen = Some(holder);
                break;
            }
        }
        let vault = chosen.ok_or_else(|| ItemError::NotFound("no vault that holds the File has a vault_url".into()))?;
        // The name is a courtesy. A long one would make a URL that servers refuse.
        let name = url_escape(&file.name.chars().take(255).collect::<String>());
        let location = format!(
            "{}?dbName={}&fileId={}&fileName={name}&vaultId={}&token={}",
            url_mend(&self.context.url_for(who, &vault.url)),
            url_escape(&self.context.database),
            file.claims.file,
            vault.id,
            self.tokens.download_token(&file.claims)?
        );
        Ok(Reply::empty(302).with("Location", location).with("Cache-Control", "no-store"))
    }

    async fn is_up(&self, vault: &Region) -> bool {
        if let Some(known) = self.vault_health.get(&vault.id) {
            return known;
        }
        let is_up = self.probe.is_up(vault).await;
        self.vault_health.insert(vault.id, is_up, PROBE_STANDS_FOR);
        is_up
    }
}
