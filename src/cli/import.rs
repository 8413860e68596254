use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use futures_util::{StreamExt, stream};

use super::offline::Tally;
use super::{offline, output};
use crate::settings::Settings;
use crate::vault::{ExistingVault, Walked};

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
        if existing.walk().next().is_none() {
            bail!(
                "{} holds no files in the Aras layout, such as InnovatorSolutions/0/48/649CAF3F04D75928B1ECD702E23BC/part.stp; \
                 name the folder above the databases",
                self.folder.display()
            );
        }
        let vault = offline::open(&self.settings, true).await?;
        if self.create_items && !(vault.upstream.has_service_account() && vault.upstream.is_built_in().await?) {
            let data = self.settings.data.display();
            bail!(
                "--create-items needs the built-in item server; start `chunkvault serve --data {data}` once to set it up"
            );
        }
        vault.importer.abandon_earlier_run().await?;
        let import = async |found: Result<_, String>| {
            let file = match found? {
                Walked::File(file) => file,
                Walked::Unclear { key, dir } => {
                    let found = vault.importer.file_by_name(&existing, key).await;
                    let Some(file) = found.map_err(|error| format!("{}: {error}", dir.display()))? else {
                        output::note(format!(
                            "{} holds only what programs leave behind, and is skipped",
                            dir.display()
                        ));
                        return Ok(None);
                    };
                    file
                }
            };
            let copied = vault.importer.import(&file, self.create_items).await;
            copied.map(Some).map_err(|error| format!("{}: {error}", file.path.display()))
        };
        let (mut tally, mut imports) =
            (Tally::new(), stream::iter(existing.walk()).map(import).buffer_unordered(FILES_AT_ONCE));
        while let Some(outcome) = imports.next().await {
            if let Some(outcome) = outcome.transpose() {
                tally.add(outcome);
            }
        }
        vault.close().await;
        match (self.create_items, &self.settings.item_server) {
            (true, _) => {
                output::note(format!("Each file of the database {} has a File item now.", self.settings.database))
            }
            (false, None) => output::note("A file can be read only once it has a File item; --create-items adds them."),
            (false, Some(_)) => {}
        }
        tally.finish()
    }
}
