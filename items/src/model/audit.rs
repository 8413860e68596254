//! The audit log's lines for changes to users, keys, Permissions, Vaults and rules. They are gathered during a change,
//! and written once it is durable.

use chunkvault_base::usage::QUOTA_PROPERTY;
use chunkvault_wire::text::short_name;

use super::draft::{Draft, Field};
use super::effects::AuditLine;
use super::files::number;
use super::session::Session;
use crate::error::Result;
use crate::item::names::{
    ACCESS, DECLARING_TYPES, IDENTITY, ITEM_TYPE, LOCATED, PERMISSION, RELATED, REPLICATION_RULE, SYSTEM_PROPERTIES,
    USER, VALUE_PERMISSION, VAULT,
};
use crate::item::{Item, Seq, text_of};

/// The types whose changes are logged, each with the word that its events start with.
const AUDITED: [(&str, &str); 7] = [
    (USER, "user"),
    (IDENTITY, "identity"),
    (PERMISSION, "permission"),
    (VALUE_PERMISSION, "permission"),
    (VAULT, "vault"),
    (REPLICATION_RULE, "rule"),
    (ITEM_TYPE, "type"),
];
/// The properties that give or take a right. Their values are logged.
const FLAGS: [&str; 6] = ["is_admin", "logon_enabled", "can_get", "can_update", "can_delete", "can_change_access"];
/// The properties that decide who can sign in as whom.
const SIGN_IN_PROPERTIES: [&str; 3] = ["password", "login_name", "service_user"];
const MAX_FIELDS_IN_A_LINE: usize = 20;
const MAX_FLAG_CHARACTERS: usize = 10;

/// What has been done to an item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Added,
    Changed,
    Deleted,
}

impl Verb {
    fn word(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Changed => "changed",
            Self::Deleted => "deleted",
        }
    }
}

/// What an edit replaces, where that says who has lost a name or a right.
#[derive(Default)]
pub struct Replaced {
    login: Option<String>,
    related: Option<Seq>,
}

impl Replaced {
    /// Takes note of an item before a draft is put on it.
    pub fn in_item(item: &Item) -> Self {
        let login = if item.is(USER) && item.is_stored() { Some(name_of(item)) } else { None };
        Self { login, related: item.related }
    }
}

