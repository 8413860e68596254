//! Storing an entry's generations. Each is an item and a row of the index, and only this file writes both.

use chunkvault_wire::time::Timestamp;
use serde_json::{Map, Value};

use super::paths::Found;
use crate::database::{Attachment, EntryState, StoredEntry, StoredLink};
use crate::error::Result;
use crate::item::names::{ENTRY, RELATED};
use crate::model::effects::AuditLine;
use crate::model::session::Session;

const NANOS_IN_A_MILLISECOND: i64 = 1_000_000;

impl Session<'_> {
    /// Stores the first generation of an entry in a folder. It is given the folder's Permission unless it has its own.
    pub(super) fn add_entry(&self, folder: &Found, mut entry: StoredEntry) -> Result<Found> {
        self.db.note_new_entry()?;
        if entry.permission.is_none() && folder.path.is_root() && self.context.unattached_files_are_private {
            entry.permission = Some(self.private_permission()?);
        }
        entry.inherits = entry.permission.is_none();
        entry.permission = entry.permission.or(folder.entry.permission);
        entry.folder = folder.entry.node;
        entry.version = 1;
        entry.since = self.time_of_this_change();

        let mut item = self.new_item(ENTRY);
        item.generation = Some(1);
        item.config = Some(item.id.clone());
        item.related = entry.file.map(|file| file.seq);
        item.permission = entry.permission;
        item.props = properties(&entry, &folder.entry.id);
        self.insert(&mut item, Attachment::NeverAttached)?;

        entry.item = item.seq;
        entry.node = item.seq;
        entry.id = item.id;
        entry.created_by = item.created_by;
        entry.changed_by = item.created_by;
        self.db.insert_entry(&entry, None)?;
        self.found_in(folder, entry)
    }

    /// Stores a changed copy of an entry's current generation as its next one.
    pub(super) fn change_entry(&self, mut entry: StoredEntry) -> Result<StoredEntry> {
        self.db.note_new_entry()?;
        let previous = entry.item;
        let folder_id = self.db.id_of(Some(entry.folder))?.unwrap_or_default();
        // Each generation has a time of its own, by which it can be asked for.
        let just_after_previous = Timestamp::from_nanos(entry.since.nanos().saturating_add(NANOS_IN_A_MILLISECOND));
        entry.since = self.time_of_this_change().max(just_after_previous);

        let mut item = self.next_generation(&self.load(previous)?)?;
        item.modified_on = self.context.environment.now_unix();
        item.modified_by = Some(self.who.actor.seq);
        item.props = properties(&entry, &folder_id);
        self.db.update_item(&item)?;
        self.db.set_link(item.seq, RELATED, entry.file.map(|file| StoredLink::to(file.seq)))?;

        entry.item = item.seq;
        entry.changed_by = item.modified_by;
        self.db.insert_entry(&entry, Some(previous))?;
        Ok(entry)
    }

    /// Returns one time for all that this change does, so that no moment shows half of it. It is a whole millisecond,
    /// since times are printed so.
    fn time_of_this_change(&self) -> Timestamp {
        *self.change_time.get_or_init(|| {
            let millis = self.context.environment.now().as_millis() as i64;
            Timestamp::from_nanos(millis.saturating_mul(NANOS_IN_A_MILLISECOND))
        })
    }

    /// Notes for the audit log what has been done to an entry.
    pub(super) fn audit_entry(&self, event: &str, found: &Found, details: String) {
        let name = found.path.as_str().into();
        self.audit(AuditLine { event: event.into(), id: found.entry.id.clone(), name, details });
    }
}

/// Returns what OData and AML show of a generation.
fn properties(entry: &StoredEntry, folder_id: &str) -> Map<String, Value> {
    let flag = |is_set: bool| Value::from(if is_set { "1" } else { "0" });
    let mut properties = Map::new();
    properties.insert("name".into(), entry.name.clone().into());
    properties.insert("folder".into(), folder_id.into());
    properties.insert("is_folder".into(), flag(entry.is_folder));
    properties.insert("is_deleted".into(), flag(entry.state != EntryState::Present));
    properties.insert("version".into(), entry.version.into());
    properties
}
