//! Replication rules, as the item server has them.
//!
//! A rule with a limit that the vault cannot keep to is not applied at all, since it would copy files that its author
//! meant to hold back.

use std::fmt;
use std::str::FromStr;

use chunkvault_base::VaultId;
use chunkvault_wire::text::{excerpt, minute_of_day};
use serde_json::Value;

use super::entities::{linked_id, number, rows};

const MINUTES_IN_A_DAY: u32 = 24 * 60;
const MAX_EXTENSION_CHARS: usize = 32;
/// A property whose name holds one of these narrows a rule in a way that the vault does not know.
const UNKNOWN_LIMITS: [&str; 5] = ["identity", "filter", "method", "file_type", "filetype"];

/// An active rule, which says what one vault copies or moves to others, and when.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rule {
    pub source: VaultId,
    /// Whether it copies on a read, to the reader's vault. Otherwise it copies after each commit, to `targets`.
    pub on_demand: bool,
    /// Whether the source gives up its own copy afterwards.
    pub moves: bool,
    pub targets: Vec<VaultId>,
    /// In lower case, with no first dot, and sorted. None at all stands for every file.
    pub extensions: Vec<String>,
    pub window: Option<Window>,
}

/// An active rule that is not applied.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SkippedRule {
    pub source: VaultId,
    pub reason: String,
}

/// An active rule's id, and what the vault makes of the rule.
pub type ListedRule = (String, Result<Rule, SkippedRule>);

impl Rule {
    /// The path that lists the rules. Every property is asked for, so that no limit goes unseen.
    pub const QUERY: &str = "/odata/ReplicationRule?$select=*&$expand=ReplicationRuleTargetVault($select=related_id),\
                             ReplicationRuleFileType($expand=related_id)";

    /// Reads one entity of the answer to [`Self::QUERY`]. It gives none for a rule that is switched off.
    pub fn from_entity(entity: &Value) -> Option<ListedRule> {
        let is_active = number(&entity["is_active"]) == Some(1) || entity["is_active"] == true;
        if !is_active {
            return None;
        }
        let source = linked_id(entity, "source_id")?;
        let id = text_of(entity, "id").unwrap_or_default();
        let rule = Self::read(entity, source).map_err(|reason| SkippedRule { source, reason });
        Some((id, rule))
    }

    /// Fails with the reason why the rule is skipped.
    fn read(entity: &Value, source: VaultId) -> Result<Self, String> {
        let on_demand = has_value(entity, "initiator_type", "onDemand");
        if !on_demand && !has_value(entity, "initiator_type", "onChange") {
            return Err("its initiator_type is neither onChange nor onDemand".into());
        }
        refuse_unknown_limits(entity)?;
        Ok(Self {
            source,
            on_demand,
            moves: has_value(entity, "replication_type", "Move"),
            targets: targets_of(entity)?,
            extensions: extensions_of(entity)?,
            window: window_of(entity)?,
        })
    }

    /// Tells whether the rule copies to this vault. An on-demand rule with no target rows serves every vault.
    pub fn leads_to(&self, target: VaultId) -> bool {
        let serves_every_vault = self.on_demand && self.targets.is_empty();
        target != self.source && (serves_every_vault || self.targets.contains(&target))
    }

    /// Tells whether the rule is for a file of this name.
    pub fn covers(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        let ends_in = |extension: &String| name.strip_suffix(extension).is_some_and(|stem| stem.ends_with('.'));
        self.extensions.is_empty() || self.extensions.iter().any(ends_in)
    }

    /// Tells whether the rule's copies may start at this time, in seconds since 1970.
    pub fn is_open_at(&self, unix: u64) -> bool {
        self.window.is_none_or(|window| window.contains(unix))
    }
}

/// The part of each day, in UTC, in which a rule's copies start. It may run past midnight.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    from_minute: u32,
    until_minute: u32,
}

impl Window {
    fn contains(self, unix: u64) -> bool {
        let minute = (unix / 60 % u64::from(MINUTES_IN_A_DAY)) as u32;
        self.minutes_since_opening(minute) < self.minutes_since_opening(self.until_minute)
    }