impl Session<'_> {
    /// Keeps a line until the change is durable.
    pub(super) fn audit(&self, line: AuditLine) {
        self.effects.borrow_mut().audit.push(line);
    }

    /// Notes a change if it is of a kind that is logged. Call this after an addition or an edit, and before a deletion.
    pub(super) fn audit_change(&self, verb: Verb, item: &Item, draft: &Draft, replaced: &Replaced) -> Result<()> {
        // Of what the server does by itself at a start, only a new password for a user is news.
        let changes_a_user = item.is(USER) && verb == Verb::Changed;
        if self.who.actor.is_this_process() && !changes_a_user {
            return Ok(());
        }

        let Some(word) = event_word(item) else { return self.audit_row(verb, item, draft, replaced) };
        let details = self.describe_change(item, draft, replaced)?;
        self.audit_item(format!("{word}_{}", verb.word()), item, details.join(", "));
        Ok(())
    }

    /// Notes a change to a row of a logged type as a change of its source.
    fn audit_row(&self, verb: Verb, row: &Item, draft: &Draft, replaced: &Replaced) -> Result<()> {
        let Some(source) = row.source else { return Ok(()) };
        // Only admins change the rows of those types, and this spares everyone else's rows a look at their source.
        if !self.who.actor.is_admin || row.is(LOCATED) {
            return Ok(());
        }
        let Some(word) = event_word(&self.load_bare(source)?) else { return Ok(()) };

        let source = self.load(source)?;
        let mut details = vec![format!("{} row {} for {}", row.kind, verb.word(), self.describe(row.related)?)];
        details.extend(self.describe_change(row, draft, replaced)?);
        self.audit_item(format!("{word}_changed"), &source, details.join(", "));
        Ok(())
    }

    /// Notes that an item of any type has been given another Permission.
    pub(super) fn audit_access(&self, item: &Item, before: Option<Seq>) -> Result<()> {
        let details = format!("permission_id={}, was {}", self.describe(item.permission)?, self.describe(before)?);
        self.audit_item("access_changed".into(), item, details);
        Ok(())
    }

    /// Notes that the value of an xProperty has been given another guard.
    pub(super) fn audit_guard(&self, item: &Item, name: &str, before: Option<Seq>, after: Option<Seq>) -> Result<()> {
        let details = format!("{name} permission_id={}, was {}", self.describe(after)?, self.describe(before)?);
        self.audit_item("access_changed".into(), item, details);
        Ok(())
    }

    pub(super) fn audit_item(&self, event: String, item: &Item, details: String) {
        self.audit(AuditLine { event, id: item.id.clone(), name: name_of(item), details });
    }

    /// Returns the id and the name of a link's target.
    pub(super) fn describe(&self, target: Option<Seq>) -> Result<String> {
        let Some(seq) = target else { return Ok("none".into()) };
        if !self.db.exists(seq)? {
            return Ok("a deleted item".into());
        }
        let item = self.load(seq)?;
        Ok(format!("{} ({})", item.id, name_of(&item)))
    }

    /// Returns what a draft has set on an item, and then what that has replaced.
    fn describe_change(&self, item: &Item, draft: &Draft, replaced: &Replaced) -> Result<Vec<String>> {
        let mut details = Vec::new();
        for name in logged_fields(item, draft) {
            details.push(self.describe_field(item, name)?);
        }

        if let Some(login) = &replaced.login
            && *login != name_of(item)
        {
            details.push(format!("was {login}"));
        }
        if replaced.related.is_some() && replaced.related != item.related {
            details.push(format!("was for {}", self.describe(replaced.related)?));
        }
        Ok(details)
    }

    /// Returns a property's name, with its value if that is a flag, a quota or a link. Any other value may be secret.
    fn describe_field(&self, item: &Item, name: &str) -> Result<String> {
        let target = self.link_seq(item, name)?;
        if is_flag(name)
            && let Some(value) = item.props.get(name)
        {
            let text = text_of(value).unwrap_or_else(|| "null".into());
            let start: String = text.chars().take(MAX_FLAG_CHARACTERS).collect();
            return Ok(format!("{name}={start}"));
        }
        if item.is(USER)
            && name == QUOTA_PROPERTY
            && let Some(quota) = number(item, name)
        {
            return Ok(format!("{name}={quota}"));
        }
        if target.is_some() {
            return Ok(format!("{name}={}", self.describe(target)?));
        }
        Ok(name.into())
    }
}

/// Returns the names of the properties that go on a change's line.
fn logged_fields<'a>(item: &'a Item, draft: &'a Draft) -> Vec<&'a str> {
    let mut names = Vec::new();
    for (name, field) in &draft.fields {
        let name = name.as_str();
        if !matches!(field, Field::Rows(_)) && !SYSTEM_PROPERTIES.contains(&name) && name != RELATED {
            names.push(name);
        }
    }

    // An Access row is shown whole, since it gives all of its rights to whoever it names.
    if item.is(ACCESS) {
        names.retain(|name| !is_flag(name));
        let stored_names = item.props.keys().map(String::as_str);
        names.extend(stored_names.filter(|name| is_flag(name)));
    }

    // What matters most comes first, so that no number of other properties can push it off the line.
    names.sort_by_key(|name| !is_flag(name) && !SIGN_IN_PROPERTIES.contains(name));
    names.truncate(MAX_FIELDS_IN_A_LINE);
    names
}

fn is_flag(name: &str) -> bool {
    FLAGS.contains(&name)
}

/// Returns an item's name for the log. A user's is their login.
fn name_of(item: &Item) -> String {
    if item.is(USER)
        && let Some(login) = item.text("login_name")
    {
        return short_name(&login);
    }
    short_name(&item.keyed_name())
}

/// Returns the word that an item's events start with, or none if changes to its type are not logged.
fn event_word(item: &Item) -> Option<&'static str> {
    let (kind, word) = AUDITED.into_iter().find(|(kind, _)| item.is(kind))?;
    let is_ordinary_row = DECLARING_TYPES.contains(&kind) && !item.is_declaring();
    if is_ordinary_row { None } else { Some(word) }
}
