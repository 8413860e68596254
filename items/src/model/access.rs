//! What a caller may change. What they may read is in the database's `visibility`.

use chunkvault_base::VaultId;

use super::session::Session;
use crate::database::AccessFlag;
use crate::error::{ItemError, Result, conflict, forbidden};
use crate::item::names::{ADMIN_TYPES, ENTRY, FILE, LOCATED, LOCKED_BY, built_in_type};
use crate::item::{Item, Seq};

/// Something that a caller wants to do to an item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Update,
    Delete,
}

impl Right {
    fn flag(self) -> AccessFlag {
        match self {
            Self::Update => AccessFlag::Update,
            Self::Delete => AccessFlag::Delete,
        }
    }

    fn verb(self) -> &'static str {
        match self {
            Self::Update => "change",
            Self::Delete => "delete",
        }
    }
}

/// Fails for the type of files and folders. They can be read as any item, but their paths and what they inherit stay
/// true only if they are changed by the calls about folders.
pub fn refuse_entry(kind: &str) -> Result<()> {
    if kind == ENTRY {
        return forbidden(format!("a {ENTRY} is changed only by the calls under /Server/Folders"));
    }
    Ok(())
}

impl Session<'_> {
    /// Fails where an edit of the item would, for want of the right.
    pub fn require_may_edit(&self, item: &Item) -> Result<()> {
        self.require(Right::Update, item)
    }

    /// Fails unless the caller has the right, the item is no old generation or a row of an old or a released one, and
    /// no one else has locked it.
    pub(super) fn require(&self, right: Right, item: &Item) -> Result<()> {
        match self.require_even_if_released(right, item)? {
            Some(root) => self.require_open_rows(&root),
            None => Ok(()),
        }
    }

    /// Does the same, but lets a row of a released generation pass. That is for a change of its access alone.
    /// Returns the root by whose rules a row goes. A Located row goes by its vault instead.
    pub(super) fn require_even_if_released(&self, right: Right, item: &Item) -> Result<Option<Item>> {
        if item.is(LOCATED) {
            self.require_own_vault(item.related, &self.who.actor.vaults)?;
            return Ok(None);
        }
        refuse_entry(&item.kind)?;
        let root = self.root_of(item)?;
        self.require_right(right, item, root.as_ref())?;
        // A row has no generation or lock of its own, and goes by those of its root.
        let top = root.as_ref().unwrap_or(item);
        self.require_current(top)?;
        self.require_no_other_lock(top.seq)?;
        Ok(root)
    }

    /// Returns the item at the top of a row's sources, without its properties.
    pub(super) fn root_of(&self, item: &Item) -> Result<Option<Item>> {
        item.root.map(|root| self.load_bare(root)).transpose()
    }

    /// Fails for an old generation, and names the current one.
    fn require_current(&self, item: &Item) -> Result<()> {
        if item.is_old {
            let current = self.current_generation(item.clone())?.id;
            return conflict(format!(
                "this is an old generation, which never changes; the current {} is {current}",
                item.kind
            ));
        }
        Ok(())
    }

    fn require_no_other_lock(&self, item: Seq) -> Result<()> {
        if let Some(lock) = self.db.stored_link(item, LOCKED_BY)?
            && lock.target != self.who.actor.seq
        {
            let locked = self.load_bare(item)?;
            return conflict(format!("this {} is locked by another user", locked.kind));
        }
        Ok(())
    }

    /// Fails with [`ItemError::Forbidden`] unless the caller has the right. Locks play no part in this.
    fn require_right(&self, right: Right, item: &Item, root: Option<&Item>) -> Result<()> {
        let changes_a_file = match root {
            Some(root) => root.is(FILE),
            None => item.is(FILE) && right == Right::Update,
        };
        if changes_a_file {
            return forbidden("a File can be read and deleted, never changed; upload a new one");
        }
        if self.who.actor.is_admin {
            return Ok(());
        }

        let verb = right.verb();
        if let Some(kind) = self.admin_type_around(item, root)? {
            return forbidden(format!("only admins {verb} {kind} items and their relationships"));
        }
        let is_allowed = match root {
            Some(root) => self.has_right_to_row(right, item, root)?,
            None => self.has_right(right, item)?,
        };
        if !is_allowed {
            return forbidden(format!("you may not {verb} this {}", item.kind));
        }
        Ok(())
    }

    /// Returns the type that only admins change, if the item, its source or its root has one.
    fn admin_type_around(&self, item: &Item, root: Option<&Item>) -> Result<Option<&'static str>> {
        let top = root.unwrap_or(item);
        if top.is_declaring() {
            return Ok(built_in_type(&top.kind));
        }
        let row_above = match item.source {
            Some(source) if source != top.seq => Some(self.load_bare(source)?),
            _ => None,
        };
        let source = row_above.as_ref().unwrap_or(top);
        Ok(ADMIN_TYPES.into_iter().find(|kind| item.is(kind) || source.is(kind) || top.is(kind)))
    }

    /// A row is part of each source above it, so any change to it is an update of those.
    fn has_right_to_row(&self, right: Right, row: &Item, root: &Item) -> Result<bool> {
        if !self.has_right(Right::Update, root)? {
            return Ok(false);
        }
        let has_rows_above = row.source.is_some_and(|source| source != root.seq);
        if has_rows_above && !self.db.rows_above_permit(row.seq, AccessFlag::Update)? {
            return Ok(false);
        }
        Ok(row.permission.is_none() || self.has_right(right, row)?)
    }

    /// Whether the item's own Permission gives the caller the right. With none, only its creator has rights.
    fn has_right(&self, right: Right, item: &Item) -> Result<bool> {
        match item.permission {
            Some(permission) => self.db.is_granted(permission, right.flag()),
            None => Ok(self.is_creator_of(item)),
        }
    }

    pub(super) fn is_creator_of(&self, item: &Item) -> bool {
        item.created_by == Some(self.who.actor.seq)
    }

    /// Fails unless the caller may give the stored item another Permission, or none.
    pub(super) fn require_change_of_access(&self, item: Seq) -> Result<()> {
        let mut next = Some(item);
        while let Some(seq) = next {
            let item = self.load_bare(seq)?;
            if self.who.actor.is_admin || self.is_creator_of(&item) {
                return Ok(());
            }
            if let Some(permission) = item.permission {
                if self.db.is_granted(permission, AccessFlag::ChangeAccess)? {
                    return Ok(());
                }
                break;
            }
            // A row with no Permission follows its source.
            next = item.source;
        }
        forbidden("changing permission_id needs can_change_access, or to be the item's creator or an admin")
    }

    /// Whether a link that the caller makes to a File passes the File on to the readers of the linking item.
    /// It does unless the File is restricted and the caller is a mere reader of it.
    pub(super) fn may_pass_on(&self, file: &Item) -> Result<bool> {
        if self.who.actor.is_admin || self.is_creator_of(file) {
            return Ok(true);
        }
        if file.permission.is_some() {
            return self.has_right(Right::Update, file);
        }
        if self.db.is_public_file(file.seq)? {
            return Ok(true);
        }

        // Whoever may change an item that holds the File is more than a reader of it.
        for holder in self.db.holders_of(file.seq)? {
            let holder = self.load_bare(holder)?;
            match self.require_right(Right::Update, &holder, self.root_of(&holder)?.as_ref()) {
                Ok(()) => return Ok(true),
                Err(ItemError::Forbidden(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    /// Fails unless the Vault that a Located row points to is among `own`.
    pub(super) fn require_own_vault(&self, vault: Option<Seq>, own: &[VaultId]) -> Result<()> {
        let vault = self.db.id_of(vault)?.and_then(|id| id.parse().ok());
        if !vault.is_some_and(|vault| own.contains(&vault)) {
            return forbidden("only a vault adds, changes or deletes its own Located rows");
        }
        Ok(())
    }
}
