//! A vault, as the item server lists it.

use crate::VaultId;

/// Where a vault serves downloads and SOAP, under its public URL. A Vault item's `vault_url` ends in it.
pub const VAULT_SERVER_PATH: &str = "/vault/vaultserver.aspx";

/// One Vault item. Each is a region, with a store of its own.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Region {
    pub id: VaultId,
    pub name: String,
    /// Ends in [`VAULT_SERVER_PATH`].
    pub url: String,
}

impl Region {
    /// The public URL, under which its other routes stand.
    pub fn base_url(&self) -> &str {
        let split = self.url.len().checked_sub(VAULT_SERVER_PATH.len()).and_then(|at| self.url.split_at_checked(at));
        split
            .filter(|(_, tail)| tail.eq_ignore_ascii_case(VAULT_SERVER_PATH))
            .map_or(self.url.trim_end_matches('/'), |(base, _)| base)
    }
}
