//! Which properties are links, and to what. Where a type declares nothing, this goes by names.

use chunkvault_wire::text::strip_prefix_any_case;

use crate::item::names::{
    ACCESS, ALIAS, CLASS, DEFAULT_VAULT, FILE, IDENTITY, LOCATED, PARENT, PERMISSION, READ_PRIORITY, RELATED,
    REPLICATION_RULE, SOURCE, USER, VAULT, capitalised,
};

/// The relationships whose rows point to a Vault.
const ROWS_TO_A_VAULT: [&str; 3] = [LOCATED, READ_PRIORITY, "ReplicationRuleTargetVault"];

/// Returns the type that an item property of the type `owner` must point to, where the server depends on it.
pub fn required_target(owner: &str, property: &str) -> Option<&'static str> {
    let owner_is = |kind: &str| owner.eq_ignore_ascii_case(kind);
    match property {
        "permission_id" => Some(PERMISSION),
        DEFAULT_VAULT if owner_is(USER) => Some(VAULT),
        "service_user" if owner_is(VAULT) => Some(USER),
        SOURCE if owner_is(REPLICATION_RULE) => Some(VAULT),
        SOURCE if owner_is(LOCATED) => Some(FILE),
        RELATED if owner_is(ACCESS) => Some(USER),
        RELATED if ROWS_TO_A_VAULT.into_iter().any(owner_is) => Some(VAULT),
        _ => None,
    }
}

/// Whether a property of the type `owner` can only be a link, and never holds a plain value.
pub fn is_always_link(owner: &str, property: &str) -> bool {
    matches!(property, SOURCE | RELATED) || required_target(owner, property).is_some()
}

/// Returns the type of a nested new item that states none: the `related_id` of a `Part_CAD` is a CAD, and a `method`
/// is a Method. `source` is the type that the owner is a row of, if that is known.
pub fn guess_target(owner: &str, source: Option<&str>, property: &str) -> String {
    if let Some(required) = required_target(owner, property) {
        return required.into();
    }
    let name = match property {
        RELATED if owner.eq_ignore_ascii_case(ALIAS) && source == Some(USER) => IDENTITY,
        RELATED => guess_related(owner, source),
        SOURCE => owner.split('_').next().unwrap_or(owner),
        PARENT if owner.eq_ignore_ascii_case(CLASS) => CLASS,
        _ if property.ends_with("_by_id") => USER,
        _ if property.ends_with("_file") => FILE,
        _ => property.strip_suffix("_id").unwrap_or(property),
    };
    capitalised(name)
}

/// A relationship is named for its source and its target, except that a BOM or a Structure relates like with like.
fn guess_related<'a>(relationship: &'a str, source: Option<&'a str>) -> &'a str {
    let after_source = source.and_then(|source| strip_prefix_any_case(relationship, &format!("{source}_")));
    let after_first_word = relationship.split_once('_').map(|(_, rest)| rest);
    match after_source.or(after_first_word) {
        Some("BOM" | "Structure") | None => source.unwrap_or(relationship),
        Some(target) => target,
    }
}
