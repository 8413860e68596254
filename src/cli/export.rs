use std::path::PathBuf;

use anyhow::Result;
use chunkvault_base::Database;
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
    /// Keys are in lower case, so only `--database` has its spelling.
    fn folder_of(&self, database: &Database) -> PathBuf {
        let name = if *database == Database::named(&self.settings.database) {
            self.settings.database.clone()
        } else {
            database.name()
        };
        let is_plain = !name.contains(['/', '\\', '\0']) && !name.trim_matches('.').is_empty();
        self.folder.join(if is_plain { name } else { database.to_string() })
    }

    pub async fn run(self) -> Result<()> {
        let (vault, mut tally) = (offline::open(&self.settings, false).await?, Tally::new());
        for (database, shard) in vault.exporter.shards().await? {
            let (keys, folder) = (vault.exporter.keys_in(&database, shard).await?, self.folder_of(&database));
            let export = async |key: &chunkvault_base::FileKey| {
                vault.exporter.export(key, &folder).await.map_err(|error| format!("{}: {error}", key.id))
            };
            let mut exports = stream::iter(&keys).map(export).buffer_unordered(FILES_AT_ONCE);
            while let Some(outcome) = exports.next().await {
                tally.add(outcome);
            }
        }
        vault.close().await;
        tally.finish()
    }
}
