//! `chunkvault backup`: brings a data folder up to date with a running server.
//!
//! The order is what keeps the earlier backup usable until the new one is:
//!
//! 1. A copy of the item database is fetched and set aside. Every File in it was committed before the next step.
//! 2. New bytes are fetched and verified. Nothing in the folder is replaced or removed.
//! 3. The new item database takes the old one's place, in one rename.
//! 4. Manifests are brought into line with it, and bytes that nothing needs are removed.

mod copying;
mod folder;
mod snapshot;
mod tidying;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, bail};
use chunkvault_base::{Database, FileId, VaultId};
use chunkvault_storage::{FORMAT, failpoint};
use http::Method;
use serde::{Deserialize, Serialize};

use self::copying::Copier;
use self::folder::Folder;
use self::snapshot::Snapshot;
use self::tidying::Plan;
use crate::client::Client;
use crate::vault::StoreSummary;

/// What a server says of itself before it is backed up.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Source {
    pub format: u32,
    pub vault: VaultId,
    pub database: String,
    pub items: ItemsAt,
    pub service_user: Option<String>,
    /// None for an item server that runs alone.
    pub store: Option<StoreSummary>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ItemsAt {
    Here {
        fingerprint: String,
    },
    /// The vault passes the request for its database on.
    BuiltInElsewhere {
        url: String,
    },
    Foreign {
        url: String,
    },
}

/// What a backup tells its user while it runs.
pub enum Event {
    /// A blob of this size has been fetched and verified.
    Copied(u64),
    /// A File's bytes are neither in the backup nor to be had from the server.
    Lacking(FileId),
    Note(String),
}

pub struct Summary {
    pub source: Source,
    /// The files that the backup serves.
    pub files: u64,
    pub bytes: u64,
}

async fn ask_for_source(client: &Client) -> Result<Source> {
    let source: Source = match client.retrying(|| client.json(Method::GET, "/admin/backup", None)).await {
        Err(error) if error.status() == Some(404) => {
            bail!("the server is too old to be backed up this way; upgrade it")
        }
        other => other?,
    };
    if source.format > FORMAT {
        bail!(chunkvault_storage::Error::NewerFormat { what: "the server".into(), found: source.format });
    }
    Ok(source)
}

/// With `deep`, the bytes that the folder has already are read again, and fetched anew if they are damaged.
pub async fn run(client: &Client, path: &Path, deep: bool, tell: &dyn Fn(Event)) -> Result<Summary> {
    let source = ask_for_source(client).await?;
    // SQLite would read a path that starts with `file:` as a URI.
    let folder = Folder::open(&std::path::absolute(path)?, &source).await?;
    let snapshot = match source.items {
        ItemsAt::Foreign { .. } => None,
        _ => Some(Snapshot::fetch(client, &folder, &source).await?),
    };
    // Again, since the snapshot may have Files in shards that were empty before.
    let source = ask_for_source(client).await?;
    let mut plan = Plan::create(&folder).await?;
    let copier = Copier { client, folder: &folder, source: &source, snapshot: snapshot.as_ref(), deep, tell };
    let mut summary = Summary { source: source.clone(), files: 0, bytes: 0 };
    if let Some(store) = &source.store {
        let mut databases: BTreeSet<_> = store.shards.iter().map(|(database, _)| database.clone()).collect();
        databases.extend(folder.store.databases().await?);
        databases.insert(Database::named(&source.database));
        for database in databases {
            copier.copy_database(&database, &mut plan, &mut summary).await?;
        }
    }
    failpoint("backup.copied")?;
    if let Some(snapshot) = snapshot {
        snapshot.put_in_place(&folder).await?;
    }
    failpoint("backup.swapped")?;
    plan.carry_out(&folder.store).await?;
    folder.finish().await?;
    Ok(summary)
}
