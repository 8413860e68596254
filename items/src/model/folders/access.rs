//! Showing and changing who has access to an entry.
//!
//! Users cannot make or edit Permissions. They give a list of grants, and the server finds or makes the Permission that
//! says just that. It never changes one, so any number of entries can share it.

use std::collections::BTreeMap;

use chunkvault_base::credentials::sha256;
use chunkvault_wire::folders::requests::{GetAccess, SetAccess};
use chunkvault_wire::folders::{Access, Audience, Grant, Level};
use chunkvault_wire::text::{excerpt, short_name};

use super::paths::Found;
use crate::database::{Attachment, StoredEntry};
use crate::error::{Result, bad_request};
use crate::item::names::{ACCESS, IDENTITY, PERMISSION, USER};
use crate::item::{Item, Seq};
use crate::model::passwords::login_key;
use crate::model::session::Session;

const MAX_GRANTS: usize = 200;
/// What people call the group World.
const EVERYONE: &str = "everyone";
/// The flags of an Access row, each with the lowest level that has it.
const FLAGS: [(&str, Level); 4] = [
    ("can_get", Level::Read),
    ("can_update", Level::Write),
    ("can_delete", Level::Write),
    ("can_change_access", Level::Manage),
];

/// The level of each User or Identity.
type Levels = BTreeMap<Seq, Level>;

