//! `chunkvault access`: shows and changes who can see a file or a folder.

use anyhow::Result;
use chunkvault_wire::folders::requests::{GetAccess, SetAccess};
use chunkvault_wire::folders::{Grant, Level, VaultPath};
use clap::Args;

use super::connect::Connection;
use super::output;
use super::subjects::vault_path;

/// The arguments of `chunkvault access`.
#[derive(Args)]
#[command(
    after_help = "Prints the level and the name of each user and group that has access. Admins always have it.\n\n\
                        Examples:\n  chunkvault access /projects\n  chunkvault access /projects Design=write everyone=read\n  \
                        chunkvault access /projects/offers --private"
)]
pub struct Access {
    /// A file or a folder in the vault
    #[arg(value_parser = vault_path)]
    path: VaultPath,
    /// A login, a group or `everyone`, with read, write, manage or none
    #[arg(value_name = "NAME=LEVEL", value_parser = change)]
    changes: Vec<Change>,
    /// First take everybody else's access away
    #[arg(long)]
    private: bool,
    /// Give it the access of its folder again
    #[arg(long, conflicts_with_all = ["changes", "private"])]
    inherit: bool,
    #[command(flatten)]
    connection: Connection,
}

/// What one user or group is to have.
#[derive(Clone)]
struct Change {
    name: String,
    level: Option<Level>,
}

fn change(text: &str) -> Result<Change, String> {
    let expected =
        || "expected a name and a level, such as ann=read; the levels are read, write, manage and none".to_string();
    let (name, word) = text.rsplit_once('=').ok_or_else(expected)?;
    let level = [Level::Read, Level::Write, Level::Manage].into_iter().find(|level| level.word() == word);
    if level.is_none() && word != "none" {
        return Err(expected());
    }
    Ok(Change { name: name.into(), level })
}

impl Access {
    /// Makes the changes, and prints the access as it is then.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect_for_folders("access").await?;
        let path = self.path.clone();
        let mut access = client.call(&GetAccess { path: path.clone() }).await?;

        if self.inherit {
            access = client.call(&SetAccess { path, inherit: true, ..SetAccess::default() }).await?;
        } else if self.private || !self.changes.is_empty() {
            let grants = self.changed(access.grants, access.permission.is_none())?;
            access = client.call(&SetAccess { path, grants: Some(grants), ..SetAccess::default() }).await?;
        }

        if access.permission.is_none() {
            output::line("open\teveryone")?;
        }
        for Grant { name, level, .. } in &access.grants {
            output::line(format!("{}\t{}", level.word(), output::plain(name)))?;
        }
        if access.inherits && !self.path.is_root() {
            output::note(format!("it has the access of {}", self.path.parent()));
        }
        Ok(())
    }

    fn changed(&self, mut grants: Vec<Grant>, is_open: bool) -> Result<Vec<Grant>> {
        if self.private {
            grants.clear();
        }
        for Change { name, level } in &self.changes {
            let count = grants.len();
            grants.retain(|grant| grant.name.to_lowercase() != name.to_lowercase());
            match level {
                Some(level) => grants.push(Grant { name: name.clone(), id: None, is_group: false, level: *level }),
                // Saying nothing here would let the user believe that someone has been shut out.
                None => anyhow::ensure!(
                    grants.len() < count || is_open && name == "everyone",
                    "{name} has no grant of their own on {}, so none can be taken away",
                    self.path
                ),
            }
        }
        Ok(grants)
    }
}
