//! What a caller may do to a file or a folder.
//!
//! | | With a Permission | With none |
//! |---|---|---|
//! | Read | `can_get` | Everyone |
//! | Write, which loses nothing | `can_update` | Everyone |
//! | Remove | `can_delete` | Whoever has created it or a folder above it |
//! | Share | `can_change_access`, or a file's creator with `can_update` | The same |
//!
//! An admin may do everything.

use chunkvault_wire::folders::Rights;

use super::paths::Found;
use crate::database::{AccessFlag, StoredEntry};
use crate::error::{Result, conflict, forbidden};
use crate::item::Seq;
use crate::model::session::Session;

impl Session<'_> {
    pub(super) fn has_created(&self, entry: &StoredEntry) -> bool {
        entry.created_by == Some(self.who.actor.seq)
    }

    pub(super) fn may_read(&self, entry: &StoredEntry) -> Result<bool> {
        match entry.permission {
            Some(permission) if !self.who.actor.is_admin => self.db.is_granted(permission, AccessFlag::Get),
            _ => Ok(true),
        }
    }

    /// Returns the rights that a Permission gives the caller. Whoever may not read has none.
    pub(super) fn granted_rights(&self, permission: Option<Seq>) -> Result<Rights> {
        if self.who.actor.is_admin {
            return Ok(Rights { write: true, remove: true, share: true });
        }
        let Some(permission) = permission else { return Ok(Rights { write: true, ..Rights::default() }) };
        if !self.db.is_granted(permission, AccessFlag::Get)? {
            return Ok(Rights::default());
        }
        Ok(Rights {
            write: self.db.is_granted(permission, AccessFlag::Update)?,
            remove: self.db.is_granted(permission, AccessFlag::Delete)?,
            share: self.db.is_granted(permission, AccessFlag::ChangeAccess)?,
        })
    }

    /// Adds what the caller may do as an owner to the rights that an entry's Permission gives them.
    pub(super) fn with_owners_rights(&self, found: &Found, granted: Rights) -> Rights {
        if found.path.is_root() {
            return Rights { write: true, ..Rights::default() };
        }
        let is_creator = self.has_created(&found.entry);
        if found.entry.permission.is_none() && (is_creator || found.is_in_own_folder) {
            return Rights { write: true, remove: true, share: true };
        }
        // Others' files can be moved into a folder, so making one gives no say over what it holds.
        let is_own_file = is_creator && !found.entry.is_folder;
        Rights { share: granted.share || is_own_file && granted.write, ..granted }
    }

    pub(super) fn rights_to(&self, found: &Found) -> Result<Rights> {
        Ok(self.with_owners_rights(found, self.granted_rights(found.entry.permission)?))
    }

    pub(super) fn require_write(&self, found: &Found) -> Result<()> {
        if !self.rights_to(found)?.write {
            return forbidden(format!("you may not write to {}", found.path));
        }
        Ok(())
    }

    /// Fails unless the caller may add something to what must be a folder.
    pub(super) fn require_writable_folder(&self, found: &Found) -> Result<()> {
        self.require_write(found)?;
        if !found.entry.is_folder {
            return conflict(format!("{} is a file, so nothing can be in it", found.path));
        }
        Ok(())
    }

    /// `verb` says what the caller is trying to do.
    pub(super) fn require_remove(&self, found: &Found, verb: &str) -> Result<()> {
        if !self.rights_to(found)?.remove {
            return forbidden(format!("you may not {verb} {}", found.path));
        }
        Ok(())
    }

    /// Fails unless the caller may remove an entry and all that is in it.
    pub(super) fn require_remove_all(&self, found: &Found) -> Result<()> {
        self.require_remove(found, "delete")?;
        if !found.entry.is_folder || self.who.actor.is_admin {
            return Ok(());
        }
        for permission in self.db.own_permissions_below(found.entry.node)? {
            if !self.granted_rights(Some(permission))?.remove {
                return forbidden(format!("{} holds something that you may not delete", found.path));
            }
        }
        Ok(())
    }

    pub(super) fn require_share(&self, found: &Found) -> Result<()> {
        if !self.rights_to(found)?.share {
            return forbidden(format!("you may not change who can see {}", found.path));
        }
        Ok(())
    }
}
