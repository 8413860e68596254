use anyhow::Result;
use chunkvault_storage::FileId;
use clap::Args;
use http::Method;
use serde_json::Value;

use super::connect::Connection;
use super::output::{self, plain};
use crate::vault::TrashEntry;

#[derive(Args)]
#[command(after_help = "Prints the id, size, time (UTC), reason and name of each file, newest first.")]
pub struct Trash {
    /// As JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
#[command(
    after_help = "With the built-in item server the File item comes back too, readable by admins until an item links it."
)]
pub struct Restore {
    /// The ids that `chunkvault trash` lists
    #[arg(required = true, value_name = "ID")]
    ids: Vec<FileId>,
    #[command(flatten)]
    connection: Connection,
}

impl Trash {
    pub async fn run(self) -> Result<()> {
        let entries: Vec<TrashEntry> =
            self.connection.connect_as_admin().await?.json(Method::GET, "/admin/trash", None).await?;
        if self.json {
            return output::json(&entries);
        }
        entries.iter().try_for_each(|TrashEntry { id, name, size, reason, trashed_on }| {
            output::line(format!("{id}\t{size}\t{trashed_on}\t{}\t{}", plain(reason), plain(name)))
        })
    }
}

impl Restore {
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect_as_admin().await?;
        for id in self.ids {
            let restored: Value = client.json(Method::POST, &format!("/admin/restore?fileId={id}"), None).await?;
            output::columns(&[&id.to_string().into(), &restored["name"]])?;
        }
        Ok(())
    }
}
