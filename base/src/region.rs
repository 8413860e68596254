//! A vault, as the item server lists it.

use crate::VaultId;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Region {
    pub id: VaultId,
    pub name: String,
    /// Ends in `/vault/vaultserver.aspx`.
    pub url: String,
}

impl Region {
    /// The public URL, under which its other routes stand.
    pub fn base_url(&self) -> &str {
        const SUFFIX: &str = "/vault/vaultserver.aspx";
        let split = self.url.len().checked_sub(SUFFIX.len()).and_then(|at| self.url.split_at_checked(at));
        split
            .filter(|(_, tail)| tail.eq_ignore_ascii_case(SUFFIX))
            .map_or(self.url.trim_end_matches('/'), |(base, _)| base)
    }
}
