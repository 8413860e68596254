//! Refuses a start under another `--database` than the one that the stored files belong to.
//!
//! Files are stored under their database's name, so under another name every one of them would be 404.

use std::path::Path;

use anyhow::{Result, bail};
use chunkvault_base::Database;
use chunkvault_items::Items;

use super::last_run;
use crate::settings::Settings;
use crate::vault::Vault;

/// Fails if `--database` has changed while there are files under the earlier name.
pub async fn refuse_another(settings: &Settings, vault: Option<&Vault>, items: Option<&Items>) -> Result<()> {
    let stored_databases = match vault {
        Some(vault) => vault.databases.with_files().await?,
        None => Vec::new(),
    };
    let has_file_items = match items {
        Some(items) => items.has_files().await?,
        None => false,
    };

    let earlier_name = match recorded_name(&settings.data, vault, items).await? {
        Some(name) => name,
        // A backup of format 1 has no record of it, but the store's one folder tells.
        None if has_file_items && stored_databases.len() == 1 => stored_databases[0].name(),
        None => return Ok(()),
    };
    let earlier = Database::named(&earlier_name);

    let is_same = earlier == Database::named(&settings.database);
    let has_files = has_file_items || stored_databases.contains(&earlier);
    // A foreign item server has several databases, and each caller may name their own.
    let is_meant = items.is_none() && settings.switch_item_server;
    if is_same || !has_files || is_meant {
        return Ok(());
    }

    let way_out = match items {
        Some(_) => "",
        None => ". If the change is meant, start once with --switch-item-server",
    };
    bail!("this vault's files belong to database {earlier_name}, not {}; check --database{way_out}", settings.database)
}

/// Returns the `--database` of the last start, from the first of three places that has a record of it.
async fn recorded_name(data: &Path, vault: Option<&Vault>, items: Option<&Items>) -> Result<Option<String>> {
    if let Some(items) = items
        && let Some(name) = items.recorded_database().await?
    {
        return Ok(Some(name));
    }
    if let Some(vault) = vault
        && let Some(database) = vault.databases.recorded().await?
    {
        return Ok(Some(database.name()));
    }
    Ok(last_run::database(data).await)
}
