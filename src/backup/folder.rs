//! The folder that a backup goes to, and the guards that keep it from being any other.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use chunkvault_base::{Database, NodeId, cpu};
use chunkvault_items::admin_password_path;
use chunkvault_storage::litter::is_litter;
use chunkvault_storage::store::{Identity, Location, Manifest, Store};
use chunkvault_storage::{BufferPool, Error as StorageError, FORMAT, blocking, durable};
use serde::{Deserialize, Serialize};

use super::source::{ItemsAt, Source};
use crate::server::node::{backup_marker_path, last_run_path};
use crate::vault::pairing;

const STORE_DIR: &str = "store";
const INCOMING_DIR: &str = "incoming";
/// What is left of the marker if a first run is killed while it writes it.
const MARKER_DRAFT: &str = "backup.json.draft";
/// Only its owner may enter the folder, because it will hold password hashes and signing keys.
const FOLDER_MODE: u32 = 0o700;

/// A data folder that is known to be the backup of one server, and is locked for this run.
pub struct Folder {
    pub path: PathBuf,
    pub store: Store,
    /// The id that a server or an offline check has given itself here since the last backup.
    pub own_node: Option<NodeId>,
    /// No server starts on the folder while these are held.
    _locks: [File; 2],
}

impl Folder {
    /// Opens an earlier backup of this source, or makes an empty or missing folder into one.
    pub async fn open(path: &Path, source: &Source) -> Result<Self> {
        let locks = {
            let path = path.to_owned();
            let source = source.clone();
            cpu::off_thread(move || prepare(&path, &source)).await??
        };

        let store = Store::connect(Location::Folder(path.join(STORE_DIR)), BufferPool::default()).await?;
        if let Some(server_store) = &source.store {
            let database = Some(Database::named(&source.database));
            store.replace_identity(&Identity { store: server_store.id, vault: source.vault, database }).await?;
        }
        let own_node = pairing::read(path).await?.map(|paired| paired.node);
        Ok(Self { path: path.into(), store, own_node, _locks: locks })
    }

    /// Returns the folder in which unfinished downloads wait. A later run goes on with them.
    pub fn incoming(&self) -> PathBuf {
        self.path.join(INCOMING_DIR)
    }

    /// Returns where the backup's store keeps a manifest's bytes.
    pub fn blob_path(&self, manifest: &Manifest) -> PathBuf {
        self.path.join(STORE_DIR).join(manifest.claim().blob_key())
    }

    /// Removes the unfinished downloads, and what a trial start on the folder has left behind. Then it unlocks it.
    pub async fn clean_up(self) -> Result<()> {
        for node in self.store.nodes().await? {
            self.store.unregister(node.id).await?;
        }

        let path = self.path.clone();
        let incoming = self.incoming();
        let remove_files = move || {
            durable::remove_tree(&incoming)?;
            durable::remove(&admin_password_path(&path))?;
            pairing::forget(&path)
        };
        let removed = blocking(move || Ok(remove_files())).await?;
        removed.with_context(|| format!("cannot tidy {}", self.path.display()))
    }
}

/// The file that says that a folder is a backup, and of what.
#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
    /// The store's id, or the item database's fingerprint where there is no store.
    of: String,
}

impl Marker {
    fn for_source(source: &Source) -> Result<Self> {
        let of = match (&source.store, &source.items) {
            (Some(store), _) => store.id.to_string(),
            (None, ItemsAt::Here { fingerprint }) => fingerprint.clone(),
            (None, _) => bail!("the server has neither a store nor an item database"),
        };
        Ok(Self { format: FORMAT, of })
    }

    /// Reads the marker at `path`, if there is one. This blocks the thread.
    fn read(path: &Path) -> Result<Option<Self>> {
        match fs::read(path) {
            Ok(json) => Ok(Some(serde_json::from_slice(&json)?)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

/// Makes the folder ready for a run, and returns its locks. This blocks the thread.
fn prepare(path: &Path, source: &Source) -> Result<[File; 2]> {
    mark_or_recognise(path, source)?;
    let journal_lock = durable::lock_dir(&path.join("journal"))?;
    let items_lock = durable::lock_dir(&path.join("items"))?;

    durable::write_private(&last_run_path(path), last_run_settings(source).as_bytes())?;
    durable::create_dir(&path.join(INCOMING_DIR))?;
    Ok([journal_lock, items_lock])
}

/// Marks an empty folder as this source's backup, or makes sure that it is one already. This blocks the thread.
fn mark_or_recognise(path: &Path, source: &Source) -> Result<()> {
    let expected = Marker::for_source(source)?;
    let folder = path.display();
    let created = DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(path);
    created.with_context(|| format!("cannot create {folder}"))?;

    let marker_path = backup_marker_path(path);
    let found = Marker::read(&marker_path).with_context(|| format!("cannot read {}", marker_path.display()))?;
    let Some(found) = found else {
        require_empty(path)?;
        durable::write_private(&marker_path, &serde_json::to_vec(&expected)?)?;
        return Ok(());
    };

    if found.format > FORMAT {
        bail!(StorageError::NewerFormat { what: format!("the backup {folder}"), found: found.format });
    }
    if found.of != expected.of {
        bail!("{folder} is the backup of another vault; name another folder");
    }
    Ok(())
}

/// Fails if the folder holds anything that may matter to someone. This blocks the thread.
fn require_empty(path: &Path) -> Result<()> {
    let folder = path.display();
    for entry in fs::read_dir(path).with_context(|| format!("cannot list {folder}"))? {
        let name = entry?.file_name();
        if !is_litter(&name) && name != MARKER_DRAFT {
            bail!("{folder} is not empty, and is no backup; name an empty folder, or that of an earlier backup");
        }
    }
    Ok(())
}

/// Returns the text of `last-run.toml`, which has the settings that offline commands need.
///
/// That file also keeps a server from starting on a first backup that has no item database yet.
fn last_run_settings(source: &Source) -> String {
    let mut settings = toml::Table::new();
    settings.insert("vault-id".into(), source.vault.to_string().into());
    settings.insert("database".into(), source.database.clone().into());
    if let ItemsAt::Foreign { url } = &source.items {
        settings.insert("item-server".into(), url.clone().into());
    }
    format!("# Written by chunkvault backup, for check and export.\n{settings}")
}
