//! Asking a server to describe itself, which is the first step of a backup.

use anyhow::{Result, bail};
use chunkvault_base::Database;
use chunkvault_storage::{Error as StorageError, FORMAT};
use http::Method;

use crate::client::Client;
pub use crate::server::backup_source::{ItemsAt, Source};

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
