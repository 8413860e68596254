//! `chunkvault trash`: lists the deleted files that can still be restored.

use std::cmp::Reverse;
use std::collections::HashSet;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};

use super::connect::Connection;
use super::folder_trash::{FolderTrash, as_trash_entry};
use super::output::plain;
use super::subjects::{Subject, subject};
use super::trashes::{RegionTrash, every_trash, since};
use super::{empty_trash, output};
use crate::client::ClientError;
use crate::client::trash::{Scope, VaultTrash};
use crate::settings::values;
use crate::vault::TrashEntry;

/// The arguments of `chunkvault trash`.
#[derive(Args)]
#[command(
    after_help = "Prints the id, size, time (UTC), reason and name of each file, newest first. What was in a folder has its path.\n\
                        An admin sees the whole trash of this vault. A user sees the files that they created or \
                        deleted, in every region.\n\n\
                        Examples:\n  chunkvault trash --limit 20\n  chunkvault trash --since 2h\n  chunkvault trash empty"
)]
pub struct Trash {
    #[command(subcommand)]
    action: Option<Action>,
    /// Only this path, or the file with this id
    #[arg(value_name = "PATH|ID", value_parser = subject)]
    id: Option<Subject>,
    /// Only what came since a time, such as 2h or 2026-03-01T09:00:00 (UTC)
    #[arg(long, value_name = "TIME", value_parser = since)]
    since: Option<String>,
    /// Only the newest files
    #[arg(long, value_name = "COUNT", value_parser = values::count)]
    limit: Option<usize>,
    /// As JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Action {
    /// Remove all that is in the trash for good, as an admin. A file's last good copy is never removed
    Empty {
        /// Do not ask first. It asks only on a terminal
        #[arg(long)]
        yes: bool,
    },
}

impl Trash {
    /// Prints the whole trash of this vault for an operator, and a user's own files from every region for a user.
    pub async fn run(self) -> Result<()> {
        if let Some(Action::Empty { yes }) = self.action {
            // Someone who has typed a filter does not mean all of it.
            if self.id.is_some() || self.since.is_some() || self.limit.is_some() || self.json {
                bail!("`trash empty` empties the whole trash, and takes no path, id, --since, --limit or --json");
            }
            return empty_trash::run(&self.connection, yes).await;
        }

        let client = self.connection.connect_as_admin().await?;
        let own = VaultTrash::of_own_vault(&client).await?;

        let folder_trash = FolderTrash::load(&self.connection).await;
        let with_paths = folder_trash.matching(self.id.as_ref(), self.since.as_deref());
        let mut with_paths = with_paths.into_iter().map(as_trash_entry).peekable();

        // Lines are printed as their pages arrive, but JSON is one array.
        let mut json_entries = Vec::new();
        let mut room = self.max_entries();
        let mut show = |entry: TrashEntry| {
            if room == 0 {
                return Ok(());
            }
            room -= 1;
            if !self.json {
                return print(&entry);
            }
            json_entries.push(entry);
            Ok(())
        };
        let mut show_in_order = |loose: TrashEntry| {
            while let Some(newer) = with_paths.next_if(|entry| entry.trashed_millis >= loose.trashed_millis) {
                show(newer)?;
            }
            show(loose)
        };
        match own.scope {
            _ if matches!(self.id, Some(Subject::Path(_))) => {}
            Scope::Whole => own.each_entry(&self.query(), self.max_entries(), show_in_order).await?,
            Scope::OwnFiles => self.entries_of_all_regions(own).await?.into_iter().try_for_each(&mut show_in_order)?,
        }
        with_paths.try_for_each(show)?;

        if self.json {
            output::json(&json_entries)?;
        }
        Ok(())
    }

    /// Returns the query for the first page of entries.
    fn query(&self) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        if let Some(Subject::Id(id)) = &self.id {
            query.append_pair("fileId", &id.to_string());
        }
        if let Some(since) = &self.since {
            query.append_pair("since", since);
        }
        if let Some(limit) = self.limit {
            query.append_pair("limit", &limit.to_string());
        }
        format!("?{}", query.finish())
    }

    fn max_entries(&self) -> usize {
        self.limit.unwrap_or(usize::MAX)
    }

    /// Merges the entries of all regions, newest first. A file that several regions held is listed once.
    async fn entries_of_all_regions(&self, own: VaultTrash<'_>) -> Result<Vec<TrashEntry>> {
        let regions = every_trash(own, &self.connection).await;
        let mut entries = Vec::new();
        for RegionTrash { label, trash } in &regions {
            let gather = |entry| {
                entries.push(entry);
                Ok::<_, ClientError>(())
            };
            match trash.each_entry(&self.query(), self.max_entries(), gather).await {
                Ok(()) => {}
                Err(error) if error.means_no_vault() => {}
                Err(error) if regions.len() > 1 => output::note(format!("{label} is left out: {error}")),
                Err(error) => return Err(error.into()),
            }
        }

        entries.sort_by_key(|entry| Reverse(entry.trashed_millis));
        let mut seen = HashSet::new();
        entries.retain(|entry| seen.insert((entry.id, entry.xxh3, entry.name.clone())));
        entries.truncate(self.max_entries());
        Ok(entries)
    }
}

fn print(entry: &TrashEntry) -> Result<()> {
    let TrashEntry { id, name, size, reason, trashed_on, .. } = entry;
    output::line(format!("{id}\t{size}\t{}\t{}\t{}", plain(trashed_on), plain(reason), plain(name)))
}
