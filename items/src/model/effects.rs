//! What a change does outside the database. A change may be undone and run again, so it only notes these effects, and
//! they are carried out once it is durable.

use chunkvault_wire::text::short_name;

use super::authority::Actor;
use crate::database::News;

/// What follows from a change once it is durable.
#[derive(Default)]
pub struct Effects {
    /// A user, a key or a Vault has changed, so whoever remembers who a caller was has to forget it.
    pub changed_accounts: bool,
    /// It has done more than add Files, so what a caller was told of an older File may no longer hold.
    pub is_alteration: bool,
    /// A vault has a new entry in its queue of removals.
    pub removed_files: bool,
    pub audit: Vec<AuditLine>,
}

impl Effects {
    /// Returns what every node has to forget.
    pub fn news(&self) -> News {
        News { accounts: self.changed_accounts, alterations: self.is_alteration }
    }
}

/// One line of the audit log.
pub struct AuditLine {
    /// What has happened, such as `user_added`.
    pub event: String,
    /// The id of what has changed.
    pub id: String,
    /// The name of what has changed. A user's name is their login.
    pub name: String,
    pub details: String,
}

impl AuditLine {
    /// Writes the line to the log, with who has made the change.
    pub fn log(&self, by: &Actor) {
        let Self { event, id, name, details } = self;
        let login = short_name(&by.login);
        // The field is left out unless it is true.
        let by_key = by.uses_api_key.then_some(true);
        tracing::info!(target: "audit", event, user = by.id, login, by_key, item = id, name, details);
    }
}
