//! Finding the vaults from which a file can be downloaded, best first.

use chunkvault_base::credentials::header_text;
use chunkvault_base::{FileId, VAULT_SERVER_PATH, VaultId};
use chunkvault_wire::text::query_value;
use http::Method;

use crate::client::{Client, ClientError, Result};
use crate::upstream::region_of;

/// A vault that is said to have the file.
struct Holder {
    vault: VaultId,
    /// The address of its download route, with no query.
    url: String,
}

impl Holder {
    /// Reads the vault from the address to which the item server redirects a download.
    fn from_redirect(location: &str) -> Option<Self> {
        let (url, query) = location.split_once('?')?;
        let vault = query_value(query, "vaultId")?.parse().ok()?;
        Some(Self { vault, url: url.into() })
    }
}

impl Client {
    /// Returns the URLs to try in turn: the item server's choice, the other vaults that hold the file, and last the
    /// client's own address.
    pub(super) async fn sources(&self, id: FileId) -> Result<Vec<String>> {
        let chosen = self.chosen_holder(id).await?;
        let located = self.located_holders(id).await;
        let own_vault = self.own_vault().await;
        let own_url = format!("{}{VAULT_SERVER_PATH}", self.url);

        let mut sources = Vec::new();
        let mut add_source = |vault_url: &str| {
            let url = format!("{vault_url}?fileId={id}");
            if !sources.contains(&url) {
                sources.push(url);
            }
        };
        for holder in chosen.iter().chain(&located) {
            // The address that the user gave is known to work from here, which the vault's public one may not.
            if Some(holder.vault) == own_vault {
                add_source(&own_url);
            }
            add_source(&holder.url);
        }
        add_source(&own_url);
        Ok(sources)
    }

    /// Asks the item server to which vault it sends this user for the file.
    async fn chosen_holder(&self, id: FileId) -> Result<Option<Holder>> {
        let redirect = match self.get(&format!("/Server/odata/File('{id}')/$value")).await {
            Ok(redirect) => redirect,
            Err(error @ ClientError::Refused { status: 401, .. }) => return Err(error),
            // A vault may still serve the file, or will say why it does not.
            Err(ClientError::Refused { .. } | ClientError::Damaged) => return Ok(None),
            Err(error) => return Err(error),
        };
        let location = header_text(redirect.headers(), "location");
        Ok(location.and_then(|location| Holder::from_redirect(&location)))
    }

    /// Returns the vaults that the File's Located rows name, or none if the File cannot be read.
    async fn located_holders(&self, id: FileId) -> Vec<Holder> {
        let path = format!("File('{id}')?$expand=Located($expand=related_id)");
        let file = self.odata(Method::GET, &path, None).await.unwrap_or_default();
        let Some(rows) = file["Located"].as_array() else { return Vec::new() };
        let regions = rows.iter().filter_map(|row| region_of(&row["related_id"]));
        regions.map(|region| Holder { vault: region.id, url: region.url }).collect()
    }
}
