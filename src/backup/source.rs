//! What a server says of itself before it is backed up. The server writes these types, and the backup reads them.

use anyhow::{Result, bail};
use chunkvault_base::{Database, VaultId};
use chunkvault_storage::{Error as StorageError, FORMAT};
use http::Method;
use serde::{Deserialize, Serialize};

use crate::client::Client;
use crate::vault::StoreSummary;

/// The server that a backup is of, as `GET /admin/backup` describes it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Source {
    /// The format of the server's stored data.
    pub format: u32,
    pub vault: VaultId,
    pub database: String,
    pub items: ItemsAt,
    pub service_user: Option<String>,
    /// An item server that runs alone has no store.
    pub store: Option<StoreSummary>,
}

/// Where a server's items are kept, which decides whether the backup can have a copy of them.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ItemsAt {
    /// In this server's built-in item server. The fingerprint tells its database from any other.
    Here { fingerprint: String },
    /// In the built-in item server of another process, to which the vault passes on the request for a copy.
    BuiltInElsewhere { url: String },
    /// In an item server from which the vault cannot get a copy.
    Foreign { url: String },
}

impl Source {
    /// Asks the server, and refuses one that is too old or too new for this version to back up.
    pub(super) async fn fetch(client: &Client) -> Result<Self> {
        let source: Self = match client.retrying(|| client.json(Method::GET, "/admin/backup", None)).await {
            Ok(source) => source,
            Err(error) if error.status() == Some(404) => {
                bail!("the server is too old to be backed up this way; upgrade it")
            }
            Err(error) => return Err(error.into()),
        };
        if source.format > FORMAT {
            bail!(StorageError::NewerFormat { what: "the server".into(), found: source.format });
        }
        Ok(source)
    }

    /// Tells whether the server's store has anything in a shard.
    pub(super) fn has_shard(&self, database: &Database, shard: u8) -> bool {
        self.store.as_ref().is_some_and(|store| store.shards.contains(&(database.clone(), shard)))
    }
}
