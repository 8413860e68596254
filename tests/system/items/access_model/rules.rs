//! The access rules, written once and plainly. Nothing here knows the server.

use std::collections::{BTreeMap, BTreeSet};

pub type User = usize;
pub type Id = String;

pub const ADMIN: User = 0;
/// Someone whom no Permission names, other than as part of World.
const STRANGER: User = usize::MAX;
/// What an Access row can name besides one user.
pub const GROUP: User = 100;
pub const WORLD: User = 101;
pub const FLAGS: [&str; 4] = ["can_get", "can_update", "can_delete", "can_change_access"];

#[derive(Debug, Clone, Default)]
pub struct Item {
    pub kind: &'static str,
    pub creator: User,
    pub permission: Option<Id>,
    pub source: Option<Id>,
    pub link: Option<Link>,
    /// For a File: it is private, or has been attached.
    pub is_closed: bool,
    /// The id that it had before it was copied to any new generation.
    pub first_id: Id,
    pub generation: usize,
    /// For a note: what guards its `xp-secret`.
    pub guard: Option<Id>,
}

/// A row's `related_id`, or a note's binary attribute.
#[derive(Debug, Clone)]
pub struct Link {
    pub file: Id,
    pub grants: bool,
}

#[derive(Default)]
pub struct Model {
    pub items: BTreeMap<Id, Item>,
    /// Each Permission, user and flag that is set.
    pub flags: BTreeSet<(Id, User, &'static str)>,
    /// Who is in the group.
    pub members: BTreeSet<User>,
    pub unattached_files_are_private: bool,
    /// Whether the types are declared. Then notes have versions on request, and an xProperty.
    pub is_declared: bool,
}

impl Model {
    fn grants(&self, permission: &Id, user: User, flag: &'static str) -> bool {
        let gives = |named: User| self.flags.contains(&(permission.clone(), named, flag));
        gives(user) || gives(WORLD) || self.members.contains(&user) && gives(GROUP)
    }

    fn has_flag(&self, user: User, item: &Item, flag: &'static str) -> Option<bool> {
        Some(self.grants(item.permission.as_ref()?, user, flag))
    }

    /// What a note gets if this user leaves it without a Permission.
    pub fn permission_of_main_group(&mut self, creator: User) -> Option<Id> {
        let permission = self.unattached_files_are_private.then(|| format!("private to {creator}"))?;
        self.flags.extend(FLAGS.map(|flag| (permission.clone(), creator, flag)));
        Some(permission)
    }

    /// All generations of a note, oldest first. Any other item is alone.
    pub fn history(&self, id: &str) -> Vec<Id> {
        let item = &self.items[id];
        if item.kind != "ARIS_Object" {
            return vec![id.into()];
        }
        let mut history: Vec<_> = self.items.iter().filter(|(_, other)| other.first_id == item.first_id).collect();
        history.sort_by_key(|(_, other)| other.generation);
        history.into_iter().map(|(id, _)| id.clone()).collect()
    }

    /// Gives an item a Permission, and so too its other generations or copies.
    pub fn set_permission(&mut self, id: &str, permission: Option<Id>) {
        let item = self.items[id].clone();
        let file = |row: &Item| row.link.as_ref().map(|link| link.file.clone());
        let sharers = self.items.iter_mut().filter(|(_, other)| other.first_id == item.first_id);
        for (_, other) in sharers.filter(|_| permission != item.permission) {
            let guards_another_file = other.permission.is_some() && other.link.is_some() && file(other) != file(&item);
            if other.kind == "ARIS_Object" || !guards_another_file {
                other.permission = permission.clone();
            }
        }
    }

    /// Whether it is an old generation, or a row of one.
    pub fn is_old(&self, id: &str) -> bool {
        match &self.items[id].source {
            Some(source) => self.is_old(source),
            None => self.history(id).last().unwrap() != id,
        }
    }

    pub fn rows_of(&self, id: &str) -> Vec<Id> {
        self.items.iter().filter(|(_, row)| row.source.as_deref() == Some(id)).map(|(id, _)| id.clone()).collect()
    }