impl Session<'_> {
    /// Returns who has access to an entry.
    pub fn entry_access(&self, request: &GetAccess) -> Result<Access> {
        self.describe_access(&self.readable_at(&request.path)?)
    }

    /// Changes who has access to an entry, and to all below it that inherits.
    pub fn set_entry_access(&self, request: &SetAccess) -> Result<Access> {
        let found = self.readable_at(&request.path)?;
        self.require_share(&found)?;
        let permission = match (request.inherit, &request.grants, &request.permission) {
            (true, None, None) => self.db.current_entry(found.entry.folder)?.and_then(|folder| folder.permission),
            (false, Some(grants), None) => Some(self.permission_with(&self.levels_in(grants)?)?),
            (false, None, Some(id)) => Some(self.get(Some(PERMISSION), id)?.seq),
            _ => return bad_request("give exactly one of inherit, grants and permission"),
        };
        self.describe_access(&self.give_access(found, permission, request.inherit)?)
    }

    /// Gives an entry a Permission. The caller's right to that has been checked.
    pub(super) fn give_access(&self, found: Found, permission: Option<Seq>, inherits: bool) -> Result<Found> {
        let details =
            format!("permission_id={}, was {}", self.describe(permission)?, self.describe(found.entry.permission)?);
        self.audit_entry("access_changed", &found, details);
        self.db.note_new_entry()?;
        if found.entry.is_folder {
            self.db.set_filed_access(found.entry.node, permission)?;
        }
        self.db.set_entry_access(found.entry.node, permission, inherits)?;
        Ok(Found { entry: StoredEntry { permission, inherits, ..found.entry }, ..found })
    }

    /// Returns the Permission that gives everything to the caller, and nothing to anyone else.
    pub(super) fn private_permission(&self) -> Result<Seq> {
        if let Some(known) = self.own_permission.get() {
            return Ok(*known);
        }
        let permission = self.permission_with(&Levels::from([(self.who.actor.seq, Level::Manage)]))?;
        Ok(*self.own_permission.get_or_init(|| permission))
    }

    /// Returns who can see what has this Permission.
    pub(super) fn audience_of(&self, permission: Option<Seq>) -> Result<Audience> {
        let Some(permission) = permission else { return Ok(Audience::Everyone) };
        let readers: Vec<Seq> = self.levels_of(permission)?.into_keys().collect();
        if self.db.world()?.is_some_and(|world| readers.contains(&world)) {
            return Ok(Audience::Everyone);
        }
        Ok(if readers == [self.who.actor.seq] { Audience::You } else { Audience::Some })
    }

    fn describe_access(&self, found: &Found) -> Result<Access> {
        let permission = found.entry.permission;
        let levels = permission.map(|permission| self.levels_of(permission)).transpose()?;
        let mut grants = Vec::new();
        for (seq, level) in levels.unwrap_or_default() {
            let holder = self.load(seq)?;
            let is_group = holder.is(IDENTITY) && holder.flag("is_alias") != Some(true);
            // The id is given even so, or else a change of the other grants would drop this one.
            let name = match self.readable(seq)? {
                _ if self.db.world()? == Some(seq) => EVERYONE.into(),
                Some(holder) => short_name(&holder.text("login_name").unwrap_or_else(|| holder.keyed_name())),
                None => "(hidden)".into(),
            };
            grants.push(Grant { name, id: Some(holder.id), is_group, level });
        }
        Ok(Access {
            entry: self.describe_entry(found)?,
            inherits: found.entry.inherits,
            permission: self.db.id_of(permission)?,
            grants,
        })
    }

    /// Returns the highest level that a Permission gives each of its readers.
    fn levels_of(&self, permission: Seq) -> Result<Levels> {
        let mut levels = Levels::new();
        for row in self.rows(&self.load_bare(permission)?, ACCESS)? {
            let held = FLAGS.iter().filter(|(flag, _)| row.flag(flag) == Some(true));
            if let Some(holder) = row.related
                && row.flag("can_get") == Some(true)
                && let Some(level) = held.map(|(_, level)| *level).max()
            {
                levels.entry(holder).and_modify(|known| *known = level.max(*known)).or_insert(level);
            }
        }
        Ok(levels)
    }

    /// Reads a caller's grants. One who is not among them is added, so that no one locks themselves out by mistake.
    fn levels_in(&self, grants: &[Grant]) -> Result<Levels> {
        if grants.len() > MAX_GRANTS {
            return bad_request(format!("an entry has at most {MAX_GRANTS} grants; put the users into a group"));
        }
        let mut levels = Levels::new();
        for grant in grants {
            levels.insert(self.holder_of_grant(grant)?, grant.level);
        }
        if !self.who.actor.is_admin || levels.is_empty() {
            levels.entry(self.who.actor.seq).or_insert(Level::Manage);
        }
        Ok(levels)
    }

    fn holder_of_grant(&self, grant: &Grant) -> Result<Seq> {
        if let Some(id) = &grant.id {
            let seq = self.db.item_by_id(id)?.map(|item| item.seq);
            let holder = self.db.item_in_force(seq, USER)?.or(self.db.item_in_force(seq, IDENTITY)?);
            return holder.map_or_else(|| no_such_holder(id), |holder| Ok(holder.seq));
        }

        let name = grant.name.trim();
        let mut candidates = Vec::new();
        if name.eq_ignore_ascii_case(EVERYONE) {
            candidates.extend(self.db.world()?);
        }
        if !grant.is_group {
            candidates.extend(self.db.account(&login_key(name))?.map(|account| account.user));
        }
        for identity in self.db.items_named(IDENTITY, name)? {
            // A user goes by their login, and an alias may have someone else's as its name.
            if identity.flag("is_alias") != Some(true) {
                candidates.push(identity.seq);
            }
        }
        for candidate in candidates {
            if self.readable(candidate)?.is_some() {
                return Ok(candidate);
            }
        }
        no_such_holder(name)
    }

    /// Returns a Permission that gives exactly these levels.
    fn permission_with(&self, levels: &Levels) -> Result<Seq> {
        let digest: String =
            sha256(format!("{levels:?}").as_bytes())[..8].iter().map(|byte| format!("{byte:02X}")).collect();
        let name = format!("Folder access {digest}");
        for known in self.db.items_named(PERMISSION, &name)? {
            // An admin may have edited it.
            if self.has_exactly(&known, levels)? {
                return Ok(known.seq);
            }
        }

        let mut permission = self.new_item(PERMISSION);
        permission.props.insert("name".into(), name.into());
        self.insert(&mut permission, Attachment::NeverAttached)?;
        let mut details = Vec::new();
        for (holder, level) in levels {
            let mut row = self.new_item(ACCESS);
            row.source = Some(permission.seq);
            row.root = Some(permission.seq);
            row.related = Some(*holder);
            for (flag, lowest) in FLAGS {
                row.props.insert(flag.into(), if *level >= lowest { "1" } else { "0" }.into());
            }
            self.insert(&mut row, Attachment::NeverAttached)?;
            details.push(format!("{} for {}", level.word(), self.describe(Some(*holder))?));
        }
        self.audit_item("permission_added".into(), &permission, details.join(", "));
        Ok(permission.seq)
    }

    fn has_exactly(&self, permission: &Item, levels: &Levels) -> Result<bool> {
        let rows = self.rows(permission, ACCESS)?;
        let is_as_wanted = |row: &Item| match row.related.and_then(|holder| levels.get(&holder)) {
            Some(level) => FLAGS.iter().all(|(flag, lowest)| row.flag(flag) == Some(level >= lowest)),
            None => false,
        };
        Ok(rows.iter().all(is_as_wanted) && self.levels_of(permission.seq)? == *levels)
    }
}

fn no_such_holder<T>(name: &str) -> Result<T> {
    bad_request(format!("there is no user or group {}", excerpt(name)))
}
