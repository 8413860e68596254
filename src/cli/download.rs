use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use chunkvault_base::FileId;
use clap::Args;

use super::connect::Connection;
use super::output;
use crate::client::download::Target;
use crate::settings::read_text;
use crate::settings::values::duration;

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

fn read_list(list: &Path, into: &Path) -> Result<Vec<(FileId, Target)>> {
    let (text, mut paths) = (read_text(list)?, std::collections::HashSet::new());
    let entry = |(index, line): (usize, &str)| {
        let place = || format!("{}, line {}", list.display(), index + 1);
        let (id, name) = line
            .trim()
            .split_once(['\t', ' '])
            .with_context(|| format!("{}: expected an id, a tab and a name", place()))?;
        let id = id.parse().map_err(|why| anyhow::anyhow!("{}: the id {why}", place()))?;
        let name = Path::new(name.trim_start());
        ensure!(
            name.components().all(|part| matches!(part, Component::Normal(_))),
            "{}: the name leads out of the folder",
            place()
        );
        ensure!(paths.insert(name.to_path_buf()), "{}: an earlier line has the same name", place());
        Ok((id, Target::File(into.join(name))))
    };
    let entries: Vec<_> =
        text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()).map(entry).collect::<Result<_>>()?;
    ensure!(!entries.is_empty(), "{} lists no file", list.display());
    Ok(entries)
}

impl Download {
    pub async fn run(self) -> Result<()> {
        let place = self.output.unwrap_or_else(|| ".".into());
        let downloads = match (self.id, &self.list) {
            (_, Some(list)) => read_list(list, &place)?,
            (id, None) => {
                let target = match place {
                    _ if place == Path::new("-") => Target::Stdout,
                    _ if place.is_dir() || place.to_string_lossy().ends_with('/') => Target::Folder(place),
                    _ => Target::File(place),
                };
                vec![(id.context("name a file's id")?, target)]
            }
        };
        let client = self.connection.connect_patiently(self.retry_for).await?;
        for (id, target) in downloads {
            let dir = match &target {
                Target::File(path) => path.parent(),
                Target::Folder(dir) => Some(&**dir),
                Target::Stdout => None,
            };
            dir.map_or(Ok(()), |dir| {
                std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))
            })?;
            let bar = output::progress_bar(0);
            let progress = |done, size| {
                bar.set_length(size);
                bar.set_position(done);
            };
            let path =
                client.download(id, &target, &progress).await.with_context(|| format!("cannot download {id}"))?;
            bar.finish_and_clear();
            if !matches!(target, Target::Stdout) {
                output::note(format!("saved {}", path.display()));
            }
        }
        Ok(())
    }
}
