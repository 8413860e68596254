use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use futures_util::{StreamExt, stream};

use super::offline::{self, Tally};
use crate::settings::Settings;
use crate::vault::ExistingVault;

const FILES_AT_ONCE: usize = 16;

#[derive(Args)]
#[command(after_help = "Stop the server first. Run the command again after an interruption, and it goes on.\n\n\
                        Example:\n  chunkvault import /mnt/aras-vault --data ./vault-data")]
pub struct Import {
    /// The folder that holds one folder for each database
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Also create a File item for each file, in the built-in item server. Every signed-in user can then read them
    #[arg(long)]
    create_items: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Import {
    pub async fn run(mut self) -> Result<()> {
        let existing = ExistingVault::open(&self.folder).await?;
        self.settings.existing_vault = None;
        let vault = offline::open(&self.settings, true).await?;
        if self.create_items && !(vault.upstream.has_service_account() && vault.upstream.is_built_in().await?) {
            bail!("--create-items needs the built-in item server; start `chunkvault serve` once to set it up");
        }
        vault.abandon_imports().await?;
        let import = async |found: Result<_, String>| {
            let file = found?;
            vault.import(&file, self.create_items).await.map_err(|error| format!("{}: {error}", file.path.display()))
        };
        let (mut tally, mut imports) =
            (Tally::new(), stream::iter(existing.walk()).map(import).buffer_unordered(FILES_AT_ONCE));
        while let Some(outcome) = imports.next().await {
            tally.add(outcome);
        }
        vault.close().await;
        if tally.is_empty() {
            bail!("{} holds no files as <database>/<1 hex digit>/<2>/<29>/<name>", self.folder.display());
        }
        tally.finish()
    }
}
