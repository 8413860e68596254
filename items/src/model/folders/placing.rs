//! Making folders, and putting Files at paths.

use chunkvault_wire::folders::requests::{PlacedFile, Placement, Put, Revert};
use chunkvault_wire::folders::{Attributes, Audience, Entry, VaultPath};

use super::paths::Found;
use crate::database::{EntryFile, Moment, ROOT_NODE, StoredEntry, stored_id};
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::item::names::FILE;
use crate::item::{Item, Seq};
use crate::model::files::number;
use crate::model::session::Session;

const MAX_STAMP_BYTES: usize = 64;

impl Session<'_> {
    /// Does all that a request asks for.
    pub fn put_entries(&self, request: &Put) -> Result<()> {
        for placement in &request.folders {
            self.put_folder(placement)?;
        }
        for placed in &request.files {
            let file = self.get(Some(FILE), &placed.file.to_string())?;
            // It would take the File from those who read it now, and keep its owner from deleting it.
            if !self.who.actor.is_admin && !self.is_creator_of(&file) {
                return forbidden("only its creator puts a File into a folder");
            }
            self.place_file(&file, &placed.placement)?;
        }
        for placed in &request.unchanged {
            self.put_unchanged(placed)?;
        }
        Ok(())
    }

    /// Makes a stored File the newest version at a path. The folders on the way are made as needed.
    pub(in crate::model) fn place_file(&self, file: &Item, placement: &Placement) -> Result<()> {
        check_placement(placement)?;
        if file.permission.is_some() {
            return bad_request("a File in a folder has the access of its path, so it can have no permission_id");
        }
        let stored = EntryFile { seq: file.seq, id: stored_id(&file.id)?, xxh3: file.xxh3 };
        let size = number(file, "file_size").unwrap_or_default();
        self.db.mark_attached(file.seq)?;

        let folder = self.folder_for(placement)?;
        let Some(found) = self.child(&folder, placement.path.name(), Moment::Now)? else {
            self.require_writable_folder(&folder)?;
            self.add_entry(&folder, StoredEntry { file: Some(stored), size, ..self.new_entry(placement)? })?;
            return Ok(());
        };

        self.require_write(&found)?;
        if found.entry.is_folder {
            return conflict(format!("{} is a folder, so no file can take its place", found.path));
        }
        // The request may be a repeat.
        if found.entry.file.is_some_and(|current| current.seq == file.seq) {
            return self.set_attributes(found, placement);
        }
        let found = self.make_private_if(placement.private, found)?;
        self.add_version(found.entry, stored, size, placement.attributes.clone())?;
        Ok(())
    }

    /// Gives a file a new version with the content of an earlier one.
    pub fn revert_file(&self, request: &Revert) -> Result<Entry> {
        let found = self.readable_at(&request.path)?;
        self.require_write(&found)?;
        let earlier = self.db.versions_of(found.entry.node, i64::from(request.version) - 1, 1)?.pop();
        let Some(StoredEntry { file: Some(file), size, attributes, .. }) =
            earlier.filter(|earlier| earlier.version == request.version)
        else {
            return Err(ItemError::NotFound(format!("{} has no version {}", found.path, request.version)));
        };

        let entry = self.add_version(found.entry.clone(), file, size, attributes)?;
        self.describe_entry(&Found { entry, ..found })
    }

    fn add_version(
        &self,
        entry: StoredEntry,
        file: EntryFile,
        size: u64,
        attributes: Attributes,
    ) -> Result<StoredEntry> {
        let version = entry.version.saturating_add(1);
        self.change_entry(StoredEntry { version, file: Some(file), size, attributes, ..entry })
    }

    pub(super) fn put_folder(&self, placement: &Placement) -> Result<()> {
        check_placement(placement)?;
        let parent = self.folder_for(placement)?;
        let Some(found) = self.child(&parent, placement.path.name(), Moment::Now)? else {
            self.require_writable_folder(&parent)?;
            self.add_entry(&parent, StoredEntry { is_folder: true, ..self.new_entry(placement)? })?;
            return Ok(());
        };

        self.require_writable_folder(&found)?;
        if placement.attributes.modified.is_some() {
            self.set_attributes(found, &Placement { private: false, ..placement.clone() })?;
        }
        Ok(())
    }

    fn put_unchanged(&self, placed: &PlacedFile) -> Result<()> {
        check_placement(&placed.placement)?;
        let found = self.if_readable(self.follow(&placed.placement.path, Moment::Now)?)?;
        // Someone else may have added a version since the caller has looked.
        match found.filter(|found| found.entry.file.is_some_and(|file| file.id == placed.file)) {
            Some(found) => self.set_attributes(found, &placed.placement),
            None => Ok(()),
        }
    }

    fn set_attributes(&self, found: Found, placement: &Placement) -> Result<()> {
        self.require_write(&found)?;
        let entry = self.make_private_if(placement.private, found)?.entry;
        let attributes = placement.attributes.clone();
        if attributes.modified != entry.attributes.modified || attributes.executable != entry.attributes.executable {
            self.change_entry(StoredEntry { attributes, ..entry })?;
        } else if attributes.stamp != entry.attributes.stamp {
            self.db.note_new_entry()?;
            self.db.set_stamp(entry.item, attributes.stamp.as_deref())?;
        }
        Ok(())
    }

    fn make_private_if(&self, is_asked_for: bool, found: Found) -> Result<Found> {
        if !is_asked_for || !found.entry.inherits && self.audience_of(found.entry.permission)? == Audience::You {
            return Ok(found);
        }
        self.require_share(&found)?;
        self.give_access(found, Some(self.private_permission()?), false)
    }

    fn new_entry(&self, placement: &Placement) -> Result<StoredEntry> {
        let permission: Option<Seq> = placement.private.then(|| self.private_permission()).transpose()?;
        let name = placement.path.name().into();
        Ok(StoredEntry { name, attributes: placement.attributes.clone(), permission, ..StoredEntry::default() })
    }

    /// Returns the folder into which something goes.
    fn folder_for(&self, Placement { path, within, .. }: &Placement) -> Result<Found> {
        let Some(id) = within else { return self.folder_at(&path.parent()) };
        let node = if id.is_empty() { Some(ROOT_NODE) } else { self.db.node_with_id(id)? };
        let seen = node.map(|node| self.locate(node)).transpose()?.flatten();
        let is_still_there = seen.is_some_and(|seen| seen.is_present() && path.below(&seen.path).is_some());
        match self.follow(&path.parent(), Moment::Now)? {
            Some(folder) if is_still_there => Ok(folder),
            _ => conflict(format!("the place of {path} has been moved or deleted since the upload began")),
        }
    }

    /// Returns what is at a path, and makes the folders that are missing on the way.
    pub(super) fn folder_at(&self, path: &VaultPath) -> Result<Found> {
        let mut folder = Found::root();
        for name in path.names() {
            self.db.check()?;
            folder = match self.child(&folder, name, Moment::Now)? {
                Some(existing) => existing,
                None => {
                    self.require_writable_folder(&folder)?;
                    let entry = StoredEntry { name: name.into(), is_folder: true, ..StoredEntry::default() };
                    self.add_entry(&folder, entry)?
                }
            };
        }
        Ok(folder)
    }
}

fn check_placement(placement: &Placement) -> Result<()> {
    if placement.path.is_root() {
        return bad_request("nothing can take the place of the root; give a path such as /projects/part.stp");
    }
    if placement.attributes.stamp.as_ref().is_some_and(|stamp| stamp.len() > MAX_STAMP_BYTES) {
        return bad_request(format!("a stamp has at most {MAX_STAMP_BYTES} bytes"));
    }
    Ok(())
}
