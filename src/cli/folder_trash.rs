//! The deleted files and folders that had a path, as `chunkvault trash` and `chunkvault restore` deal with them beside
//! the loose Files.

use anyhow::Result;
use chunkvault_base::FileId;
use chunkvault_wire::folders::Entry;
use chunkvault_wire::folders::requests::Restore;
use chunkvault_wire::time::Timestamp;

use super::connect::Connection;
use super::output;
use super::subjects::Subject;
use crate::client::Client;
use crate::vault::TrashEntry;

/// What the user may restore in the folders, newest first.
#[derive(Default)]
pub struct FolderTrash {
    client: Option<Client>,
    entries: Vec<Entry>,
}

impl FolderTrash {
    /// Lists it. It is empty where there are no folders, and for an operator whose admin token opens no item server.
    pub async fn load(connection: &Connection) -> Self {
        let Ok(client) = connection.connect().await else { return Self::default() };
        if !client.has_built_in_item_server().await.unwrap_or(false) {
            return Self::default();
        }
        let entries = client.deleted_entries().await;
        let entries =
            entries.inspect_err(|error| output::note(format!("what was deleted in folders is left out: {error}")));
        Self { entries: entries.unwrap_or_default(), client: Some(client) }
    }

    /// Returns the entries that a subject names, if there is one, and that were deleted since a date, if there is one.
    pub fn matching(&self, subject: Option<&Subject>, since: Option<&str>) -> Vec<&Entry> {
        let since: Option<Timestamp> = since.and_then(|since| since.parse().ok());
        let is_named = |entry: &Entry| match subject {
            Some(Subject::Id(id)) => id_in_trash(entry) == *id,
            Some(Subject::Path(path)) => entry.path == *path,
            None => true,
        };
        self.entries
            .iter()
            .filter(|entry| is_named(entry) && since.is_none_or(|since| entry.changed_on >= since))
            .collect()
    }

    /// Returns the deleted folder in which a path would be.
    pub fn folder_around(&self, path: &chunkvault_wire::folders::VaultPath) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.content.is_none() && path.below(&entry.path).is_some())
    }

    /// Restores an entry, and prints its id and path.
    pub async fn restore(&self, entry: &Entry) -> Result<()> {
        let Some(client) = &self.client else { return Ok(()) };
        let restored = client.call(&Restore { id: entry.id.clone() }).await?;
        output::line(format!("{}\t{}", id_in_trash(&restored), output::plain(restored.path.as_str())))
    }
}

/// Returns the id by which `ls` has shown an entry, and the trash does.
pub fn id_in_trash(entry: &Entry) -> FileId {
    entry.content.map_or_else(|| entry.id.parse().unwrap_or(FileId(0)), |content| content.file)
}

/// Returns an entry as a line of the trash.
pub fn as_trash_entry(entry: &Entry) -> TrashEntry {
    let slash = if entry.content.is_some() { "" } else { "/" };
    TrashEntry {
        id: id_in_trash(entry),
        name: format!("{}{slash}", entry.path.as_str()),
        size: entry.content.map_or(0, |content| content.size),
        reason: "its path was deleted".into(),
        trashed_on: entry.changed_on.to_seconds_text(),
        trashed_millis: (entry.changed_on.nanos() / 1_000_000).try_into().unwrap_or_default(),
        xxh3: entry.content.and_then(|content| content.xxh3),
    }
}
