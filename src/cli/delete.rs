//! `chunkvault delete`: puts files and folders, or loose Files, into the trash.

use anyhow::{Context, Result};
use chunkvault_wire::folders::requests;
use clap::Args;

use super::connect::Connection;
use super::folder_trash::id_in_trash;
use super::output;
use super::subjects::{Subject, subject};
use crate::client::Client;

/// The arguments of `chunkvault delete`.
#[derive(Args)]
#[command(after_help = "A folder goes with all that it holds. Links to a file that is named by its id are cleared.\n\
                        `chunkvault restore` brings all of that back.")]
pub struct Delete {
    /// Paths in the vault, or the ids that `chunkvault ls` lists
    #[arg(required = true, value_name = "PATH|ID", value_parser = subject)]
    ids: Vec<Subject>,
    #[command(flatten)]
    connection: Connection,
}

impl Delete {
    /// Deletes each in turn, and prints its id and name. It stops at the first that fails.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        if self.ids.iter().any(|subject| matches!(subject, Subject::Path(_))) {
            client.require_built_in_item_server("a path").await?;
        }
        for subject in self.ids {
            delete(&client, &subject).await.with_context(|| format!("cannot delete {subject}"))?;
        }
        Ok(())
    }
}

async fn delete(client: &Client, subject: &Subject) -> Result<()> {
    match subject {
        Subject::Id(id) => {
            let file = client.delete_existing(&format!("File('{id}')")).await?;
            output::columns(&[&file["id"], &file["filename"]])
        }
        Subject::Path(path) => {
            let deleted = client.call(&requests::Delete { path: path.clone() }).await?;
            output::line(format!("{}\t{}", id_in_trash(&deleted), output::plain(path.as_str())))
        }
    }
}
