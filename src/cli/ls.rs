//! `chunkvault ls`: lists a folder, or the File items that the user may read.

use anyhow::{Result, ensure};
use chunkvault_wire::folders::requests::{List, Shared};
use chunkvault_wire::folders::{Entry, VaultPath};
use chunkvault_wire::time::Timestamp;
use clap::Args;
use glob::Pattern;
use serde_json::Value;

use super::connect::Connection;
use super::output;
use super::subjects::time_in_the_past;
use crate::client::Client;
use crate::client::entities::literal;

/// As a name in a pattern, it stands for any number of folders.
const ANY_FOLDERS: &str = "**";

/// The arguments of `chunkvault ls`.
#[derive(Args)]
#[command(
    after_help = "Prints the id, size, time (UTC) and name of each file, with tabs between. A folder's name ends in a slash.\n\n\
                        Examples:\n  chunkvault ls /\n  chunkvault ls '/projects/*/*.stp'\n  \
                        chunkvault ls '/projects/**/*.stp'\n  chunkvault ls .stp"
)]
pub struct Ls {
    /// A path, which starts with a slash. Any other text finds the files whose names contain it. Both take * for any text
    #[arg(value_name = "PATH|TEXT")]
    text: Option<String>,
    /// List what is in the folders too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// List the path as it was at a time, such as 2h or 2026-03-01T09:00:00 (UTC)
    #[arg(long, value_name = "TIME", value_parser = time_in_the_past)]
    at: Option<Timestamp>,
    /// List what has been shared with you from folders that you cannot see
    #[arg(long, conflicts_with_all = ["text", "recursive", "at"])]
    shared: bool,
    /// One JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Ls {
    /// Prints the files as their pages arrive.
    pub async fn run(self) -> Result<()> {
        let path = self.text.as_deref().filter(|text| text.starts_with('/'));
        if path.is_none() && !self.shared {
            ensure!(!self.recursive && self.at.is_none(), "--recursive and --at need a path, such as /projects");
            return self.list_files().await;
        }

        let client = self.connection.connect_for_folders("a path").await?;
        let Some(path) = path else {
            let shared = client.all_pages(|after| Shared { after }).await?;
            return shared.iter().try_for_each(|entry| self.print(entry, entry.path.as_str()));
        };
        let path: VaultPath = path.parse()?;
        // A name may hold a star.
        if path.as_str().contains('*') && client.list_if_present(self.request(&path, false)).await?.is_none() {
            return self.list_matches(&client, &path).await;
        }

        let mut entries = client.list(self.request(&path, self.recursive)).await?;
        if entries.top.content.is_some() {
            self.print(&entries.top, path.name())?;
        }
        while let Some(entry) = entries.next().await? {
            self.print(&entry, entry.path.below(&path).unwrap_or_default())?;
        }
        Ok(())
    }

    fn request(&self, path: &VaultPath, deep: bool) -> List {
        List { path: path.clone(), deep, at: self.at, ..List::default() }
    }

    /// Prints the whole path of each entry that a pattern matches.
    async fn list_matches(&self, client: &Client, pattern: &VaultPath) -> Result<()> {
        let mut base = pattern.clone();
        while base.as_str().contains('*') {
            base = base.parent();
        }
        let names: Vec<_> = pattern.names().skip(base.depth()).collect();
        let is_deep = self.recursive || names.len() > 1 || names.contains(&ANY_FOLDERS);
        let escaped: Vec<_> =
            names.iter().map(|name| if *name == ANY_FOLDERS { name.to_string() } else { stars_only(name) }).collect();
        let wanted = Pattern::new(&escaped.join("/"))?;
        let matching = glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };

        let mut last_match: Option<VaultPath> = None;
        let mut entries = client.list(self.request(&base, is_deep)).await?;
        while let Some(entry) = entries.next().await? {
            if self.recursive && last_match.as_ref().is_some_and(|folder| entry.path.below(folder).is_some()) {
                self.print(&entry, entry.path.as_str())?;
            } else if wanted.matches_with(entry.path.below(&base).unwrap_or_default(), matching) {
                self.print(&entry, entry.path.as_str())?;
                last_match = Some(entry.path);
            }
        }
        ensure!(last_match.is_some(), "nothing matches {pattern}");
        Ok(())
    }

    fn print(&self, entry: &Entry, name: &str) -> Result<()> {
        if self.json {
            return output::line(serde_json::to_string(entry)?);
        }
        let time = entry.attributes.modified.unwrap_or(entry.changed_on).to_seconds_text();
        let name = output::plain(name);
        output::line(match entry.content {
            Some(content) => format!("{}\t{}\t{time}\t{name}", content.file, content.size),
            None => format!("{}\t-\t{time}\t{name}/", output::plain(&entry.id)),
        })
    }

    /// Lists Files, whether or not they are in a folder.
    async fn list_files(&self) -> Result<()> {
        let text = self.text.as_deref().unwrap_or_default();
        let mut query = "File?$select=filename,file_size,created_on".to_string();
        // The server narrows the list by the longest part of a pattern.
        if let Some(part) = text.split('*').max_by_key(|part| part.len()).filter(|part| !part.is_empty()) {
            query += &format!("&$filter=contains(filename,{})", literal(part));
        }
        let pattern = text.contains('*').then(|| Pattern::new(&stars_only(text))).transpose()?;
        let print = |file: Value| {
            let name = file["filename"].as_str().unwrap_or_default();
            if pattern.as_ref().is_some_and(|pattern| !pattern.matches(name) && !name.contains(text)) {
                return Ok(());
            }
            if self.json { print_as_json(file) } else { print_as_columns(&file) }
        };

        let client = self.connection.connect().await?;
        client.each_entity(&query, print).await
    }
}

/// Returns a pattern in which only the stars of a text are special.
fn stars_only(text: &str) -> String {
    let mut pattern = String::new();
    for (index, part) in text.split('*').enumerate() {
        if index > 0 && !pattern.ends_with('*') {
            pattern.push('*');
        }
        pattern += &Pattern::escape(part);
    }
    pattern
}

/// Prints a File without OData's annotations.
fn print_as_json(mut file: Value) -> Result<()> {
    if let Some(properties) = file.as_object_mut() {
        properties.retain(|name, _| !name.starts_with('@'));
    }
    output::line(file)
}

fn print_as_columns(file: &Value) -> Result<()> {
    output::columns(&[&file["id"], &file["file_size"], &file["created_on"], &file["filename"]])
}
