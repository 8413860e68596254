//! The other vaults, and the rules for copying files between them.

use chunkvault_base::{Region, VaultId};

use super::rules::{ListedRule, Rule};
use super::{As, Caller, Result, Upstream};

impl Upstream {
    /// Lists the vaults, this one among them.
    pub async fn regions(&self) -> Result<Vec<Region>> {
        self.call(As::Vault, &|proof| self.server.regions(proof)).await
    }

    /// Lists the active replication rules of all vaults.
    pub async fn rules(&self) -> Result<Vec<ListedRule>> {
        let entities = self.call(As::Vault, &|proof| self.server.replication_rules(proof)).await?;
        Ok(entities.iter().filter_map(Rule::from_entity).collect())
    }

    /// Returns the vault that the caller would rather read from. It is none if their User item is not known.
    pub async fn first_priority(&self, caller: &Caller) -> Result<Option<VaultId>> {
        let Ok(user) = caller.user.parse() else { return Ok(None) };
        self.call(As::Caller(&caller.credentials), &|proof| self.server.preferred_vault(proof, user)).await
    }
}