    fn minutes_since_opening(self, minute: u32) -> u32 {
        (minute + MINUTES_IN_A_DAY - self.from_minute) % MINUTES_IN_A_DAY
    }
}

impl FromStr for Window {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // 24:00 is the same as 00:00.
        let minute = |time| minute_of_day(time).map(|minute| minute % MINUTES_IN_A_DAY);
        if let Some((from, until)) = text.split_once(['-', '–'])
            && let Some(from_minute) = minute(from)
            && let Some(until_minute) = minute(until)
            && from_minute != until_minute
        {
            return Ok(Self { from_minute, until_minute });
        }
        Err("expected two different times of day in UTC, such as 22:00-06:00".into())
    }
}

impl fmt::Display for Window {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { from_minute: from, until_minute: until } = self;
        write!(out, "{:02}:{:02}-{:02}:{:02}", from / 60, from % 60, until / 60, until % 60)
    }
}

/// Reads the ending of a file name as someone has typed it. `PDF`, `.pdf` and `*.pdf` all give `pdf`.
pub fn extension(text: &str) -> Result<String, String> {
    let bare = text.trim().trim_start_matches('*').trim_start_matches('.').to_lowercase();
    let has_usable_length = (1..=MAX_EXTENSION_CHARS).contains(&bare.chars().count());
    let is_plain = bare.chars().all(|character| character.is_alphanumeric() || "._-+~#$".contains(character));
    if !has_usable_length || !is_plain {
        return Err("expected the ending of a file name, such as pdf".into());
    }
    Ok(bare)
}

/// Returns a property's text, unless it is absent or blank.
fn text_of(entity: &Value, name: &str) -> Option<String> {
    let text = match &entity[name] {
        Value::Null => return None,
        Value::String(text) => text.trim().to_string(),
        other => other.to_string(),
    };
    if text.is_empty() { None } else { Some(text) }
}

fn has_value(entity: &Value, name: &str, value: &str) -> bool {
    text_of(entity, name).is_some_and(|text| text.eq_ignore_ascii_case(value))
}

/// Tells whether a property holds text or a link, even one to an item that the vault may not see.
fn is_set(entity: &Value, name: &str) -> bool {
    text_of(entity, name).is_some()
        || linked_id::<VaultId>(entity, name).is_some()
        || text_of(entity, &format!("{name}@aras.id")).is_some()
        || entity[format!("{name}@aras.restricted")] == true
}

fn refuse_unknown_limits(entity: &Value) -> Result<(), String> {
    let Some(members) = entity.as_object() else { return Ok(()) };
    for key in members.keys() {
        let name = key.split('@').next().unwrap_or_default();
        let is_relationship = name.starts_with(char::is_uppercase);
        if !is_relationship && is_set(entity, name) {
            refuse_if_limit(entity, name)?;
        }
    }
    Ok(())
}

fn refuse_if_limit(entity: &Value, name: &str) -> Result<(), String> {
    if name == "mode" || name.ends_with("_mode") {
        if has_value(entity, name, "Immediate") {
            return Ok(());
        }
        let mode = excerpt(&text_of(entity, name).unwrap_or_default());
        return Err(format!("its {name} is {mode}, and only Immediate is supported"));
    }

    // The identity World holds everybody, and so limits nothing.
    let is_world = has_value(entity, name, "World") || has_value(entity, &format!("{name}@aras.keyed_name"), "World");
    if name.contains("identity") && is_world {
        return Ok(());
    }
    if UNKNOWN_LIMITS.iter().any(|limit| name.contains(limit)) {
        return Err(format!("it is limited by {name}, which is not supported"));
    }
    Ok(())
}

fn targets_of(entity: &Value) -> Result<Vec<VaultId>, String> {
    let target_rows = rows(entity, "ReplicationRuleTargetVault");
    let targets: Vec<_> = target_rows.iter().filter_map(|row| linked_id(row, "related_id")).collect();
    // With no targets, an on-demand rule would serve every vault.
    if targets.is_empty() && !target_rows.is_empty() {
        return Err("none of its target rows names a vault".into());
    }
    Ok(targets)
}

