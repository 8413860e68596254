//! `chunkvault download`: fetches a file or a folder by its path, one File by its id, or each File of a list.

mod list;
mod tree;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use chunkvault_base::FileId;
use chunkvault_wire::folders::VaultPath;
use chunkvault_wire::folders::requests::List;
use chunkvault_wire::time::Timestamp;
use clap::Args;
use futures_util::{StreamExt, stream};

use self::tree::{TreeDownload, is_about_the_server};
use super::connect::Connection;
use super::output;
use super::subjects::{Subject, subject, time_in_the_past};
use crate::client::Client;
use crate::client::download::Target;
use crate::settings::values::{count, duration};

/// The arguments of `chunkvault download`.
#[derive(Args)]
#[command(after_help = "Examples:\n  chunkvault download /projects/gearbox -o work/\n  \
                        chunkvault download /projects/gearbox/housing.stp --at 2026-03-01T09:00:00\n  \
                        chunkvault download 5F0C0E0B6A7D4C1E9B3A2D4E6F708192\n  \
                        chunkvault download --list ids.tsv -o restored/")]
pub struct Download {
    /// The path of a file or a folder in the vault, or a file's id
    #[arg(required_unless_present = "list", conflicts_with = "list", value_name = "PATH|ID", value_parser = subject)]
    id: Option<Subject>,
    /// A file, a folder, or - for stdout. A folder of the vault goes into it under its own name [default: here]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Take the path as it was at a time, such as 2h or 2026-03-01T09:00:00 (UTC)
    #[arg(long, value_name = "TIME", conflicts_with = "list", value_parser = time_in_the_past)]
    at: Option<Timestamp>,
    /// Download each line of what `ls`, or `upload` without --to, printed, into the same folders, replacing files that exist
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// Files of a folder at one time
    #[arg(long, value_name = "COUNT", default_value = "8", value_parser = count)]
    parallel: usize,
    /// How long to keep trying a request that fails
    #[arg(long, value_name = "TIME", default_value = "2min", value_parser = duration)]
    retry_for: Duration,
    #[command(flatten)]
    connection: Connection,
}

/// A file of a list, and where it goes.
struct Wanted {
    id: FileId,
    path: PathBuf,
}

impl Download {
    /// Downloads what was named.
    pub async fn run(self) -> Result<()> {
        let output = self.output.clone().unwrap_or_else(|| ".".into());
        match (&self.list, &self.id) {
            (Some(list), _) => self.download_list(list, &output).await,
            (None, Some(Subject::Path(path))) => self.download_path(path, output).await,
            (None, Some(Subject::Id(id))) => {
                ensure!(self.at.is_none(), "--at needs a path; an id stands for the same bytes at all times");
                download(&self.connect().await?, *id, &target_for(output)).await
            }
            (None, None) => bail!("name a path or an id"),
        }
    }

    async fn connect(&self) -> Result<Client> {
        self.connection.connect_patiently(self.retry_for).await
    }

    async fn download_path(&self, path: &VaultPath, output: PathBuf) -> Result<()> {
        let client = self.connect().await?;
        client.require_built_in_item_server("a download by path").await?;
        let entries = client.list(List { path: path.clone(), deep: true, at: self.at, ..List::default() }).await?;
        let output = if output == Path::new("/dev/stdout") { "-".into() } else { output };
        let is_device = output.metadata().is_ok_and(|existing| !existing.is_file() && !existing.is_dir());

        let target = match (entries.top.content, target_for(output)) {
            (Some(content), target) if is_device || matches!(target, Target::Stdout) => {
                return download(&client, content.file, &target).await;
            }
            (_, Target::Stdout) => bail!("{path} is a folder, which cannot go to stdout"),
            (Some(_), Target::File(file)) => file,
            (_, Target::File(folder) | Target::Folder(folder)) => folder.join(path.name()),
        };
        create_folder(target.parent())?;
        TreeDownload::run(&client, entries, target, self.parallel).await
    }

    /// Downloads the files of a list in turn. It first makes sure of every line, and then goes on past a file that fails.
    async fn download_list(&self, list: &Path, folder: &Path) -> Result<()> {
        let lines = list::read(list)?;
        let client = self.connect().await?;
        let mut files =
            stream::iter(&lines).map(async |line| (line, client.file_info(line.id).await)).buffered(self.parallel);

        let mut wanted = Vec::new();
        let mut taken = HashMap::new();
        let mut failed = 0;
        while let Some((line, file)) = files.next().await {
            let place = format!("{}, line {}", list.display(), line.number);
            let file = match file {
                Ok(file) => file,
                Err(error) if is_about_the_server(&error) => return Err(error.into()),
                Err(error) => {
                    output::note(format!("{place}: cannot download {}: {error}", line.id));
                    failed += 1;
                    continue;
                }
            };
            let destination = line.destination(&file.name).map_err(|why| anyhow!("{place}: {why}"))?;
            let mut path = destination.path;
            if destination.is_renamed {
                output::note(format!("{place}: the vault calls this file {:?}, and the list {path:?}", file.name));
            }
            match *taken.entry(path.clone()).or_insert(line.id) {
                owner if owner == line.id => {}
                _ => {
                    path = Path::new(&line.id.to_string()).join(path);
                    output::note(format!(
                        "{place}: an earlier line has the same name, so this goes to {}",
                        path.display()
                    ));
                }
            }
            wanted.push(Wanted { id: line.id, path: folder.join(path) });
        }

        for Wanted { id, path } in wanted {
            match download(&client, id, &Target::File(path)).await {
                Ok(()) => {}
                Err(error) if error.downcast_ref().is_some_and(is_about_the_server) => return Err(error),
                Err(error) => {
                    output::note(format!("{error:#}"));
                    failed += 1;
                }
            }
        }
        ensure!(failed == 0, "{failed} of the {} files were not downloaded", lines.len());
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

fn create_folder(folder: Option<&Path>) -> Result<()> {
    let Some(folder) = folder else { return Ok(()) };
    std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))
}

/// Downloads one file with a progress bar, into a folder that is created if need be.
async fn download(client: &Client, id: FileId, target: &Target) -> Result<()> {
    create_folder(match target {
        Target::File(path) => path.parent(),
        Target::Folder(folder) => Some(folder.as_path()),
        Target::Stdout => None,
    })?;

    let bar = output::progress_bar(0);
    let show_progress = |received_bytes, size| {
        bar.set_length(size);
        bar.set_position(received_bytes);
    };
    let path = client.download(id, target, &show_progress).await.with_context(|| format!("cannot download {id}"))?;
    bar.finish_and_clear();

    if !matches!(target, Target::Stdout) {
        output::note(format!("saved {}", output::plain(&path.to_string_lossy())));
    }
    Ok(())
}
