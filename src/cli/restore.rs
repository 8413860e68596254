//! `chunkvault restore`: brings back named files from the trash, or all that were deleted since some time.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Result, bail};
use chunkvault_base::{FileId, Xxh3};
use clap::Args;
use futures_util::{StreamExt, stream};

use super::connect::Connection;
use super::folder_trash::FolderTrash;
use super::output;
use super::subjects::{Subject, subject};
use super::trashes::{RegionTrash, every_trash, since};
use crate::client::ClientError;
use crate::client::trash::{Scope, VaultTrash};
use crate::vault::{Reason, TrashEntry};

const FILES_AT_ONCE: usize = 16;
/// How long a restore is tried again while the vault says that it is busy.
const PATIENCE: Duration = Duration::from_secs(10);

/// The arguments of `chunkvault restore`.
#[derive(Args)]
#[command(
    after_help = "With the built-in item server the File comes back as it was, with the links that can still be made.\n\
                        Users restore the files that they created or deleted, and admins restore any.\n\n\
                        Examples:\n  chunkvault restore /projects/gearbox\n  chunkvault restore 0123456789ABCDEF0123456789ABCDEF\n  chunkvault restore --since 30min"
)]
pub struct Restore {
    /// The paths or the ids that `chunkvault trash` lists
    #[arg(required_unless_present = "since", conflicts_with = "since", value_name = "PATH|ID", value_parser = subject)]
    ids: Vec<Subject>,
    /// Undo every deletion since a time, such as 2h or 2026-03-01T09:00:00 (UTC), in every region
    #[arg(long, value_name = "TIME", value_parser = since)]
    since: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

impl Restore {
    /// Restores the files, and prints the id and name of each.
    pub async fn run(self) -> Result<()> {
        let mut client = self.connection.connect_as_admin().await?;
        client.patience = PATIENCE;
        let own = VaultTrash::of_own_vault(&client).await?;

        let folder_trash = FolderTrash::load(&self.connection).await;
        let ids = self.restore_named_paths(&folder_trash).await?;

        // An admin who names a file has also named the vault. A user need not know where their file was.
        if self.since.is_none() && (own.scope == Scope::Whole || ids.is_empty()) {
            for id in ids {
                let name = own.restore(id, None).await?;
                print_restored(id, &name)?;
            }
            return Ok(());
        }

        let regions = Regions { answering: every_trash(own, &self.connection).await, unreached: 0 };
        match &self.since {
            Some(since) => undo_deletions_since(regions, &folder_trash, since).await,
            None => undo_deletions_of(regions, &ids).await,
        }
    }

