use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Result, bail};
use chunkvault_base::{FileId, Xxh3};
use clap::Args;
use futures_util::{StreamExt, stream};

use super::connect::Connection;
use super::output;
use super::trash::{every_trash, own_trash, since};
use crate::client::ClientError;
use crate::client::trash::TrashOf;
use crate::vault::{Reason, TrashEntry};

const FILES_AT_ONCE: usize = 16;
/// How long a restore is tried again while the vault says that it is busy.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Args)]
#[command(
    after_help = "With the built-in item server the File comes back as it was, with the links that can still be made.\n\
                        Users restore the files that they created or deleted, and admins restore any.\n\n\
                        Examples:\n  chunkvault restore 0123456789ABCDEF0123456789ABCDEF\n  chunkvault restore --since 30min"
)]
pub struct Restore {
    /// The ids that `chunkvault trash` lists
    #[arg(required_unless_present = "since", conflicts_with = "since", value_name = "ID")]
    ids: Vec<FileId>,
    /// Undo every deletion since a time, such as 2h or 2026-03-01T09:00:00 (UTC), in every region
    #[arg(long, value_name = "TIME", value_parser = since)]
    since: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

fn print(id: FileId, name: String) -> Result<()> {
    output::columns(&[&id.to_string().into(), &name.into()])
}

/// An id's last deletion.
struct Deletion {
    id: FileId,
    millis: u64,
    xxh3: Option<Xxh3>,
    /// Which of the regions listed it.
    region: usize,
}

/// The trashes of the regions that answer.
struct Regions<'a> {
    trashes: Vec<(String, TrashOf<'a>)>,
    unreached: usize,
}

impl Regions<'_> {
    /// The last deletion of each id that the query finds in any region, newest first. A region that fails is left
    /// out from then on.
    async fn deletions(&mut self, query: &str) -> Vec<Deletion> {
        let mut last = HashMap::<FileId, Deletion>::new();
        for (place, trash) in std::mem::take(&mut self.trashes) {
            let region = self.trashes.len();
            let note = |entry: TrashEntry| {
                let is_later = last.get(&entry.id).is_none_or(|known| known.millis < entry.trashed_millis);
                if entry.reason == Reason::Deleted.text() && is_later {
                    last.insert(
                        entry.id,
                        Deletion { id: entry.id, millis: entry.trashed_millis, xxh3: entry.xxh3, region },
                    );
                }
                Ok::<_, ClientError>(())
            };
            match trash.each_entry(query, usize::MAX, note).await {
                Ok(()) => self.trashes.push((place, trash)),
                Err(error) if error.means_no_vault() => {}
                Err(error) => {
                    output::note(format!("{place}: {error}"));
                    self.unreached += 1;
                }
            }
        }
        let mut deletions: Vec<_> = last.into_values().collect();
        deletions.sort_by_key(|deletion| std::cmp::Reverse((deletion.millis, deletion.id)));
        deletions
    }

    /// If the region that listed it has lost the bytes, another may still have the same ones.
    async fn undo(&self, deletion: &Deletion) -> Result<String, ClientError> {
        let mut in_turn: Vec<_> = self.trashes.iter().enumerate().collect();
        in_turn.sort_by_key(|(region, _)| *region != deletion.region);
        let mut first_failure = None;
        for (_, (_, trash)) in in_turn {
            match trash.restore(deletion.id, deletion.xxh3).await {
                Ok(name) => return Ok(name),
                Err(error) => _ = first_failure.get_or_insert(error),
            }
        }
        Err(first_failure.unwrap_or_else(|| ClientError::Other("no region answers".into())))
    }
}

impl Restore {
    pub async fn run(self) -> Result<()> {
        let mut client = self.connection.connect_as_admin().await?;
        client.patience = PATIENCE;
        let own = own_trash(&client).await?;
        // An admin who names a file has also named the vault. A user need not know where their file was.
        if self.since.is_none() && own.is_whole {
            for id in self.ids {
                print(id, own.restore(id, None).await?)?;
            }
            return Ok(());
        }
        let mut regions = Regions { trashes: every_trash(own, &self.connection).await, unreached: 0 };
        if let Some(since) = &self.since {
            return undo_deletions(regions, since).await;
        }
        for id in self.ids {
            let Some(deletion) = regions.deletions(&format!("?fileId={id}")).await.pop() else {
                bail!("the trash has no file {id} of yours");
            };
            print(id, regions.undo(&deletion).await?)?;
        }
        Ok(())
    }
}

async fn undo_deletions(mut regions: Regions<'_>, since: &str) -> Result<()> {
    let mut tried = HashSet::new();
    let mut failed = 0;
    // Until nothing new turns up, since deletions may still be arriving in the trash.
    loop {
        let mut deletions = regions.deletions(&format!("?since={since}")).await;
        deletions.retain(|deletion| tried.insert(deletion.id));
        if deletions.is_empty() {
            break;
        }
        let undo = async |deletion: &Deletion| (deletion.id, regions.undo(deletion).await);
        let mut restores = stream::iter(&deletions).map(undo).buffered(FILES_AT_ONCE);
        while let Some((id, outcome)) = restores.next().await {
            match outcome {
                Ok(name) => print(id, name)?,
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
    output::note(format!("{} files that were deleted since {since} UTC are back", tried.len() - failed));
    match (failed, regions.unreached) {
        (0, 0) => Ok(()),
        (failed, 0) => bail!("{failed} files were not restored"),
        (_, unreached) => bail!("{unreached} regions were not reached; run the command again with --since {since}"),
    }
}
