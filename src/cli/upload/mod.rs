//! `chunkvault upload`: finds the files under the named paths, and uploads them in one transaction.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use walkdir::WalkDir;

use super::connect::Connection;
use super::output;
use crate::client::upload::{LocalFile, Options};
use crate::settings::path_variable;
use crate::settings::values::{count, duration, positive_size};

/// The arguments of `chunkvault upload`.
#[derive(Args)]
#[command(after_help = "Examples:\n  chunkvault upload gearbox.stp\n  chunkvault upload drawings/ > ids.tsv\n\n\
                        After an interruption, run the same command again and it goes on.")]
pub struct Upload {
    /// Files and folders
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Let only you and the admins read the files until they are attached to an item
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
    /// Uploads the files, and once all are committed prints the id and path of each.
    pub async fn run(self) -> Result<()> {
        let mut files = Vec::new();
        for path in &self.paths {
            files.extend(files_under(path)?);
        }
        if files.is_empty() {
            bail!("there is no file to upload in what was named");
        }

        let client = self.connection.connect_patiently(self.retry_for).await?;
        let options = Options {
            chunk_bytes: self.chunk_size,
            parallel: self.parallel,
            is_private: self.private,
            state_dir: state_dir(),
        };
        let bar = output::progress_bar(files.iter().map(|file| file.size).sum());
        let outcome = client.upload(&files, &options, &|bytes| bar.inc(bytes)).await;
        bar.finish_and_clear();

        let ids = match outcome {
            Ok(ids) => ids,
            Err(error) if error.is_transient() => bail!("{error}. Run the same command again to go on"),
            Err(error) => return Err(error.into()),
        };
        for (id, file) in ids.iter().zip(&files) {
            output::line(format!("{id}\t{}", output::plain(&file.label)))?;
        }
        Ok(())
    }
}

/// Returns the named file, or all the files in and below the named folder, in the order of their names. It follows
/// symbolic links.
fn files_under(named: &Path) -> Result<Vec<LocalFile>> {
    let cannot_read = || format!("cannot read {}", named.display());
    let root = std::fs::canonicalize(named).with_context(cannot_read)?;
    // A path such as `.` has no name until it is resolved.
    let root_name = named.file_name().or(root.file_name()).unwrap_or_default();

    let mut files = Vec::new();
    for entry in WalkDir::new(&root).follow_links(true).sort_by_file_name() {
        // The message of walkdir's error includes its cause, which would otherwise be printed twice.
        let entry = entry.map_err(|error| anyhow!("{error}")).with_context(cannot_read)?;
        let metadata = entry.metadata().with_context(cannot_read)?;
        if metadata.is_dir() {
            continue;
        }
        if !metadata.is_file() {
            bail!("{} is neither a file nor a folder", entry.path().display());
        }

        let mut label = PathBuf::from(root_name);
        label.extend(entry.path().strip_prefix(&root)?);
        files.push(LocalFile {
            path: entry.into_path(),
            label: label.to_string_lossy().into_owned(),
            size: metadata.len(),
            modified: metadata.modified().ok(),
        });
    }
    Ok(files)
}

/// Returns the folder in which unfinished uploads keep their checkpoints.
fn state_dir() -> PathBuf {
    if let Some(state_home) = path_variable("XDG_STATE_HOME") {
        return state_home.join("chunkvault");
    }
    match path_variable("HOME") {
        Some(home) => home.join(".local/state/chunkvault"),
        None => ".chunkvault".into(),
    }
}
