//! `chunkvault export`, which copies the stored files into the folder layout of an Aras vault.

use std::path::PathBuf;

use anyhow::Result;
use chunkvault_base::{Database, FileKey};
use clap::Args;
use futures_util::{StreamExt, stream};

use super::offline;
use super::offline::Tally;
use crate::settings::Settings;

const FILES_AT_ONCE: usize = 8;

#[derive(Args)]
#[command(after_help = "Stop the server first. Run the command again after an interruption, and it goes on.\n\n\
                        Example:\n  chunkvault export /mnt/aras-vault --data ./vault-data")]
pub struct Export {
    /// Where the folders of the databases go
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    settings: Settings,
}

impl Export {
    /// Exports the store one shard at a time, and fails at the end if any file could not be copied.
    pub async fn run(self) -> Result<()> {
        let vault = offline::open_existing(&self.settings).await?;
        let mut tally = Tally::new();

        for (database, shard) in vault.exporter.shards().await? {
            let keys = vault.exporter.keys_in(&database, shard).await?;
            let folder = self.folder_of(&database);
            let export_file = async |key: &FileKey| {
                vault.exporter.export(key, &folder).await.map_err(|error| format!("{}: {error}", key.id))
            };

            let mut exports = stream::iter(&keys).map(export_file).buffer_unordered(FILES_AT_ONCE);
            while let Some(outcome) = exports.next().await {
                tally.add(outcome);
            }
        }

        vault.close().await;
        tally.report()
    }

    /// Returns the folder for a database's files.
    fn folder_of(&self, database: &Database) -> PathBuf {
        // The store has names in lower case, so only the one in `--database` still has its spelling.
        let is_own = *database == Database::named(&self.settings.database);
        let name = if is_own { self.settings.database.clone() } else { database.name() };

        // A name that could lead out of the folder is written as the store spells it, with escapes.
        let is_only_dots = name.trim_matches('.').is_empty();
        if is_only_dots || name.contains(['/', '\\', '\0']) {
            return self.folder.join(database.to_string());
        }
        self.folder.join(name)
    }
}
