//! Entries as a caller is shown them.

use std::collections::HashMap;

use chunkvault_wire::folders::{Audience, Entry, Rights};
use chunkvault_wire::text::short_name;

use super::paths::Found;
use crate::error::Result;
use crate::item::Seq;
use crate::model::session::Session;

/// The memory of a described entry and of its JSON, apart from its path.
const ENTRY_BYTES: usize = 1200;
/// The memory for each byte of a path. In JSON, a control character takes six.
const BYTES_FOR_A_PATH_BYTE: usize = 8;

/// Describes the entries of one reply. Most share their owners and Permissions, so it looks each of those up once.
pub struct Describer<'a> {
    session: &'a Session<'a>,
    logins: HashMap<Seq, Option<String>>,
    permissions: HashMap<Option<Seq>, Granted>,
}

/// What a Permission means to the caller.
#[derive(Clone, Copy)]
struct Granted {
    rights: Rights,
    audience: Audience,
}

impl<'a> Describer<'a> {
    pub fn new(session: &'a Session<'a>) -> Self {
        Self { session, logins: HashMap::new(), permissions: HashMap::new() }
    }

    pub fn describe(&mut self, found: &Found) -> Result<Entry> {
        self.session.reserve(ENTRY_BYTES + BYTES_FOR_A_PATH_BYTE * found.path.as_str().len())?;
        let entry = &found.entry;
        let granted = self.granted(entry.permission)?;
        Ok(Entry {
            id: entry.id.clone(),
            path: found.path.clone(),
            content: entry.content(),
            attributes: entry.attributes.clone(),
            changed_on: entry.since,
            changed_by: self.login(entry.changed_by)?,
            owner: self.login(entry.created_by)?,
            audience: granted.audience,
            may: self.session.with_owners_rights(found, granted.rights),
        })
    }

    /// Returns a user's login, unless they have been deleted or are hidden from the caller.
    pub fn login(&mut self, user: Option<Seq>) -> Result<Option<String>> {
        let Some(user) = user else { return Ok(None) };
        if let Some(known) = self.logins.get(&user) {
            return Ok(known.clone());
        }
        let login = self.session.readable(user)?.and_then(|user| user.text("login_name"));
        let login = login.as_deref().map(short_name);
        self.logins.insert(user, login.clone());
        Ok(login)
    }

    fn granted(&mut self, permission: Option<Seq>) -> Result<Granted> {
        if let Some(known) = self.permissions.get(&permission) {
            return Ok(*known);
        }
        let rights = self.session.granted_rights(permission)?;
        let granted = Granted { rights, audience: self.session.audience_of(permission)? };
        self.permissions.insert(permission, granted);
        Ok(granted)
    }
}

impl Session<'_> {
    /// Describes the one entry of a reply.
    pub(super) fn describe_entry(&self, found: &Found) -> Result<Entry> {
        Describer::new(self).describe(found)
    }
}
