//! Refuses a start on an item database that does not know the vault's files. It would call every one of them an orphan.

use std::path::Path;

use anyhow::{Result, bail};
use chunkvault_base::cpu;
use chunkvault_items::{Items, ItemsLocation};

use super::last_run::{self, backup_marker_path, last_run_path};
use crate::settings::Settings;
use crate::vault::Vault;

const WAY_OUT: &str = "If the change is meant, start once with --switch-item-server";

/// Fails if the last start had an item database that this one would not use. This blocks.
pub fn refuse_lost_items(settings: &Settings) -> Result<()> {
    if settings.item_server.is_some() || settings.item_database.is_some() {
        return Ok(());
    }
    let data = &settings.data;
    let Some(last_run) = last_run::read(data) else { return Ok(()) };
    if last_run.contains_key("item-server") {
        return Ok(());
    }

    if let Some(url) = last_run.get("item-database").and_then(toml::Value::as_str) {
        if !Items::exist_in(data) {
            bail!("the last start had its items in {url}; set --item-database, or run `chunkvault items copy` first");
        }
        if !settings.switch_item_server {
            bail!(
                "the last start had its items in {url}, so those in {} may be out of date; set --item-database. {WAY_OUT}",
                data.display()
            );
        }
    }
    if Items::exist_in(data) {
        return Ok(());
    }

    if backup_marker_path(data).exists() {
        bail!("the backup in {} has no item database; its first run may never have finished", data.display());
    }
    bail!(
        "the item database in {} is missing; restore items/ from a backup. To start with no items at all, delete {}",
        data.display(),
        last_run_path(data).display()
    )
}

/// Fails if `--item-database` is new although the vault has had files or items, or is an old copy of those in SQLite.
pub async fn refuse_empty_or_old_one(settings: &Settings, vault: Option<&Vault>, items: Option<&Items>) -> Result<()> {
    let (Some(url), Some(items)) = (&settings.item_database, items) else { return Ok(()) };
    if settings.switch_item_server {
        return Ok(());
    }
    let has_files = match vault {
        Some(vault) => !vault.databases.with_files().await?.is_empty(),
        None => false,
    };
    // This is asked second, since another node may be making its first start and taking files right now.
    let is_set_up = items.is_set_up().await?;

    let data = settings.data.clone();
    if is_set_up {
        if cpu::off_thread(move || has_newer_items_in_sqlite(&data)).await? {
            bail!(
                "the last start had its items in {}, so those in {url} may be out of date; copy them again, into an empty \
                 database. {WAY_OUT}",
                settings.data.display()
            );
        }
        return Ok(());
    }
    if cpu::off_thread(move || Items::exist_in(&data)).await? {
        bail!(
            "{url} has no items, but {data} has; move them with `chunkvault items copy --data {data} --to URL`. {WAY_OUT}",
            data = settings.data.display()
        );
    }
    if has_files {
        bail!("{url} has no items, but the store has files; check --item-database and --store. {WAY_OUT}");
    }
    Ok(())
}

/// Whether the last start was on SQLite, and no copy has been made since. This blocks.
fn has_newer_items_in_sqlite(data: &Path) -> bool {
    let is_on_sqlite = |run: toml::Table| !run.contains_key("item-database") && !run.contains_key("item-server");
    last_run::read(data).is_some_and(is_on_sqlite)
        && Items::exist_in(data)
        && !ItemsLocation::is_unchanged_since_copy(data)
}