    /// For the value of a note's xProperty.
    pub fn guard_allows(&self, user: User, id: &str, flag: &'static str) -> bool {
        user == ADMIN || self.items[id].guard.as_ref().is_none_or(|guard| self.grants(guard, user, flag))
    }

    pub fn may_change_guard(&self, user: User, id: &str) -> bool {
        match self.items[id].guard {
            Some(_) => self.guard_allows(user, id, "can_change_access"),
            None => self.may_change_access(user, id),
        }
    }

    /// The items whose links pass the File on.
    fn holders(&self, file: &str) -> Vec<&Id> {
        let holds = |item: &Item| item.link.as_ref().is_some_and(|link| link.file == file && link.grants);
        self.items.iter().filter(|(_, item)| holds(item)).map(|(id, _)| id).collect()
    }

    pub fn may_read(&self, user: User, id: &str) -> bool {
        let item = &self.items[id];
        if user == ADMIN {
            return true;
        }
        if self.has_flag(user, item, "can_get") == Some(false) {
            return false;
        }
        if item.kind != "File" {
            return item.source.as_ref().is_none_or(|source| self.may_read(user, source));
        }
        if item.creator == user {
            return true;
        }
        match item.is_closed {
            true => self.holders(id).iter().any(|holder| self.may_read(user, holder)),
            false => item.permission.is_some() || !self.unattached_files_are_private,
        }
    }

    /// For `can_update` and `can_delete`.
    pub fn may(&self, user: User, id: &str, flag: &'static str) -> bool {
        let item = &self.items[id];
        let own_word = self.has_flag(user, item, flag);
        match &item.source {
            _ if user == ADMIN => true,
            None => own_word.unwrap_or(item.creator == user),
            Some(source) => own_word != Some(false) && self.may(user, source, "can_update"),
        }
    }

    pub fn may_edit(&self, user: User, id: &str) -> bool {
        self.may_read(user, id) && self.may(user, id, "can_update") && !self.is_old(id)
    }

    pub fn may_change_access(&self, user: User, id: &str) -> bool {
        let item = &self.items[id];
        let follows_source = || item.source.as_ref().is_some_and(|source| self.may_change_access(user, source));
        user == ADMIN
            || item.creator == user
            || self.has_flag(user, item, "can_change_access").unwrap_or_else(follows_source)
    }

    pub fn may_delete(&self, user: User, id: &str) -> bool {
        let is_row_of_old_generation = self.items[id].source.is_some() && self.is_old(id);
        let is_kept_by_a_generation = self.is_declared && !self.holders(id).is_empty();
        if is_row_of_old_generation || is_kept_by_a_generation {
            return false;
        }
        // A row that holds a File goes with it.
        let needed = |holder: &str| if self.items[holder].source.is_some() { "can_delete" } else { "can_update" };
        self.may_read(user, id)
            && self.may(user, id, "can_delete")
            && self.holders(id).iter().all(|holder| self.may(user, holder, needed(holder)))
    }

    pub fn is_mere_reader_of_restricted(&self, user: User, file: &str) -> bool {
        let item = &self.items[file];
        let may_change_a_holder = || self.holders(file).iter().any(|holder| self.may(user, holder, "can_update"));
        let is_more = user == ADMIN
            || item.creator == user
            || self.has_flag(user, item, "can_update").unwrap_or_else(may_change_a_holder);
        !is_more && (item.permission.is_some() || !self.may_read(STRANGER, file))
    }

    pub fn link(&mut self, user: User, id: &str, file: &str) {
        if self.items[id].link.as_ref().is_some_and(|link| link.file == file) {
            return;
        }
        let grants = !self.is_mere_reader_of_restricted(user, file);
        self.items.get_mut(file).unwrap().is_closed |= grants;
        self.items.get_mut(id).unwrap().link = Some(Link { file: file.into(), grants });
    }

    /// Removes one generation, or an item that has no others.
    pub fn purge(&mut self, id: &str) {
        self.items.remove(id);
        let mut rows = Vec::new();
        for (other, item) in &mut self.items {
            let had_link = item.link.take_if(|link| link.file == id).is_some();
            if item.source.as_deref() == Some(id) || item.source.is_some() && had_link {
                rows.push(other.clone());
            }
        }
        for row in rows {
            self.purge(&row);
        }
    }
}
