//! Where a reader should fetch a File's bytes, and what their download token will say.

use chunkvault_base::extension::DownloadClaims;
use chunkvault_base::{FileRecord, Region, VaultId};
use chunkvault_wire::text::short_name;

use super::files::number;
use super::session::Session;
use crate::database::stored_id;
use crate::error::Result;
use crate::item::Item;
use crate::item::names::{DEFAULT_VAULT, READ_PRIORITY};

const TOKEN_LIFETIME_SECONDS: u64 = 300;

/// A File that the caller may download, with all that a redirect to a vault needs.
pub struct Download {
    /// The File's `filename`.
    pub name: String,
    pub claims: DownloadClaims,
    /// The vaults that hold the file, best first.
    pub holders: Vec<Region>,
}

impl Session<'_> {
    /// Prepares the download of a File, which must be one that the caller may read.
    pub fn download_of(&self, file: &Item) -> Result<Download> {
        let record = self.record(file)?;
        let preferred = self.preferred_vaults()?;
        let mut holders = self.vaults_holding(&record)?;
        holders.sort_by_key(|holder| preferred.iter().position(|vault| *vault == holder.id).unwrap_or(usize::MAX));

        // A token does not outlive the API key that has asked for it.
        let actor = &self.who.actor;
        let usual_end = self.context.environment.now_unix() + TOKEN_LIFETIME_SECONDS;
        let claims = DownloadClaims {
            file: stored_id(&file.id)?,
            database: self.context.database.clone(),
            exp: usual_end.min(actor.key_expires_unix.unwrap_or(u64::MAX)),
            sub: actor.id.clone(),
            login: Some(short_name(&actor.login)),
            record,
            prefers: preferred.first().copied(),
        };
        Ok(Download { name: file.text("filename").unwrap_or_default(), claims, holders })
    }

    /// Returns the vaults that hold a file's newest version and have a URL.
    fn vaults_holding(&self, record: &FileRecord) -> Result<Vec<Region>> {
        let mut holders = Vec::new();
        for copy in record.current() {
            if let Some(vault) = self.db.item_by_id(&copy.vault.to_string())?
                && let Some(url) = vault.text("vault_url")
            {
                holders.push(Region { id: copy.vault, name: vault.keyed_name(), url });
            }
        }
        Ok(holders)
    }

    /// Returns the caller's vaults by priority, and then their default vault.
    fn preferred_vaults(&self) -> Result<Vec<VaultId>> {
        let Some(user) = self.db.item_by_id(&self.who.actor.id)? else { return Ok(Vec::new()) };
        let mut rows = self.rows(&user, READ_PRIORITY)?;
        rows.sort_by_key(|row| number(row, "priority").unwrap_or(u64::MAX));
        let by_priority = rows.iter().filter_map(|row| row.related);
        let default_vault = self.link_seq(&user, DEFAULT_VAULT)?;

        let mut vaults = Vec::new();
        for seq in by_priority.chain(default_vault) {
            let vault = self.load(seq)?;
            vaults.push(stored_id(&vault.id)?);
        }
        Ok(vaults)
    }
}
