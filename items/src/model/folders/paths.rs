//! From a path to its entry, and back.
//!
//! A path leads through folders that the caller may not read, since something in one may have been shared with them.

use chunkvault_wire::folders::{MAX_DEPTH, VaultPath};

use crate::database::{EntryState, Moment, ROOT_NODE, StoredEntry};
use crate::error::{ItemError, Result};
use crate::item::Seq;
use crate::model::session::Session;

/// An entry, with what is known of the way to it.
#[derive(Clone)]
pub struct Found {
    pub entry: StoredEntry,
    pub path: VaultPath,
    /// Whether the caller has created a folder above it.
    pub is_in_own_folder: bool,
    /// Whether a folder above it is in the trash.
    pub is_in_deleted_folder: bool,
}

impl Found {
    pub fn root() -> Self {
        Self {
            entry: StoredEntry::root(),
            path: VaultPath::root(),
            is_in_own_folder: false,
            is_in_deleted_folder: false,
        }
    }

    /// Whether its path leads to it now.
    pub fn is_present(&self) -> bool {
        self.entry.state == EntryState::Present && !self.is_in_deleted_folder
    }
}

impl Session<'_> {
    /// Returns an entry as one that was found in a folder.
    pub(super) fn found_in(&self, folder: &Found, entry: StoredEntry) -> Result<Found> {
        Ok(Found {
            path: folder.path.join(&entry.name)?,
            entry,
            is_in_own_folder: folder.is_in_own_folder || self.has_created(&folder.entry),
            is_in_deleted_folder: !folder.is_present(),
        })
    }

    /// Returns what has a name in a folder, whether or not the caller may read it.
    pub(super) fn child(&self, folder: &Found, name: &str, moment: Moment) -> Result<Option<Found>> {
        let entry = self.db.entry_named(folder.entry.node, name, moment)?;
        entry.map(|entry| self.found_in(folder, entry)).transpose()
    }

    /// Returns what is at a path, whether or not the caller may read it.
    pub(super) fn follow(&self, path: &VaultPath, moment: Moment) -> Result<Option<Found>> {
        let mut found = Found::root();
        for name in path.names() {
            let Some(next) = self.child(&found, name, moment)? else { return Ok(None) };
            found = next;
        }
        Ok(Some(found))
    }

    /// Does the same for the present, but goes on through the trash where nothing is present.
    pub(super) fn follow_into_trash(&self, path: &VaultPath) -> Result<Option<Found>> {
        let mut found = Found::root();
        for name in path.names() {
            found = match self.child(&found, name, Moment::Now)? {
                Some(present) => present,
                None => match self.db.deleted_entry_named(found.entry.node, name)? {
                    Some(deleted) => self.found_in(&found, deleted)?,
                    None => return Ok(None),
                },
            };
        }
        Ok(Some(found))
    }

    /// Returns what is at a path now. To a caller who may not read it, it is absent.
    pub(super) fn readable_at(&self, path: &VaultPath) -> Result<Found> {
        self.if_readable(self.follow(path, Moment::Now)?)?.ok_or_else(|| nothing_at(path))
    }

    /// Returns what was found, unless the caller may not read it.
    pub(super) fn if_readable(&self, found: Option<Found>) -> Result<Option<Found>> {
        match found {
            Some(found) if self.may_read(&found.entry)? => Ok(Some(found)),
            _ => Ok(None),
        }
    }

    /// Returns the current generation of a node with its path, even if it is in the trash. Returns none once it, or a
    /// folder above it, is purged.
    pub(super) fn locate(&self, node: Seq) -> Result<Option<Found>> {
        let mut upwards = Vec::new();
        let mut next = node;
        while next != ROOT_NODE {
            match self.db.current_entry(next)? {
                Some(entry) if entry.state != EntryState::Purged && upwards.len() < MAX_DEPTH => {
                    next = entry.folder;
                    upwards.push(entry);
                }
                _ => return Ok(None),
            }
        }

        let mut found = Found::root();
        for entry in upwards.into_iter().rev() {
            found = self.found_in(&found, entry)?;
        }
        Ok(Some(found))
    }

    /// Returns the path of the entry that an item is a generation of, if the caller may read it.
    pub(in crate::model) fn path_of(&self, generation: Seq) -> Result<Option<VaultPath>> {
        let Some(node) = self.db.node_of(generation)? else { return Ok(None) };
        Ok(self.if_readable(self.locate(node)?)?.map(|found| found.path))
    }
}

/// Returns the error for a path that leads nowhere.
pub fn nothing_at(path: &VaultPath) -> ItemError {
    ItemError::NotFound(format!("there is no file or folder {path}, or you may not read it"))
}
