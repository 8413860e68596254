//! What a client finds out about its server and its user: which vault this is, who is signed in, and where uploads go.

use chunkvault_base::credentials::header_text;
use chunkvault_base::{Credentials, Region, VaultId, extension};
use http::{HeaderMap, Method};
use serde_json::Value;

use super::{Client, ClientError, Result};
use crate::upstream::{jwt_claims, region_of};

/// What a vault takes in one transaction. A limit that it does not tell is as large as can be.
#[derive(Clone, Copy)]
pub struct VaultLimits {
    pub max_files: usize,
    pub max_file_bytes: u64,
    pub max_commit_bytes: usize,
}

impl Client {
    /// Returns the id of the vault that answers at this client's own address, if it tells.
    pub async fn own_vault(&self) -> Option<VaultId> {
        self.vault_at(&self.url).await
    }

    /// Returns the id of the vault that answers at an address, if one does.
    pub async fn vault_at(&self, url: &str) -> Option<VaultId> {
        header_text(&self.health_of(url).await, extension::VAULT_ID)?.parse().ok()
    }

    /// Returns the limits of the vault at an address.
    pub(super) async fn limits_of(&self, vault_url: &str) -> VaultLimits {
        let health = self.health_of(vault_url).await;
        let limit = |name| header_text(&health, name).and_then(|number| number.parse().ok()).unwrap_or(u64::MAX);
        VaultLimits {
            max_files: limit(extension::MAX_FILES).try_into().unwrap_or(usize::MAX),
            max_file_bytes: limit(extension::MAX_FILE_SIZE),
            max_commit_bytes: limit(extension::MAX_COMMIT_SIZE).try_into().unwrap_or(usize::MAX),
        }
    }

    /// Returns the headers in which a vault describes itself. There are none if it does not answer.
    async fn health_of(&self, vault_url: &str) -> HeaderMap {
        let Ok(request) = self.json_request(Method::GET, &format!("{vault_url}/healthz"), None) else {
            return HeaderMap::new();
        };
        let ask = async || match self.fetch_unsigned(request.clone()).await {
            Ok(reply) if reply.status() == 503 => Err(ClientError::from_response(&reply)),
            outcome => Ok(outcome.map(|reply| reply.into_parts().0.headers).unwrap_or_default()),
        };
        self.retrying(ask).await.unwrap_or_default()
    }

    /// Returns the signed-in user's id, if the item server or the token tells it.
    pub async fn user_id(&self) -> Result<Option<String>> {
        let headers = self.item_server_headers().await?;
        let Credentials::Bearer(token) = self.credentials().await? else { return Ok(None) };
        let id = header_text(&headers, extension::USER).or_else(|| subject_of(&token));
        // The ids of all items have the same form, so a Vault's parser can judge a User's.
        Ok(id.filter(|id| id.parse::<VaultId>().is_ok()))
    }

    /// Tells whether the item server is a chunkvault's. Any other would overlook a wish for privacy or for a path.
    pub async fn has_built_in_item_server(&self) -> Result<bool> {
        let headers = self.item_server_headers().await?;
        Ok(headers.contains_key(extension::FORMAT))
    }

    /// Fails unless the item server is a chunkvault's. `what` is the thing that any other would get wrong.
    pub async fn require_built_in_item_server(&self, what: &str) -> anyhow::Result<()> {
        let is_built_in = self.has_built_in_item_server().await?;
        anyhow::ensure!(is_built_in, "{what} needs the built-in item server, of this version");
        Ok(())
    }

    /// Makes a query that finds nothing, for the headers in which the built-in item server describes itself and
    /// the caller.
    async fn item_server_headers(&self) -> Result<HeaderMap> {
        let reply = self.retrying(|| self.get("/Server/odata/Vault?$top=0")).await?;
        Ok(reply.into_parts().0.headers)
    }

    /// Returns the address to which uploads go. It is the user's default vault's, and often the client's own.
    pub async fn default_vault_url(&self) -> Result<String> {
        let default_vault = match self.default_vault().await {
            Ok(vault) => vault,
            // A vault that stands alone has no item routes to ask.
            Err(ClientError::Refused { status: 400 | 403..=405 | 501, .. }) => None,
            Err(error) => return Err(error),
        };
        if let Some(vault) = default_vault
            && Some(vault.id) != self.own_vault().await
        {
            return Ok(vault.base_url().into());
        }
        Ok(self.url.clone())
    }

    async fn default_vault(&self) -> Result<Option<Region>> {
        let Some(user_id) = self.user_id().await? else { return Ok(None) };
        let url = format!("/Server/odata/User('{user_id}')?$expand=default_vault");
        let user: Value = self.retrying(|| self.json(Method::GET, &url, None)).await?;
        Ok(region_of(&user["default_vault"]))
    }
}

/// Returns whom a token was given to, if it is a JWT.
fn subject_of(token: &str) -> Option<String> {
    let claims = jwt_claims(token)?;
    Some(claims["sub"].as_str()?.to_string())
}
