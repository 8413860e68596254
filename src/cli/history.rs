//! `chunkvault history`: lists the versions of a file, or of each file in a folder.

use anyhow::Result;
use chunkvault_wire::folders::VaultPath;
use chunkvault_wire::folders::requests::List;
use clap::Args;

use super::connect::Connection;
use super::output;
use super::subjects::vault_path;
use crate::client::Client;

/// The arguments of `chunkvault history`.
#[derive(Args)]
#[command(after_help = "Prints the number, time, size, user, id and path of each version, oldest first.\n\
                        `chunkvault download PATH --at TIME` or `chunkvault download ID` fetches one.\n\n\
                        Example:\n  chunkvault history /projects/gearbox/housing.stp")]
pub struct History {
    /// A file, which may be in the trash, or a folder
    #[arg(value_parser = vault_path)]
    path: VaultPath,
    /// One JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl History {
    /// Prints a line for each version.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect_for_folders("history").await?;
        let listed = client.list_if_present(List { path: self.path.clone(), deep: true, ..List::default() }).await?;
        let Some(mut folder) = listed.filter(|entries| entries.top.content.is_none()) else {
            return self.print_versions(&client, &self.path).await;
        };
        while let Some(entry) = folder.next().await? {
            if entry.content.is_some() {
                self.print_versions(&client, &entry.path).await?;
            }
        }
        Ok(())
    }

    async fn print_versions(&self, client: &Client, path: &VaultPath) -> Result<()> {
        for entry in client.versions(path).await? {
            if self.json {
                output::line(serde_json::to_string(&entry)?)?;
            } else if let Some(content) = entry.content {
                let time = entry.changed_on.to_millis_text();
                let user = output::plain(entry.changed_by.as_deref().unwrap_or("-"));
                let path = output::plain(path.as_str());
                output::line(format!(
                    "{}\t{time}\t{}\t{user}\t{}\t{path}",
                    content.version, content.size, content.file
                ))?;
            }
        }
        Ok(())
    }
}
