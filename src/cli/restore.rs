use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, bail};
use chunkvault_storage::FileId;
use clap::Args;
use futures_util::{StreamExt, stream};

use super::connect::Connection;
use super::output;
use super::trash::{every_trash, has_no_vault, own_trash, since};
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

/// The state of a `restore --since`.
#[derive(Default)]
struct Undoing {
    restored: HashSet<FileId>,
    /// Those that no region has brought back so far.
    failed: HashSet<FileId>,
}

impl Undoing {
    /// Goes through the trash again until nothing new is in it, since deletions may still be arriving there.
    async fn undo_in(&mut self, trash: &TrashOf<'_>, since: &str) -> Result<()> {
        let mut tried = HashSet::new();
        loop {
            let tried_before = tried.len();
            let mut query = Some(format!("?since={since}"));
            while let Some(current) = query {
                let mut page = trash.page(&current).await?;
                // Newest first, so an id that was used twice gets its last File back.
                page.entries.retain(|entry| {
                    entry.reason == Reason::Deleted.text()
                        && !self.restored.contains(&entry.id)
                        && tried.insert(entry.id)
                });
                self.restore_all(trash, &page.entries).await?;
                query = page.next;
            }
            if tried.len() == tried_before {
                return Ok(());
            }
        }
    }

    async fn restore_all(&mut self, trash: &TrashOf<'_>, entries: &[TrashEntry]) -> Result<()> {
        let restore = async |entry: &TrashEntry| (entry.id, trash.restore(entry.id, Some(&entry.entry)).await);
        let mut restores = stream::iter(entries).map(restore).buffered(FILES_AT_ONCE);
        while let Some((id, outcome)) = restores.next().await {
            match outcome {
                Ok(name) => {
                    self.restored.insert(id);
                    self.failed.remove(&id);
                    print(id, name)?;
                }
                // The region is down, and every other file would fail the same way.
                Err(error) if error.is_transient() && error.code() != Some("busy") => return Err(error.into()),
                Err(error) => {
                    self.failed.insert(id);
                    output::note(format!("{id}: {error}"));
                }
            }
        }
        Ok(())
    }
}

impl Restore {
    pub async fn run(self) -> Result<()> {
        let mut client = self.connection.connect_as_admin().await?;
        client.patience = PATIENCE;
        let own = own_trash(&client).await?;
        match &self.since {
            Some(since) => self.undo_deletions(own, since).await,
            None => self.restore_named(own).await,
        }
    }

    async fn restore_named(&self, own: TrashOf<'_>) -> Result<()> {
        // An admin says which vault is meant. A user need not know where their file was.
        let trashes = match own.is_whole {
            true => vec![(String::new(), own)],
            false => every_trash(own, &self.connection).await,
        };
        'files: for id in &self.ids {
            let mut failures = Vec::new();
            for (_, trash) in &trashes {
                match trash.restore(*id, None).await {
                    Ok(name) => {
                        print(*id, name)?;
                        continue 'files;
                    }
                    Err(error) => failures.push(error),
                }
            }
            // Any other answer says more than that of a region which never had the file.
            if let Some(error) =
                failures.into_iter().min_by_key(|error| (error.status() == Some(404), error.means_no_vault()))
            {
                return Err(error.into());
            }
        }
        Ok(())
    }

    async fn undo_deletions(&self, own: TrashOf<'_>, since: &str) -> Result<()> {
        let mut undoing = Undoing::default();
        let mut unreached = 0;
        for (place, trash) in every_trash(own, &self.connection).await {
            match undoing.undo_in(&trash, since).await {
                Ok(()) => {}
                Err(error) if has_no_vault(&error) => {}
                Err(error) if error.is::<output::ReaderGone>() => return Err(error),
                Err(error) => {
                    output::note(format!("{place}: {error}"));
                    unreached += 1;
                }
            }
        }
        output::note(format!("{} files that were deleted since {since} UTC are back", undoing.restored.len()));
        match (undoing.failed.len(), unreached) {
            (0, 0) => Ok(()),
            (failed, 0) => bail!("{failed} files were not restored"),
            (_, unreached) => {
                bail!("{unreached} regions were not gone through; run the command again with --since {since}")
            }
        }
    }
}
