use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;

use super::connect::Connection;
use super::output;
use crate::client::upload::{LocalFile, Options};
use crate::settings::values::{count, duration, positive_size};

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

fn files_under(named: &Path) -> Result<Vec<LocalFile>> {
    let cannot_read = || format!("cannot read {}", named.display());
    let root = std::fs::canonicalize(named).with_context(cannot_read)?;
    let root_name = named.file_name().or(root.file_name()).unwrap_or_default();
    let mut files = Vec::new();
    for entry in walkdir::WalkDir::new(&root).follow_links(true).sort_by_file_name() {
        let entry = entry.map_err(|error| anyhow::anyhow!("{error}")).with_context(cannot_read)?;
        let metadata = entry.metadata().with_context(cannot_read)?;
        if metadata.is_file() {
            let label: PathBuf =
                Path::new(root_name).components().chain(entry.path().strip_prefix(&root)?.components()).collect();
            let label = label.to_string_lossy().into_owned();
            files.push(LocalFile {
                path: entry.into_path(),
                label,
                size: metadata.len(),
                modified: metadata.modified().ok(),
            });
        } else if !metadata.is_dir() {
            bail!("{} is neither a file nor a folder", entry.path().display());
        }
    }
    Ok(files)
}

fn state_dir() -> PathBuf {
    let given = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let base = given("XDG_STATE_HOME").or_else(|| Some(given("HOME")?.join(".local/state")));
    base.map_or_else(|| ".chunkvault".into(), |base| base.join("chunkvault"))
}

impl Upload {
    pub async fn run(self) -> Result<()> {
        let files = self.paths.iter().map(|path| files_under(path)).collect::<Result<Vec<_>>>()?.concat();
        if files.is_empty() {
            bail!("there is no file to upload in what was named");
        }
        let client = self.connection.connect_patiently(self.retry_for).await?;
        let bar = output::progress_bar(files.iter().map(|file| file.size).sum());
        let options = Options {
            chunk_bytes: self.chunk_size,
            parallel: self.parallel,
            is_private: self.private,
            state_dir: state_dir(),
        };
        let uploaded = client.upload(&files, &options, &|bytes| bar.inc(bytes)).await;
        bar.finish_and_clear();
        let ids = match uploaded {
            Err(error) if error.is_transient() => bail!("{error}. Run the same command again to go on"),
            other => other?,
        };
        ids.iter().zip(&files).try_for_each(|(id, file)| output::line(format!("{id}\t{}", output::plain(&file.label))))
    }
}