fn extensions_of(entity: &Value) -> Result<Vec<String>, String> {
    let mut extensions = Vec::new();
    for row in rows(entity, "ReplicationRuleFileType") {
        let listed = text_of(row, "extension").or_else(|| text_of(&row["related_id"], "extension"));
        let listed = listed.ok_or("one of its file types has no extension")?;
        for text in listed.split([',', ';']) {
            let extension = extension(text).map_err(|why| format!("its file type {}: {why}", excerpt(text)))?;
            extensions.push(extension);
        }
    }
    extensions.sort();
    extensions.dedup();
    Ok(extensions)
}

fn window_of(entity: &Value) -> Result<Option<Window>, String> {
    let Some(text) = text_of(entity, "time_window") else { return Ok(None) };
    text.parse().map(Some).map_err(|why| format!("its time_window: {why}"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn rule_with(more: Value) -> Result<Rule, String> {
        let mut entity = json!({ "source_id@aras.id": VaultId(1), "initiator_type": "onChange", "is_active": "1" });
        entity.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        Rule::from_entity(&entity).unwrap().1.map_err(|skipped| skipped.reason)
    }

    #[test]
    fn a_rule_with_a_limit_that_cannot_be_kept_is_skipped_by_name() {
        for (limit, named) in [
            (json!({ "identity_id@aras.id": VaultId(2), "identity_id@aras.keyed_name": "Engineers" }), "identity_id"),
            (json!({ "identity_id": null, "identity_id@aras.restricted": true }), "identity_id"),
            (json!({ "filter_method": "OnlyReleased" }), "filter_method"),
            (json!({ "replication_mode": "Manual" }), "Manual"),
            (json!({ "replication_mode": "Delayed" }), "Delayed"),
            (json!({ "initiator_type": "onEvent" }), "initiator_type"),
            (json!({ "time_window": "nights" }), "time_window"),
            (json!({ "ReplicationRuleFileType": [{ "related_id": { "name": "Drawing" } }] }), "no extension"),
            (json!({ "ReplicationRuleTargetVault": [{ "related_id": null }] }), "target"),
        ] {
            assert!(rule_with(limit.clone()).unwrap_err().contains(named), "{limit}");
        }
        for harmless in [
            json!({ "identity_id@aras.id": VaultId(2), "identity_id@aras.keyed_name": "World" }),
            json!({ "filter_method": null, "identity_id": "", "replication_mode": "Immediate", "name": "nightly" }),
        ] {
            assert!(rule_with(harmless.clone()).is_ok(), "{harmless}");
        }
    }

    #[test]
    fn file_types_match_the_ending_of_a_name_in_any_case() {
        let types = json!([{ "related_id": { "extension": ".PDF" } }, { "extension": "*.stp; tar.gz" }]);
        let rule = rule_with(json!({ "ReplicationRuleFileType": types })).unwrap();
        assert!(["a.pdf", "A.Pdf", "b.c.STP", "d.tar.gz"].iter().all(|name| rule.covers(name)));
        assert!(!["pdf", "apdf", "a.pdf.bak", "a.gz", ""].iter().any(|name| rule.covers(name)));
    }

    #[test]
    fn a_window_may_run_past_midnight() {
        let at = |window: &str, hour: u64| window.parse::<Window>().unwrap().contains(86_400 * 9 + hour * 3600);
        assert_eq!([21, 22, 0, 5, 6].map(|hour| at("22:00-06:00", hour)), [false, true, true, true, false]);
        assert_eq!([8, 9, 23, 0].map(|hour| at("9:00 - 24:00", hour)), [false, true, true, false]);
        assert!(
            ["", "22-06", "22:00", "25:00-06:00", "06:00-06:00"].iter().all(|text| text.parse::<Window>().is_err())
        );
    }
}