    /// Restores what was named and had a path. Returns the ids of the rest, which are loose Files.
    async fn restore_named_paths(&self, trash: &FolderTrash) -> Result<Vec<FileId>> {
        let mut loose = Vec::new();
        for subject in &self.ids {
            match (trash.matching(Some(subject), None).first(), subject) {
                (Some(entry), _) => trash.restore(entry).await?,
                (None, Subject::Id(id)) => loose.push(*id),
                (None, Subject::Path(path)) => {
                    self.connection.connect_for_folders("a path").await?;
                    match trash.folder_around(path) {
                        Some(folder) => bail!("{path} was not deleted by itself; restore {}", folder.path),
                        None => bail!("the trash has no {path} that you may restore"),
                    }
                }
            }
        }
        Ok(loose)
    }
}

/// Undoes the last deletion of each id, in whichever region it was. It stops at the first that fails.
async fn undo_deletions_of(mut regions: Regions<'_>, ids: &[FileId]) -> Result<()> {
    for &id in ids {
        let Some(deletion) = regions.last_deletions(&format!("?fileId={id}")).await.pop() else {
            bail!("the trash has no file {id} of yours");
        };
        let name = regions.undo(&deletion).await?;
        print_restored(id, &name)?;
    }
    Ok(())
}

/// Undoes every deletion since a date, in every region. It goes on past a file that fails.
async fn undo_deletions_since(mut regions: Regions<'_>, folder_trash: &FolderTrash, since: &str) -> Result<()> {
    let mut failed = 0;
    // The newest comes first, so a folder is back before what was deleted in it.
    let with_paths = folder_trash.matching(None, Some(since));
    for entry in &with_paths {
        if let Err(error) = folder_trash.restore(entry).await {
            failed += 1;
            output::note(format!("{}: {error}", entry.path));
        }
    }

    let mut tried = HashSet::new();
    // Deletions may still be arriving in the trash, so it looks again until nothing new turns up.
    loop {
        let mut deletions = regions.last_deletions(&format!("?since={since}")).await;
        deletions.retain(|deletion| tried.insert(deletion.id));
        if deletions.is_empty() {
            break;
        }

        let undo = async |deletion: &Deletion| (deletion.id, regions.undo(deletion).await);
        let mut restores = stream::iter(&deletions).map(undo).buffered(FILES_AT_ONCE);
        while let Some((id, outcome)) = restores.next().await {
            match outcome {
                Ok(name) => print_restored(id, &name)?,
                // Every other file would fail the same way.
                Err(error) if error.is_transient() && error.code() != Some("busy") => {
                    bail!("{error}. Run the command again with --since {since}");
                }
                Err(error) => {
                    failed += 1;
                    output::note(format!("{id}: {error}"));
                }
            }
        }
    }

    let restored = with_paths.len() + tried.len() - failed;
    output::note(format!("{restored} files that were deleted since {since} UTC are back"));
    if regions.unreached > 0 {
        bail!("{} regions were not reached; run the command again with --since {since}", regions.unreached);
    }
    if failed > 0 {
        bail!("{failed} files were not restored");
    }
    Ok(())
}

fn print_restored(id: FileId, name: &str) -> Result<()> {
    output::line(format!("{id}\t{}", output::plain(name)))
}

/// The deletion of a file, as one region's trash lists it.
struct Deletion {
    id: FileId,
    trashed_millis: u64,
    xxh3: Option<Xxh3>,
    /// The place in [`Regions::answering`] of the region that listed it.
    region_index: usize,
}

/// The trashes in which deletions are looked for and undone.
struct Regions<'a> {
    answering: Vec<RegionTrash<'a>>,
    /// How many regions have failed, and were left out from then on.
    unreached: usize,
}

impl Regions<'_> {
    /// Returns the last deletion of each id that the query finds in any region, newest first.
    async fn last_deletions(&mut self, query: &str) -> Vec<Deletion> {
        let mut last_by_id = HashMap::<FileId, Deletion>::new();
        // Each region is put back once it has answered.
        for region in std::mem::take(&mut self.answering) {
            let region_index = self.answering.len();
            let keep_if_last = |entry: TrashEntry| {
                let TrashEntry { id, trashed_millis, xxh3, .. } = entry;
                let is_later = last_by_id.get(&id).is_none_or(|known| known.trashed_millis < trashed_millis);
                if entry.reason == Reason::Deleted.text() && is_later {
                    last_by_id.insert(id, Deletion { id, trashed_millis, xxh3, region_index });
                }
                Ok::<_, ClientError>(())
            };
            match region.trash.each_entry(query, usize::MAX, keep_if_last).await {
                Ok(()) => self.answering.push(region),
                Err(error) if error.means_no_vault() => {}
                Err(error) => {
                    output::note(format!("{}: {error}", region.label));
                    self.unreached += 1;
                }
            }
        }

        let mut deletions: Vec<_> = last_by_id.into_values().collect();
        deletions.sort_by_key(|deletion| Reverse((deletion.trashed_millis, deletion.id)));
        deletions
    }

    /// Restores a file, and returns its name or the first failure.
    ///
    /// The region that listed it is asked first. If that has lost the bytes, another may still have the same ones.
    async fn undo(&self, deletion: &Deletion) -> Result<String, ClientError> {
        let mut in_turn: Vec<_> = self.answering.iter().enumerate().collect();
        in_turn.sort_by_key(|(index, _)| *index != deletion.region_index);

        let mut first_failure = None;
        for (_, region) in in_turn {
            match region.trash.restore(deletion.id, deletion.xxh3).await {
                Ok(name) => return Ok(name),
                Err(error) => first_failure = first_failure.or(Some(error)),
            }
        }
        Err(first_failure.unwrap_or_else(|| ClientError::Other("no region answers".into())))
    }
}
