//! The other vaults, and the rules between them.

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

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rule {
    pub source: VaultId,
    /// On a read, to the reader's vault. Otherwise after each commit, to `targets`.
    pub on_demand: bool,
    pub moves: bool,
    pub targets: Vec<VaultId>,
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

impl Rule {
    pub const QUERY: &str = "/odata/ReplicationRule?$select=source_id,initiator_type,replication_type,is_active\
                             &$expand=ReplicationRuleTargetVault($select=related_id)";

    /// None unless the rule is active and of a kind that the vault knows.
    pub fn from_entity(entity: &Value) -> Option<Self> {
        let is = |name: &str, value: &str| entity[name].as_str().is_some_and(|text| text.eq_ignore_ascii_case(value));
        let is_active = number(&entity["is_active"]) == Some(1) || entity["is_active"] == true;
        let on_demand = is("initiator_type", "onDemand");
        let targets = rows(entity, "ReplicationRuleTargetVault").iter().filter_map(|row| linked_id(row, "related_id"));
        let rule = Self {
            source: linked_id(entity, "source_id")?,
            on_demand,
            moves: is("replication_type", "Move"),
            targets: targets.collect(),
        };
        (is_active && (on_demand || is("initiator_type", "onChange"))).then_some(rule)
    }

    /// An on-demand rule with no target rows serves every vault.
    pub fn allows(&self, target: VaultId) -> bool {
        target != self.source && (self.targets.contains(&target) || self.on_demand && self.targets.is_empty())
    }
}

impl Upstream {
    pub async fn regions(&self) -> Result<Vec<Region>> {
        let vaults = self.list(As::Vault, "/odata/Vault?$select=id,name,vault_url").await?;
        Ok(vaults.iter().filter_map(Region::from_entity).collect())
    }

    pub async fn rules(&self) -> Result<Vec<Rule>> {
        Ok(self.list(As::Vault, Rule::QUERY).await?.iter().filter_map(Rule::from_entity).collect())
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
