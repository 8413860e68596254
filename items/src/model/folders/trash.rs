//! Deleting and restoring entries, and removing them for good.
//!
//! A deletion is one more generation of the entry, so it costs the same for a folder of any size, and no File goes
//! with it. The Files are deleted when the entry is *purged*, and their bytes then go to the vault's own trash.

use std::collections::BTreeSet;

use chunkvault_base::deletions::PathChange;
use chunkvault_wire::folders::requests::Delete;
use chunkvault_wire::folders::{Entry, VaultPath};

use super::paths::Found;
use crate::database::{EntryState, Moment, StoredEntry};
use crate::error::{ItemError, Result, conflict, forbidden};
use crate::item::names::item_id;
use crate::model::effects::AuditLine;
use crate::model::session::Session;

/// How many entries one change purges. Other changes get their turn between two.
const PURGED_AT_A_TIME: u32 = 100;

impl Session<'_> {
    /// Puts an entry in the trash, with all that it holds.
    pub fn delete_entry(&self, request: &Delete) -> Result<Entry> {
        let found = self.readable_at(&request.path)?;
        self.require_remove_all(&found)?;
        self.refuse_filed_items(&found)?;
        self.audit_entry("entry_deleted", &found, String::new());
        self.change_state(found, EntryState::Deleted)
    }

    /// Brings an entry back to the path that it had.
    pub fn restore_entry(&self, id: &str) -> Result<Entry> {
        let found = self.in_trash(id)?;
        self.require_remove(&found, "restore")?;
        if found.is_in_deleted_folder {
            let folder = self.deleted_folder_above(&found)?;
            return conflict(format!("{} was in {folder}, which is in the trash too; restore that first", found.path));
        }
        if self.follow(&found.path, Moment::Now)?.is_some() {
            return conflict(format!("there is another {} by now; move or delete that first", found.path));
        }
        self.audit_entry("entry_restored", &found, String::new());
        self.change_state(found, EntryState::Present)
    }

    /// Ends an entry's time in the trash. [`Self::remove_purged_entries`] does the rest.
    pub fn purge_entry(&self, id: &str) -> Result<()> {
        let found = self.in_trash(id)?;
        self.require_remove_all(&found)?;
        self.audit_entry("entry_purged", &found, String::new());
        self.db.mark_purged(found.entry.item)
    }

    /// Ends the time of every entry in the trash, and returns their number.
    pub fn purge_all_entries(&self) -> Result<u64> {
        if !self.who.actor.is_admin {
            return forbidden("only admins empty the whole trash");
        }
        let count = self.db.mark_all_purged()?;
        let details = format!("{count} paths");
        self.audit(AuditLine { event: "trash_emptied".into(), id: String::new(), name: "/".into(), details });
        Ok(count)
    }

    /// Whether there is any entry in the trash.
    pub fn has_deleted_entries(&self) -> Result<bool> {
        self.db.has_deleted_entries()
    }

    /// Returns the clock by which the trash grows old.
    pub fn trash_clock(&self) -> Result<u64> {
        self.db.trash_clock()
    }

    /// Counts `seconds` for which this node has run since the trash's clock showed `since`, and purges what has been there
    /// for longer than `keep_seconds`. Other nodes count the same seconds, and the clock follows whichever is ahead.
    pub fn age_deleted_entries(&self, since: u64, seconds: u64, keep_seconds: u64) -> Result<()> {
        let clock = self.db.trash_clock()?.max(since.saturating_add(seconds));
        // An entry may have been deleted at the very end of the first stretch that counts for it.
        self.db.age_deleted_entries(clock, keep_seconds.saturating_add(seconds))
    }

    /// Whether [`Self::remove_purged_entries`] has anything to do.
    pub fn has_purged_entries(&self) -> Result<bool> {
        Ok(!self.db.purged_entries(1)?.is_empty())
    }

    /// Removes some purged entries with all their generations, and the Files that nothing else holds.
    pub fn remove_purged_entries(&self) -> Result<()> {
        for entry in self.db.purged_entries(PURGED_AT_A_TIME)? {
            let generations = self.db.generations(&entry.id)?;
            let mut files = BTreeSet::new();
            for generation in &generations {
                files.extend(self.load_bare(*generation)?.related);
            }

            self.db.delete_node(entry.node)?;
            for incoming in self.db.links_to(&generations)? {
                self.db.set_link(incoming.owner, &incoming.name, None)?;
            }
            self.db.delete_items(&generations)?;

            for file in files {
                if self.db.holders_of(file)?.is_empty() {
                    self.discard_file(&self.load(file)?)?;
                }
            }
        }
        Ok(())
    }

    fn in_trash(&self, id: &str) -> Result<Found> {
        let id = item_id(id)?;
        let found = match self.db.node_with_id(&id)? {
            Some(node) => self.if_readable(self.locate(node)?)?,
            None => None,
        };
        let found = found.filter(|found| found.entry.state == EntryState::Deleted);
        found.ok_or_else(|| ItemError::NotFound(format!("the trash has no file or folder {id}")))
    }

    /// Returns the path of the highest folder above an entry that is in the trash.
    fn deleted_folder_above(&self, found: &Found) -> Result<VaultPath> {
        let mut highest = found.clone();
        while highest.is_in_deleted_folder
            && let Some(folder) = self.locate(highest.entry.folder)?
        {
            highest = folder;
        }
        Ok(highest.path)
    }

    fn change_state(&self, found: Found, state: EntryState) -> Result<Entry> {
        let file = found.entry.file;
        let id = file.map_or_else(|| found.entry.id.clone(), |file| file.id.to_string());
        let change = PathChange {
            path: found.path.as_str().into(),
            size: file.map(|_| found.entry.size),
            is_restored: state == EntryState::Present,
        };
        self.queue_path_change(&id, file.map(|file| file.seq), &change)?;

        let entry = self.change_entry(StoredEntry { state, ..found.entry.clone() })?;
        self.describe_entry(&Found { entry, ..found })
    }
}
