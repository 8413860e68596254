//! Giving an entry another name or another folder. Its versions go with it.

use chunkvault_wire::folders::Entry;
use chunkvault_wire::folders::requests::Move;

use super::paths::Found;
use crate::database::{Moment, StoredEntry};
use crate::error::{Result, bad_request, conflict, forbidden};
use crate::model::session::Session;

impl Session<'_> {
    /// Moves an entry to a path that is free. The folders on the way are made as needed.
    pub fn move_entry(&self, request: &Move) -> Result<Entry> {
        let Move { path, to } = request;
        let found = self.readable_at(path)?;
        self.require_remove(&found, "move")?;
        if to == path {
            return self.describe_entry(&found);
        }
        if to.below(path).is_some() {
            return bad_request(format!("{path} cannot move into itself"));
        }

        let folder = self.folder_at(&to.parent())?;
        self.require_writable_folder(&folder)?;
        if to.is_root() || self.child(&folder, to.name(), Moment::Now)?.is_some() {
            return conflict(format!("{to} exists already; move or delete that first"));
        }
        if found.entry.is_folder && (to.depth() > path.depth() || to.as_str().len() > path.as_str().len()) {
            let reach = self.db.reach_below(found.entry.node)?;
            to.check_room_for(reach.names, reach.bytes)?;
        }

        let found = self.follow_new_folder(found, &folder)?;
        self.audit_entry("entry_moved", &found, format!("to {}", to.as_str()));
        let entry = StoredEntry { folder: folder.entry.node, name: to.name().into(), ..found.entry };
        self.describe_entry(&self.found_in(&folder, self.change_entry(entry)?)?)
    }

    /// Gives an entry that inherits the Permission of the folder that it is moving to.
    fn follow_new_folder(&self, found: Found, folder: &Found) -> Result<Found> {
        let permission = found.entry.permission;
        if !found.entry.inherits || permission == folder.entry.permission {
            return Ok(found);
        }
        // On such a server nothing becomes open to everyone unless someone says so.
        if folder.path.is_root() && self.context.unattached_files_are_private {
            return self.give_access(found, permission, false);
        }
        if !self.rights_to(&found)?.share {
            return forbidden(format!("that move would change who can see {}, which you may not do", found.path));
        }
        self.give_access(found, folder.entry.permission, true)
    }
}
