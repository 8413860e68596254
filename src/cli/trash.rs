use anyhow::Result;
use chunkvault_base::FileId;
use chunkvault_base::environment::{Environment, timestamp};
use clap::Args;

use super::connect::Connection;
use super::output;
use super::output::plain;
use crate::client::trash::TrashOf;
use crate::client::{Client, ClientError};
use crate::settings::values;
use crate::vault::TrashEntry;

#[derive(Args)]
#[command(after_help = "Prints the id, size, time (UTC), reason and name of each file, newest first.\n\
                        An admin sees the whole trash of this vault. A user sees the files that they created or \
                        deleted, in every region.\n\n\
                        Examples:\n  chunkvault trash --limit 20\n  chunkvault trash --since 2h")]
pub struct Trash {
    /// Only this file
    id: Option<FileId>,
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

/// A time ago becomes a date here, so that it does not move while the command runs.
pub fn since(text: &str) -> Result<String, String> {
    values::moment(text, Environment::system().now_unix()).map(timestamp)
}

/// The trash at the client's own address: all of it for an operator, and otherwise the user's part.
pub async fn own_trash(client: &Client) -> Result<TrashOf<'_>> {
    let whole = TrashOf { client, url: client.url.clone(), is_whole: true };
    match whole.each_entry(&format!("?fileId={}", FileId(0)), 1, |_| Ok(())).await {
        Err(ClientError::Refused { status: 403, .. }) => Ok(TrashOf { is_whole: false, ..whole }),
        Err(error) if error.means_no_vault() => Ok(whole),
        Ok(()) => Ok(whole),
        Err(error) => Err(error.into()),
    }
}

fn has_no_vault(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(ClientError::means_no_vault)
}

/// That trash and those of the other regions, each with its region's name.
pub async fn every_trash<'a>(own: TrashOf<'a>, connection: &Connection) -> Vec<(String, TrashOf<'a>)> {
    let client = own.client;
    let own_id = client.own_vault().await;
    // The admin token opens no item server, and a foreign one may not list its vaults.
    let regions = async { super::region::regions(&connection.connect().await?).await };
    let regions = regions.await.unwrap_or_default();
    let mut all = Vec::new();
    if own_id.is_some() || regions.is_empty() {
        all.push((client.url.clone(), own.clone()));
    }
    for region in regions.into_iter().filter(|region| Some(region.id) != own_id) {
        all.push((format!("region {:?}", region.name), TrashOf { url: region.base_url().into(), ..own.clone() }));
    }
    all
}

impl Trash {
    fn first_page(&self) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(self.id.map(|id| ("fileId", id.to_string())));
        query.extend_pairs(self.since.clone().map(|since| ("since", since)));
        query.extend_pairs(self.limit.map(|limit| ("limit", limit.to_string())));
        format!("?{}", query.finish())
    }

    async fn walk(&self, trash: &TrashOf<'_>, each: impl FnMut(TrashEntry) -> Result<()>) -> Result<()> {
        trash.each_entry(&self.first_page(), self.limit.unwrap_or(usize::MAX), each).await
    }

    /// A file that several regions held is listed once.
    async fn entries_of_user(&self, own: TrashOf<'_>) -> Result<Vec<TrashEntry>> {
        let mut entries = Vec::new();
        let trashes = every_trash(own, &self.connection).await;
        for (place, trash) in &trashes {
            let gather = |entry| {
                entries.push(entry);
                Ok(())
            };
            match self.walk(trash, gather).await {
                Err(error) if has_no_vault(&error) => {}
                Err(error) if trashes.len() > 1 => output::note(format!("{place} is left out: {error}")),
                other => other?,
            }
        }
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.trashed_millis));
        let mut seen = std::collections::HashSet::new();
        entries.retain(|entry| seen.insert((entry.id, entry.xxh3, entry.name.clone())));
        entries.truncate(self.limit.unwrap_or(usize::MAX));
        Ok(entries)
    }

    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect_as_admin().await?;
        let own = own_trash(&client).await?;
        let mut as_json = Vec::new();
        let show = |entry: TrashEntry| {
            if self.json {
                as_json.push(entry);
                return Ok(());
            }
            let TrashEntry { id, name, size, reason, trashed_on, .. } = entry;
            output::line(format!("{id}\t{size}\t{}\t{}\t{}", plain(&trashed_on), plain(&reason), plain(&name)))
        };
        match own.is_whole {
            true => self.walk(&own, show).await?,
            false => self.entries_of_user(own).await?.into_iter().try_for_each(show)?,
        }
        if self.json { output::json(&as_json) } else { Ok(()) }
    }
}
