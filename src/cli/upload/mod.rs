//! `chunkvault upload`: finds the files under the named paths, and uploads them loose or into a folder of the vault.
//!
//! All that can be known to fail is found before any byte is sent.

mod exclude;
mod loose;
mod plan;
mod tree;
mod walk;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use chunkvault_wire::folders::VaultPath;
use clap::Args;

use self::exclude::Exclusion;
use self::walk::{Problems, Root};
use super::connect::Connection;
use super::home::state_dir;
use super::subjects::vault_path;
use crate::client::ClientError;
use crate::client::upload::Options;
use crate::settings::values::{count, duration, positive_size};

/// The arguments of `chunkvault upload`.
#[derive(Args)]
#[command(after_help = "Examples:\n  chunkvault upload gearbox/ --to /projects\n  \
                        chunkvault upload src/ --to /code --exclude target --exclude '*.tmp' --dry-run\n  \
                        tar c logs | chunkvault upload - --name logs.tar --to /backups\n  \
                        chunkvault upload drawings/ > ids.tsv\n\n\
                        After an interruption, run the same command again and it goes on.")]
pub struct Upload {
    /// Files and folders, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Keep them in this folder of the vault. What is unchanged is skipped, and a changed file gets a new version
    #[arg(long, value_name = "FOLDER", value_parser = vault_path)]
    to: Option<VaultPath>,
    /// The name of the file that standard input becomes
    #[arg(long)]
    name: Option<String>,
    /// Leave out what has this name, or this path if the pattern has a slash. It takes *, ** and ?, and can be repeated
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<Exclusion>,
    /// Leave out what cannot be uploaded, such as a dangling link, a pipe or an unreadable file, and say so
    #[arg(long)]
    skip_unusable: bool,
    /// Only print what would be sent
    #[arg(long)]
    dry_run: bool,
    /// Let only you and the admins read the files. Without --to, that lasts until they are attached to an item
    #[arg(long)]
    private: bool,
    /// The size of each request
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = positive_size)]
    chunk_size: u64,
    /// Requests at one time
    #[arg(long, value_name = "COUNT", default_value = "4", value_parser = count)]
    parallel: usize,
    /// How long to keep trying a request that fails
    #[arg(long, value_name = "TIME", default_value = "2min", value_parser = duration)]
    retry_for: Duration,
    #[command(flatten)]
    connection: Connection,
}

impl Upload {
    /// Uploads the files, and prints the id and path of each once it is committed.
    pub async fn run(self) -> Result<()> {
        let roots = Root::all(&self.paths, self.name.as_deref())?;
        match &self.to {
            Some(folder) => tree::upload(&self, roots, folder).await,
            None => loose::upload(&self, roots).await,
        }
    }

    fn options(&self, roots: &[Root]) -> Options {
        Options {
            chunk_bytes: self.chunk_size,
            parallel: self.parallel,
            is_all_or_nothing: self.to.is_none(),
            state_dir: state_dir(),
            destination: format!("{:?} {}", self.to, self.private),
            sources: roots.iter().map(|root| format!("{:?} {:?}", root.path, root.name)).collect(),
        }
    }

    fn problems(&self) -> Problems {
        Problems::new(self.skip_unusable)
    }
}

/// Adds to the error of an upload what the user can do about it.
fn with_advice(error: ClientError) -> anyhow::Error {
    if error.is_transient() { anyhow!("{error}. Run the same command again to go on") } else { error.into() }
}
