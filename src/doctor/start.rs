//! Whether a start would accept the real data folder and store. They are only read.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use chunkvault_base::{Database, NodeId};
use chunkvault_storage::BufferPool;
use chunkvault_storage::litter::is_litter;
use chunkvault_storage::store::{Location, NodeRecord, Store};
use rustix::fs::Access;

use super::report::Report;
use crate::server::node::refuse_lost_items;
use crate::server::url_of;
use crate::settings::Settings;
use crate::vault::{ExistingVault, Vault};

const SUBJECT: &str = "start";
pub const WOULD_BE_REFUSED: &str = "A server with these settings would not start.";
/// A store's folders go down to its shards: a database, a kind, and a shard.
const STORE_DEPTH: usize = 3;

/// Whether a server is running on the data folder. Blocks.
fn is_in_use(data: &Path) -> bool {
    let is_locked = |name: &&str| {
        File::open(data.join(name)).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    };
    ["journal/lock", "items/lock"].iter().any(is_locked)
}

/// The first file or folder down to `depth` that this user may not write. Blocks.
fn first_unwritable(root: &Path, depth: usize) -> Option<PathBuf> {
    let entries = walkdir::WalkDir::new(root).max_depth(depth).into_iter();
    let ours = entries.filter_entry(|entry| !is_litter(entry.file_name())).flatten();
    ours.map(walkdir::DirEntry::into_path).find(|path| {
        let denials = [rustix::io::Errno::ACCESS, rustix::io::Errno::ROFS, rustix::io::Errno::PERM];
        rustix::fs::access(path, Access::WRITE_OK).is_err_and(|error| denials.contains(&error))
    })
}

/// Blocks.
fn check_folders_and_address(settings: &Settings) -> Result<()> {
    refuse_lost_items(settings)?;
    let store = match &settings.store {
        Some(place) => Location::folder_in(place),
        None => Some(settings.data.join("store")),
    };
    let folders = ["journal", "staging", "items"].map(|name| (settings.data.join(name), 1));
    for (folder, depth) in folders.into_iter().chain(store.map(|store| (store, STORE_DEPTH))) {
        if let Some(path) = first_unwritable(&folder, depth) {
            bail!("this user may not write {}; has a command been run as root?", path.display());
        }
    }
    if !is_in_use(&settings.data)
        && let Err(error) = std::net::TcpListener::bind(settings.listen)
    {
        bail!("cannot listen on {}: {error}; --listen sets the address", settings.listen);
    }
    Ok(())
}

pub async fn check_machine(settings: &Settings, report: &mut Report<'_>) {
    let owned = settings.clone();
    let checked = async { tokio::task::spawn_blocking(move || check_folders_and_address(&owned)).await? };
    if report.expect(SUBJECT, checked.await, "A server with these settings would not work.").is_some() {
        report.ok(SUBJECT, format!("its folders can be written, and {} is free or this server's own", settings.listen));
    }
    let Some(root) = &settings.existing_vault else { return };
    match report.expect(SUBJECT, ExistingVault::open(root).await, WOULD_BE_REFUSED) {
        Some(existing) if existing.is_empty() => report.fail(
            SUBJECT,
            format!("{} holds no files", root.display()),
            "Is a mount missing? Check --existing-vault.",
        ),
        Some(_) => report.ok(SUBJECT, format!("the Aras vault folder {} can be read", root.display())),
        None => {}
    }
}

/// None for a folder that does not exist yet, which connecting would create.
pub async fn connect(location: Location) -> Result<Option<Store>> {
    if let Location::Folder(folder) = &location
        && !tokio::fs::try_exists(folder).await?
    {
        return Ok(None);
    }
    let store = Store::connect(location, BufferPool::default()).await?;
    Ok(store.identity().await?.map(|_| store))
}

/// Holds the store against the data folder and the settings, as a start does. `store` is none if it is empty.
pub async fn check_pairing(settings: &Settings, store: Option<&Store>) -> Result<()> {
    let paired = Vault::store_of(&settings.data).await?;
    let identity = match store {
        Some(store) => store.identity().await?.map(|identity| (store, identity)),
        None => None,
    };
    let Some((store, identity)) = identity else {
        match paired {
            Some(_) => bail!("it is empty, but the data folder belongs to a store in use. Is a mount missing?"),
            None => return Ok(()),
        }
    };
    if paired.is_some_and(|paired| paired != identity.store) {
        bail!("the data folder belongs to another store; check --store and --data");
    }
    if identity.vault != settings.vault_id {
        bail!("it belongs to vault {}, not {}; check --vault-id and --store", identity.vault, settings.vault_id);
    }
    let is_switching = settings.switch_item_server && settings.item_server.is_some();
    if let Some(earlier) = identity.database.filter(|earlier| *earlier != Database::named(&settings.database))
        && !is_switching
        && store.databases().await?.contains(&earlier)
    {
        bail!("its files belong to database {}, not {}; check --database", earlier.name(), settings.database);
    }
    if settings.switch_item_server {
        return Ok(());
    }
    let url = url_of(settings.listen, settings.tls_cert.is_some());
    let built_in = format!("{}/Server", settings.public_url.as_ref().unwrap_or(&url));
    let this = NodeRecord {
        id: Vault::node_of(&settings.data).await?.unwrap_or(NodeId(0)),
        url: settings.node_url.clone().unwrap_or(url),
        item_server: settings.item_server.clone().unwrap_or(built_in),
        hosts_item_server: settings.item_server.is_none(),
    };
    Vault::require_same_item_server(&this, &store.nodes().await?)
}
