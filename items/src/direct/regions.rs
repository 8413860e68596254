//! The calls about other vaults.

use chunkvault_base::{FileId, Region, VaultId};

use super::{DirectCall, Refusal, linked_vault, number_property, string_property};
use crate::error::Result;
use crate::item::names::{DEFAULT_VAULT, READ_PRIORITY, USER};
use crate::model::{Item, Scope, Session, VAULT};

/// As many as a vault in another process gets, which reads one page of OData.
const MAX_REGIONS: u64 = 1000;
const MAX_PRIORITIES: u64 = 100_000;

impl DirectCall<'_> {
    /// Lists the vaults that have a URL.
    pub async fn regions(self) -> Result<Vec<Region>, Refusal> {
        let who = self.authority().await?;
        Ok(self.items.read(&who, regions).await?)
    }

    /// Returns the vault that a user would rather read from: the first of their ReadPriority, or else their default.
    pub async fn preferred_vault(self, user: FileId) -> Result<Option<VaultId>, Refusal> {
        let who = self.authority().await?;
        Ok(self.items.read(&who, move |session| preferred_vault(session, user)).await?)
    }
}

fn regions(session: &Session<'_>) -> Result<Vec<Region>> {
    let mut regions = Vec::new();
    for seq in session.first_readable(&Scope { kind: VAULT.into(), source: None }, MAX_REGIONS)? {
        if let Some(region) = region_of(&session.load(seq)?) {
            regions.push(region);
        }
    }
    Ok(regions)
}

fn region_of(vault: &Item) -> Option<Region> {
    Some(Region {
        id: vault.id.parse().ok()?,
        name: string_property(vault, "name").unwrap_or_default().into(),
        url: string_property(vault, "vault_url")?.into(),
    })
}

fn preferred_vault(session: &Session<'_>, user: FileId) -> Result<Option<VaultId>> {
    let user = session.get(Some(USER), &user.to_string())?;
    let scope = Scope { kind: READ_PRIORITY.into(), source: Some(user.seq) };
    let priority = |row: &Item| number_property(row, "priority").unwrap_or(u64::MAX);

    let mut first = None;
    for seq in session.first_readable(&scope, MAX_PRIORITIES)? {
        let row = session.load(seq)?;
        if first.as_ref().is_none_or(|first| priority(&row) < priority(first)) {
            first = Some(row);
        }
    }
    if let Some(row) = first
        && let Some(vault) = linked_vault(session, &row, "related_id")?
    {
        return Ok(Some(vault));
    }
    linked_vault(session, &user, DEFAULT_VAULT)
}
