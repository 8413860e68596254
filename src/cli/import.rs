//! `chunkvault import`, which copies the files of an Aras vault's folder into the store.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use futures_util::{StreamExt, stream};

use super::offline::Tally;
use super::{offline, output};
use crate::settings::Settings;
use crate::vault::{Copied, ExistingVault, Vault, Walked};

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
    /// Imports every file in the folder, and fails at the end if any could not be copied.
    pub async fn run(mut self) -> Result<()> {
        let existing = ExistingVault::open(&self.folder).await?;
        if existing.walk().next().is_none() {
            bail!(
                "{} holds no files in the Aras layout, such as InnovatorSolutions/0/48/649CAF3F04D75928B1ECD702E23BC/part.stp; \
                 name the folder above the databases",
                self.folder.display()
            );
        }

        // The folder to read is the one that this command names, whatever the server's last start has fallen back on.
        self.settings.existing_vault = None;
        let vault = offline::open_or_create(&self.settings).await?;
        if self.create_items {
            self.require_built_in_item_server(&vault).await?;
        }
        vault.importer.abandon_earlier_run().await?;

        let mut tally = Tally::new();
        let mut imports = stream::iter(existing.walk())
            .map(|found| self.import_file(&vault, &existing, found))
            .buffer_unordered(FILES_AT_ONCE);
        while let Some(outcome) = imports.next().await {
            match outcome {
                Ok(Some(copied)) => tally.add(Ok(copied)),
                Ok(None) => {}
                Err(error) => tally.add(Err(error)),
            }
        }
        vault.close().await;

        if self.create_items {
            output::note(format!("Each file of the database {} has a File item now.", self.settings.database));
        } else if self.settings.item_server.is_none() {
            output::note("A file can be read only once it has a File item; --create-items adds them.");
        }
        tally.report()
    }

    async fn require_built_in_item_server(&self, vault: &Vault) -> Result<()> {
        if vault.upstream.has_service_account() && vault.upstream.is_built_in().await? {
            return Ok(());
        }
        let data = self.settings.data.display();
        bail!("--create-items needs the built-in item server; start `chunkvault serve --data {data}` once to set it up")
    }

    /// Imports one thing that the walk has found. Returns `None` for a folder that turns out to hold no file.
    async fn import_file(
        &self,
        vault: &Vault,
        existing: &ExistingVault,
        found: Result<Walked, String>,
    ) -> Result<Option<Copied>, String> {
        let file = match found? {
            Walked::File(file) => file,
            Walked::Unclear { key, dir } => {
                let dir = dir.display();
                let named = vault.importer.file_by_name(existing, key).await;
                let Some(file) = named.map_err(|error| format!("{dir}: {error}"))? else {
                    output::note(format!("{dir} holds only what programs leave behind, and is skipped"));
                    return Ok(None);
                };
                file
            }
        };

        match vault.importer.import(&file, self.create_items).await {
            Ok(copied) => Ok(Some(copied)),
            Err(error) => Err(format!("{}: {error}", file.path.display())),
        }
    }
}
