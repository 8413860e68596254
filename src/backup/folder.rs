//! The folder that a backup goes to, and the guards that keep it from being any other.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use chunkvault_base::{Database, NodeId};
use chunkvault_items::admin_password_path;
use chunkvault_storage::litter::is_litter;
use chunkvault_storage::store::{Identity, Location, Store};
use chunkvault_storage::{BufferPool, Error as StorageError, FORMAT, blocking, durable};
use serde::{Deserialize, Serialize};

use super::{ItemsAt, Source};
use crate::server::node::{backup_marker_path, last_run_path};
use crate::vault::Vault;

/// Says that the folder is a backup, and of what.
#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
    /// The store's id, or the item database's fingerprint where there is no store.
    of: String,
}

pub struct Folder {
    pub path: PathBuf,
    pub store: Store,
    /// The id that a server or an offline check has given itself here since the last backup.
    pub own_node: Option<NodeId>,
    /// No server starts on the folder while these are held.
    _locks: [File; 2],
}

/// Marks an empty folder as this source's backup, or makes sure that it is one. Blocks.
fn claim(path: &Path, source: &Source) -> Result<()> {
    let of = match (&source.store, &source.items) {
        (Some(store), _) => store.id.to_string(),
        (None, ItemsAt::Here { fingerprint }) => fingerprint.clone(),
        (None, _) => bail!("the server has neither a store nor an item database"),
    };
    let shown = path.display();
    // It will hold password hashes and signing keys.
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(|| format!("cannot create {shown}"))?;
    let marker_path = backup_marker_path(path);
    match fs::read(&marker_path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            for entry in fs::read_dir(path).with_context(|| format!("cannot list {shown}"))? {
                let name = entry?.file_name();
                // The draft is from a first run that was killed at once.
                if !is_litter(&name) && name != "backup.json.draft" {
                    bail!("{shown} is not empty, and is no backup; name an empty folder, or that of an earlier backup");
                }
            }
            Ok(durable::write_private(&marker_path, &serde_json::to_vec(&Marker { format: FORMAT, of })?)?)
        }
        text => {
            let marker = text.map_err(anyhow::Error::from).and_then(|text| Ok(serde_json::from_slice(&text)?));
            let marker: Marker = marker.with_context(|| format!("cannot read {}", marker_path.display()))?;
            if marker.format > FORMAT {
                bail!(StorageError::NewerFormat { what: format!("the backup {shown}"), found: marker.format });
            }
            if marker.of != of {
                bail!("{shown} is the backup of another vault; name another folder");
            }
            Ok(())
        }
    }
}

/// What offline commands need. It also keeps a server from starting on a first backup that has no item database yet.
fn settings_of(source: &Source) -> String {
    let mut settings = toml::Table::new();
    settings.insert("vault-id".into(), source.vault.to_string().into());
    settings.insert("database".into(), source.database.clone().into());
    if let ItemsAt::Foreign { url } = &source.items {
        settings.insert("item-server".into(), url.clone().into());
    }
    format!("# Written by chunkvault backup, for check and export.\n{settings}")
}

impl Folder {
    pub async fn open(path: &Path, source: &Source) -> Result<Self> {
        let (owned_path, owned_source) = (path.to_owned(), source.clone());
        let prepare = move || {
            let path = &owned_path;
            claim(path, &owned_source)?;
            let locks = [durable::lock_dir(&path.join("journal"))?, durable::lock_dir(&path.join("items"))?];
            durable::write_private(&last_run_path(path), settings_of(&owned_source).as_bytes())?;
            durable::create_dir(&path.join("incoming"))?;
            anyhow::Ok(locks)
        };
        let locks = tokio::task::spawn_blocking(prepare).await??;
        let store = Store::connect(Location::Folder(path.join("store")), BufferPool::default()).await?;
        if let Some(summary) = &source.store {
            let database = Some(Database::named(&source.database));
            store.replace_identity(&Identity { store: summary.id, vault: source.vault, database }).await?;
        }
        Ok(Self { path: path.into(), store, own_node: Vault::node_of(path).await?, _locks: locks })
    }

    /// Where unfinished downloads wait. A later run goes on with them.
    pub fn incoming(&self) -> PathBuf {
        self.path.join("incoming")
    }

    /// Removes the unfinished downloads, and what a trial start on the folder has left behind.
    pub async fn finish(self) -> Result<()> {
        for node in self.store.nodes().await? {
            self.store.unregister(node.id).await?;
        }
        let (path, incoming) = (self.path.clone(), self.incoming());
        let clear = move || {
            durable::remove_tree(&incoming)?;
            durable::remove(&admin_password_path(&path))?;
            Vault::forget_node_in(&path)
        };
        blocking(move || Ok(clear())).await?.with_context(|| format!("cannot tidy {}", self.path.display()))
    }
}
