//! The other vaults.

use chunkvault_storage::{FileId, VaultId};
use http::Method;
use serde_json::Value;

use super::{As, Caller, Result, Upstream, linked_id, number, rows};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Region {
    pub id: VaultId,
    pub name: String,
    /// Ends in `/vault/vaultserver.aspx`.
    pub url: String,
}

impl Region {
    pub fn from_entity(entity: &Value) -> Option<Self> {
        let text = |name: &str| entity[name].as_str().map(str::to_string);
        Some(Self { id: text("id")?.parse().ok()?, name: text("name").unwrap_or_default(), url: text("vault_url")? })
    }

    /// The public URL, under which its other routes stand.
    pub fn base_url(&self) -> &str {
        const SUFFIX: &str = "/vault/vaultserver.aspx";
        let split = self.url.len().checked_sub(SUFFIX.len()).and_then(|at| self.url.split_at_checked(at));
        split
            .filter(|(_, tail)| tail.eq_ignore_ascii_case(SUFFIX))
            .map_or(self.url.trim_end_matches('/'), |(base, _)| base)
    }
}

impl Upstream {
    pub async fn regions(&self) -> Result<Vec<Region>> {
        let vaults = self.list(As::Vault, "/odata/Vault?$select=id,name,vault_url").await?;
        Ok(vaults.iter().filter_map(Region::from_entity).collect())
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
