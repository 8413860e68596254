//! A vault, as the item server lists it.

use crate::VaultId;

/// Where a vault serves downloads and SOAP, under its public URL. A Vault item's `vault_url` ends in it.
pub const VAULT_SERVER_PATH: &str = "/vault/vaultserver.aspx";

/// One Vault item. Each is a region, with a store of its own.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Region {
    pub id: VaultId,
    pub name: String,
    /// The item's `vault_url`, which usually ends in [`VAULT_SERVER_PATH`].
    pub url: String,
}

impl Region {
    /// Returns the vault's public URL, under which its other routes stand.
    pub fn base_url(&self) -> &str {
        let base_bytes = self.url.len().saturating_sub(VAULT_SERVER_PATH.len());
        match self.url.split_at_checked(base_bytes) {
            Some((base, ending)) if ending.eq_ignore_ascii_case(VAULT_SERVER_PATH) => base,
            _ => self.url.trim_end_matches('/'),
        }
    }
}
