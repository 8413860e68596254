//! The checks of whether a start would accept the real data folder and store. Both are only read.

use std::fs::{File, TryLockError};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use chunkvault_base::{Database, NodeId, cpu};
use chunkvault_storage::BufferPool;
use chunkvault_storage::litter::is_litter;
use chunkvault_storage::store::{Location, NodeRecord, Store};
use rustix::fs::Access;
use rustix::io::Errno;
use walkdir::WalkDir;

use super::report::Report;
use crate::server::node::refuse_lost_items;
use crate::server::url_of;
use crate::settings::Settings;
use crate::vault::{ExistingVault, SHARED_ITEM_SERVER, pairing, require_same_item_server};

/// The subject of the findings about a start.
pub const SUBJECT: &str = "start";
/// The advice for a failure whose own message says what to change.
pub const WOULD_BE_REFUSED: &str = "A server with these settings would not start.";
/// A store's folders go down to its shards: a database, a kind, and a shard.
const STORE_DEPTH: usize = 3;

/// Checks that a server could write its folders and listen on its address.
pub async fn check_folders_and_address(settings: &Settings, report: &mut Report<'_>) {
    let checked = require_folders_and_address(settings.clone()).await;
    if report.require(SUBJECT, checked, "A server with these settings would not work.").is_some() {
        report.ok(SUBJECT, format!("its folders can be written, and {} is free or this server's own", settings.listen));
    }
}

async fn require_folders_and_address(settings: Settings) -> Result<()> {
    let check = move || {
        refuse_lost_items(&settings)?;
        require_writable_folders(&settings)?;
        require_free_address(&settings)
    };
    cpu::off_thread(check).await?
}

/// Fails if this user may not write in the data folder, or in a store that is a folder. This blocks the thread.
fn require_writable_folders(settings: &Settings) -> Result<()> {
    for name in ["journal", "commit-log", "staging", "items"] {
        require_writable(&settings.data.join(name), 1)?;
    }
    match store_folder(settings) {
        Some(store) => require_writable(&store, STORE_DEPTH),
        None => Ok(()),
    }
}

/// Returns the store's folder, or none for a bucket.
fn store_folder(settings: &Settings) -> Option<PathBuf> {
    match &settings.store {
        Some(place) => Location::folder_in(place),
        None => Some(settings.data.join("store")),
    }
}

/// Fails at the first file or folder, down to `depth`, that this user may not write. This blocks the thread.
fn require_writable(root: &Path, depth: usize) -> Result<()> {
    if root.is_file() {
        bail!("{} is a file, but must be a folder", root.display());
    }
    let entries = WalkDir::new(root).max_depth(depth).into_iter().filter_entry(|entry| !is_litter(entry.file_name()));
    for entry in entries.flatten() {
        let access = rustix::fs::access(entry.path(), Access::WRITE_OK);
        if matches!(access, Err(Errno::ACCESS | Errno::ROFS | Errno::PERM)) {
            bail!("this user may not write {}; has a command been run as root?", entry.path().display());
        }
    }
    Ok(())
}

/// Fails if the address cannot be bound, unless the data folder's own server is running. This blocks the thread.
fn require_free_address(settings: &Settings) -> Result<()> {
    let is_running = is_locked(&settings.data.join("journal/lock")) || is_locked(&settings.data.join("items/lock"));
    if !is_running && let Err(error) = TcpListener::bind(settings.listen) {
        bail!("cannot listen on {}: {error}; --listen sets the address", settings.listen);
    }
    Ok(())
}

fn is_locked(lock_file: &Path) -> bool {
    let Ok(file) = File::open(lock_file) else { return false };
    matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock))
}

/// Checks that `--existing-vault`, if it is set, can be read and holds files.
pub async fn check_existing_vault(settings: &Settings, report: &mut Report<'_>) {
    let Some(root) = &settings.existing_vault else { return };
    let Some(existing) = report.require(SUBJECT, ExistingVault::open(root).await, WOULD_BE_REFUSED) else { return };

    let root = root.display();
    if existing.is_empty() {
        report.fail(SUBJECT, format!("{root} holds no files"), "Is a mount missing? Check --existing-vault.");
    } else {
        report.ok(SUBJECT, format!("the Aras vault folder {root} can be read"));
    }
}

/// Connects to the real store, and returns none if no vault has set it up yet.
pub async fn connect(location: Location) -> Result<Option<Store>> {
    // Connecting would create a folder that does not exist.
    if let Location::Folder(folder) = &location
        && !tokio::fs::try_exists(folder).await?
    {
        return Ok(None);
    }
    let store = Store::connect(location, BufferPool::default()).await?;
    let is_set_up = store.identity().await?.is_some();
    Ok(is_set_up.then_some(store))
}

/// Holds the store against the data folder and the settings, as a start does. `store` is none if it is empty.
pub async fn check_pairing(settings: &Settings, store: Option<&Store>) -> Result<()> {
    let paired = pairing::read(&settings.data).await?;
    let identity = match store {
        Some(store) => store.identity().await?,
        None => None,
    };
    let (Some(store), Some(identity)) = (store, identity) else {
        if paired.is_some() {
            bail!("it is empty, but the data folder belongs to a store in use. Is a mount missing?");
        }
        return Ok(());
    };

    if paired.as_ref().is_some_and(|paired| paired.store != identity.store) {
        bail!("the data folder belongs to another store; check --store and --data");
    }
    if identity.vault != settings.vault_id {
        bail!("it belongs to vault {}, not {}; check --vault-id and --store", identity.vault, settings.vault_id);
    }
    let is_switching = settings.switch_item_server && settings.item_server.is_some();
    if let Some(earlier) = identity.database
        && earlier != Database::named(&settings.database)
        && !is_switching
        && store.databases().await?.contains(&earlier)
    {
        bail!("its files belong to database {}, not {}; check --database", earlier.name(), settings.database);
    }

    if settings.switch_item_server {
        return Ok(());
    }
    let id = paired.map_or(NodeId(0), |paired| paired.node);
    let nodes = store.nodes().await?;
    let mut this = node_record(settings, id);
    if settings.item_database.is_some() {
        // Which database it is shows only at a start, so this checks that the other nodes have one too.
        let shared = nodes.iter().map(|node| &node.item_server).find(|name| name.starts_with(SHARED_ITEM_SERVER));
        this.item_server = shared.map_or("the built-in one on PostgreSQL", String::as_str).into();
        this.hosts_item_server = false;
    }
    require_same_item_server(&this, &nodes)
}

/// What a server with these settings would tell the other nodes of itself.
fn node_record(settings: &Settings, id: NodeId) -> NodeRecord {
    let url = url_of(settings.listen, settings.tls_cert.is_some());
    let built_in = format!("{}/Server", settings.public_url.as_ref().unwrap_or(&url));
    NodeRecord {
        id,
        url: settings.node_url.clone().unwrap_or(url),
        item_server: settings.item_server.clone().unwrap_or(built_in),
        hosts_item_server: settings.item_server.is_none(),
    }
}
