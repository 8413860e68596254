//! `chunkvault delete`: deletes File items, after which their bytes go to the trash.

use anyhow::{Context, Result};
use chunkvault_base::FileId;
use clap::Args;

use super::connect::Connection;
use super::output;

/// The arguments of `chunkvault delete`.
#[derive(Args)]
#[command(after_help = "Links to the files are cleared. `chunkvault restore` brings the files and their links back.")]
pub struct Delete {
    /// The ids that `chunkvault ls` lists
    #[arg(required = true, value_name = "ID")]
    ids: Vec<FileId>,
    #[command(flatten)]
    connection: Connection,
}

impl Delete {
    /// Deletes the files in turn, and prints the id and name of each. It stops at the first that fails.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        for id in self.ids {
            let deleted = client.delete_existing(&format!("File('{id}')")).await;
            let file = deleted.with_context(|| format!("cannot delete {id}"))?;
            output::columns(&[&file["id"], &file["filename"]])?;
        }
        Ok(())
    }
}
