//! `chunkvault download`: fetches one file, or each file of a list that `upload` has printed.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use chunkvault_base::FileId;
use clap::Args;

use super::connect::Connection;
use super::output;
use crate::client::Client;
use crate::client::download::Target;
use crate::settings::read_text;
use crate::settings::values::duration;

/// The arguments of `chunkvault download`.
#[derive(Args)]
#[command(
    after_help = "Examples:\n  chunkvault download 5F0C0E0B6A7D4C1E9B3A2D4E6F708192\n  chunkvault download --list ids.tsv -o restored/"
)]
pub struct Download {
    /// The file's id
    #[arg(required_unless_present = "list", conflicts_with = "list")]
    id: Option<FileId>,
    /// A file, a folder, or - for stdout [default: the file's own name, here]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Download each line of what `upload` printed, into the same folders, replacing files that exist
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// How long to keep trying a request that fails
    #[arg(long, value_name = "TIME", default_value = "2min", value_parser = duration)]
    retry_for: Duration,
    #[command(flatten)]
    connection: Connection,
}

/// A file to download, and where it goes.
struct Wanted {
    id: FileId,
    target: Target,
}

impl Download {
    /// Downloads the files in turn, and stops at the first that fails.
    pub async fn run(self) -> Result<()> {
        let output = self.output.unwrap_or_else(|| ".".into());
        let files = match &self.list {
            Some(list) => read_list(list, &output)?,
            None => {
                let id = self.id.context("name a file's id")?;
                vec![Wanted { id, target: target_for(output) }]
            }
        };

        let client = self.connection.connect_patiently(self.retry_for).await?;
        for file in files {
            download(&client, file).await?;
        }
        Ok(())
    }
}

/// Works out what `--output` means for a single file.
fn target_for(output: PathBuf) -> Target {
    if output == Path::new("-") {
        Target::Stdout
    } else if output.is_dir() || output.to_string_lossy().ends_with('/') {
        Target::Folder(output)
    } else {
        Target::File(output)
    }
}

/// Reads a list with an id and a relative path on each line. Each file goes to its path under `folder`.
fn read_list(list: &Path, folder: &Path) -> Result<Vec<Wanted>> {
    let text = read_text(list)?;
    let mut names = HashSet::new();
    let mut files = Vec::new();

    for (index, line) in text.lines().enumerate() {
        let line = line.trim();
        if line.is_empty() {
            continue;
        }
        let place = format!("{}, line {}", list.display(), index + 1);
        let columns = line.split_once(['\t', ' ']);
        let (id, name) = columns.with_context(|| format!("{place}: expected an id, a tab and a name"))?;
        let id = id.parse().map_err(|why| anyhow!("{place}: the id {why}"))?;

        let name = Path::new(name.trim_start());
        let stays_inside = name.components().all(|component| matches!(component, Component::Normal(_)));
        ensure!(stays_inside, "{place}: the name leads out of the folder");
        let is_new_name = names.insert(name);
        ensure!(is_new_name, "{place}: an earlier line has the same name");

        files.push(Wanted { id, target: Target::File(folder.join(name)) });
    }
    ensure!(!files.is_empty(), "{} lists no file", list.display());
    Ok(files)
}

/// Downloads one file with a progress bar, into a folder that is created if need be.
async fn download(client: &Client, Wanted { id, target }: Wanted) -> Result<()> {
    let folder = match &target {
        Target::File(path) => path.parent(),
        Target::Folder(folder) => Some(folder.as_path()),
        Target::Stdout => None,
    };
    if let Some(folder) = folder {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    }

    let bar = output::progress_bar(0);
    let show_progress = |received_bytes, size| {
        bar.set_length(size);
        bar.set_position(received_bytes);
    };
    let path = client.download(id, &target, &show_progress).await.with_context(|| format!("cannot download {id}"))?;
    bar.finish_and_clear();

    if !matches!(target, Target::Stdout) {
        output::note(format!("saved {}", path.display()));
    }
    Ok(())
}
