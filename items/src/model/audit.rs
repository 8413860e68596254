//! The audit log's lines for changes to users, keys, Permissions, Vaults and rules. They are gathered during a change,
//! and written once it is durable.

use chunkvault_wire::text::short_name;

use super::access::Actor;
use super::draft::{Draft, Field};
use super::session::Session;
use crate::error::Result;
use crate::model::{Item, LOCATED, PERMISSION, SYSTEM_PROPERTIES, Seq, USER, VAULT, text_of};

/// The types whose changes are logged, each with the word that its events start with.
const AUDITED: [(&str, &str); 4] =
    [(USER, "user"), (PERMISSION, "permission"), (VAULT, "vault"), ("ReplicationRule", "rule")];
const MAX_FIELDS_IN_A_LINE: usize = 20;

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
    pub fn in_item(item: &Item) -> Self {
        Self { login: (item.is(USER) && item.seq != 0).then(|| name_of(item)), related: item.related }
    }
}

pub struct AuditLine {
    pub event: String,
    /// The id and the name of what has changed. A user's name is their login.
    pub id: String,
    pub name: String,
    pub details: String,
}

impl AuditLine {
    pub fn log(&self, by: &Actor) {
        let Self { event, id, name, details } = self;
        let by_key = by.uses_api_key.then_some(true);
        tracing::info!(target: "audit", event, user = by.id, login = short_name(&by.login), by_key, item = id, name, details);
    }
}

fn name_of(item: &Item) -> String {
    let login = item.text("login_name").filter(|_| item.is(USER));
    short_name(&login.unwrap_or_else(|| item.keyed_name()))
}

fn audited_as(item: &Item) -> Option<&'static str> {
    AUDITED.iter().find(|(kind, _)| item.is(kind)).map(|(_, word)| *word)
}

impl Session<'_> {
    pub fn audit(&self, line: AuditLine) {
        self.effects.borrow_mut().audit.push(line);
    }

    /// Notes a change if it is of a kind that is logged. Call this after an addition or an edit, and before a deletion.
    pub fn audit_change(&self, verb: Verb, item: &Item, draft: &Draft, replaced: &Replaced) -> Result<()> {
        // Of what the server does by itself at a start, only a new password for a user is news.
        if self.who.actor.seq == 0 && !(item.is(USER) && verb == Verb::Changed) {
            return Ok(());
        }
        let (event, subject, row) = match (audited_as(item), item.source) {
            (Some(word), _) => (format!("{word}_{}", verb.word()), None, None),
            // Only admins change the rows of those types, and this spares everyone else's rows a look at their source.
            (None, Some(source)) if self.who.actor.is_admin && !item.is(LOCATED) => {
                let Some(word) = audited_as(&self.load_bare(source)?) else { return Ok(()) };
                (format!("{word}_changed"), Some(self.load(source)?), Some(self.describe_row(verb, item)?))
            }
            _ => return Ok(()),
        };
        let mut details: Vec<_> = row.into_iter().chain(self.describe_fields(item, draft)?).collect();
        if let Some(login) = replaced.login.as_ref().filter(|login| **login != name_of(item)) {
            details.push(format!("was {login}"));
        }
        if replaced.related.is_some() && replaced.related != item.related {
            details.push(format!("was for {}", self.describe(replaced.related)?));
        }
        let subject = subject.as_ref().unwrap_or(item);
        self.audit(AuditLine { event, id: subject.id.clone(), name: name_of(subject), details: details.join(", ") });
        Ok(())
    }

    /// For an item of any type that has been given another Permission.
    pub fn audit_access(&self, item: &Item, before: Option<Seq>) -> Result<()> {
        let details = format!("permission_id={}, was {}", self.describe(item.permission)?, self.describe(before)?);
        self.audit(AuditLine { event: "access_changed".into(), id: item.id.clone(), name: name_of(item), details });
        Ok(())
    }

    fn describe_row(&self, verb: Verb, row: &Item) -> Result<String> {
        Ok(format!("{} row {} for {}", row.kind, verb.word(), self.describe(row.related)?))
    }

    /// An item's id and name.
    pub fn describe(&self, item: Option<Seq>) -> Result<String> {
        let Some(seq) = item else { return Ok("none".into()) };
        if self.id_of(item)?.is_none() {
            return Ok("a deleted item".into());
        }
        let item = self.load(seq)?;
        Ok(format!("{} ({})", item.id, name_of(&item)))
    }

    /// The names of what the draft sets. Of the values, only flags and links are shown, since any other may be secret.
    fn describe_fields(&self, item: &Item, draft: &Draft) -> Result<Vec<String>> {
        let is_shown = |(name, field): &&(String, Field)| {
            !matches!(field, Field::Rows(_)) && !SYSTEM_PROPERTIES.contains(&name.as_str()) && name != "related_id"
        };
        // The flags come first, so that no number of other properties can push them off the line.
        let mut fields: Vec<_> = draft.fields.iter().filter(is_shown).map(|(name, _)| name).collect();
        // An Access row is shown whole, since it gives all of its rights to whoever it names now.
        if item.is("Access") {
            fields.retain(|name| !is_flag(name));
            fields.extend(item.props.keys().filter(|name| is_flag(name)));
        }
        fields
            .sort_by_key(|name| !is_flag(name) && !["password", "login_name", "service_user"].contains(&name.as_str()));
        let describe = |name: &String| match (item.props.get(name), self.link_seq(item, name)?) {
            (Some(value), _) if is_flag(name) => {
                let text = text_of(value).unwrap_or_else(|| "null".into());
                Ok(format!("{name}={}", text.chars().take(10).collect::<String>()))
            }
            (_, target @ Some(_)) => Ok(format!("{name}={}", self.describe(target)?)),
            _ => Ok(name.clone()),
        };
        fields.into_iter().take(MAX_FIELDS_IN_A_LINE).map(describe).collect()
    }
}

fn is_flag(name: &str) -> bool {
    ["is_admin", "logon_enabled", "can_get", "can_update", "can_delete", "can_change_access"].contains(&name)
}
