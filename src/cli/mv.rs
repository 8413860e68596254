//! `chunkvault mv`: renames files and folders, or moves them into another folder.

use anyhow::{Result, ensure};
use chunkvault_wire::folders::requests::Move;
use chunkvault_wire::folders::{Audience, VaultPath};
use clap::Args;

use super::connect::Connection;
use super::output;
use super::subjects::vault_path;

/// The arguments of `chunkvault mv`.
#[derive(Args)]
#[command(after_help = "Versions go with their file, and nothing is ever replaced.\n\n\
                        Examples:\n  chunkvault mv /projects/old.stp /projects/new.stp\n  \
                        chunkvault mv /projects/gearbox /projects/pump /archive/")]
pub struct Mv {
    /// Files and folders in the vault
    #[arg(required = true, value_name = "PATH", value_parser = vault_path)]
    paths: Vec<VaultPath>,
    /// The new path. If it is a folder, or ends in a slash, they go into it
    #[arg(value_name = "TO")]
    to: String,
    #[command(flatten)]
    connection: Connection,
}

impl Mv {
    /// Moves each in turn, and prints its old and its new path. It stops at the first that fails.
    pub async fn run(self) -> Result<()> {
        let named: VaultPath = self.to.parse()?;
        let client = self.connection.connect_for_folders("mv").await?;
        let is_folder =
            self.to.ends_with('/') || client.entry(&named).await?.is_some_and(|entry| entry.content.is_none());
        ensure!(is_folder || self.paths.len() == 1, "{named} is no folder; end it with a slash to make one");

        for path in self.paths {
            ensure!(!path.is_root(), "the root cannot move");
            let to = if is_folder { named.join(path.name())? } else { named.clone() };
            let audience_before = client.entry(&path).await?.map(|entry| entry.audience);
            let moved = client.call(&Move { path: path.clone(), to }).await?;
            if audience_before != Some(moved.audience) {
                let warning = if moved.audience == Audience::Everyone { ", so every user can see it" } else { "" };
                output::note(format!("{} now has the access of its new folder{warning}", moved.path));
            }
            output::line(format!("{}\t{}", output::plain(path.as_str()), output::plain(moved.path.as_str())))?;
        }
        Ok(())
    }
}
