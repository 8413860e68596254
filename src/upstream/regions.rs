//! The other vaults.

use chunkvault_base::{FileId, Region, VaultId};
use http::Method;
use serde_json::Value;

use super::{As, Caller, Result, Upstream, linked_id, number, rows};

/// Reads a Vault item as OData gives it.
pub fn region_of(entity: &Value) -> Option<Region> {
    let text = |name: &str| entity[name].as_str().map(str::to_string);
    Some(Region { id: text("id")?.parse().ok()?, name: text("name").unwrap_or_default(), url: text("vault_url")? })
}

impl Upstream {
    pub async fn regions(&self) -> Result<Vec<Region>> {
        let vaults = self.list(As::Vault, "/odata/Vault?$select=id,name,vault_url").await?;
        Ok(vaults.iter().filter_map(region_of).collect())
    }

    /// The vault that the caller would rather read from.
    pub async fn first_priority(&self, caller: &Caller) -> Result<Option<VaultId>> {
        let Ok(user) = caller.user.parse::<FileId>() else { return Ok(None) };
        let path =
            format!("/odata/User('{user}')?$select=default_vault&$expand=ReadPriority($select=related_id,priority)");
        let user = self.json(As::Caller(&caller.credentials), Method::GET, &path, None).await?;
        let first = rows(&user, "ReadPriority").iter().min_by_key(|row| number(&row["priority"]).unwrap_or(u64::MAX));
        Ok(first.and_then(|row| linked_id(row, "related_id")).or_else(|| linked_id(&user, "default_vault")))
    }
}
