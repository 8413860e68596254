use anyhow::{Context, Result};
use chunkvault_base::FileId;
use clap::Args;
use http::Method;
use serde_json::Value;

use super::connect::Connection;
use super::output;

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
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        for id in self.ids {
            let (url, cannot) = (format!("/Server/odata/File('{id}')"), || format!("cannot delete {id}"));
            // Deleting what is not there succeeds, and would hide a mistyped id.
            let file: Value = client.json(Method::GET, &url, None).await.with_context(cannot)?;
            client.json::<Value>(Method::DELETE, &url, None).await.with_context(cannot)?;
            output::columns(&[&file["id"], &file["filename"]])?;
        }
        Ok(())
    }
}
