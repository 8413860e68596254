//! What an item is, and what names mean where there is no schema.

use std::sync::Arc;

use chunkvault_base::Xxh3;
use chunkvault_base::memory::Charge;
use chunkvault_wire::text::{excerpt, strip_prefix_any_case};
use serde_json::{Map, Value};

use crate::error::{Result, bad_request};

pub const FILE: &str = "File";
pub const LOCATED: &str = "Located";
pub const USER: &str = "User";
pub const VAULT: &str = "Vault";
pub const PERMISSION: &str = "Permission";
/// Only admins change these, or their relationship rows. Variables tell clients which protocol to speak.
pub const ADMIN_TYPES: [&str; 5] = [USER, VAULT, PERMISSION, "ReplicationRule", "Variable"];
/// The first of these that an item has is its `keyed_name`.
pub const NAMING_PROPERTIES: [&str; 4] = ["item_number", "name", "filename", "login_name"];
pub const SYSTEM_PROPERTIES: [&str; 7] =
    ["id", "keyed_name", "created_on", "created_by_id", "modified_on", "modified_by_id", LOCKED_BY];
pub const LOCKED_BY: &str = "locked_by_id";
/// The item properties that have a column, in the order of [`Item::columns`].
pub const LINK_COLUMNS: [(&str, &str); 5] = [
    ("created_by_id", "created_by"),
    ("modified_by_id", "modified_by"),
    ("source_id", "source"),
    ("related_id", "related"),
    ("permission_id", "permission"),
];
/// The stored text of an item's properties.
pub const MAX_ITEM_BYTES: usize = 1 << 20;
const MAX_NAME_BYTES: usize = 128;

/// An item's row number, by which links point to it.
pub type Seq = i64;

#[derive(Debug, Clone, Default)]
pub struct Item {
    pub seq: Seq,
    pub id: String,
    pub kind: String,
    pub created_on: u64,
    pub modified_on: u64,
    pub created_by: Option<Seq>,
    pub modified_by: Option<Seq>,
    pub source: Option<Seq>,
    pub related: Option<Seq>,
    pub permission: Option<Seq>,
    pub root: Option<Seq>,
    pub props: Map<String, Value>,
    /// For a File: the digest of its bytes. It is no property, so no caller can set or query it.
    pub xxh3: Option<Xxh3>,
    /// For the memory of large properties, for as long as they are loaded.
    pub _charge: Option<Arc<Charge>>,
}

impl Item {
    pub fn is(&self, kind: &str) -> bool {
        self.kind.eq_ignore_ascii_case(kind)
    }

    pub fn columns(&self) -> [Option<Seq>; 5] {
        [self.created_by, self.modified_by, self.source, self.related, self.permission]
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.props.get(name).and_then(text_of)
    }

    pub fn flag(&self, name: &str) -> Option<bool> {
        self.text(name).map(|text| text == "1" || text == "true")
    }

    pub fn keyed_name(&self) -> String {
        NAMING_PROPERTIES.iter().find_map(|name| self.text(name)).unwrap_or_else(|| self.id.clone())
    }

    /// A plain or system property.
    pub fn value(&self, name: &str) -> Option<Value> {
        match name {
            "id" => Some(self.id.clone().into()),
            "keyed_name" => Some(self.keyed_name().into()),
            "created_on" => Some(chunkvault_base::environment::timestamp(self.created_on).into()),
            "modified_on" => Some(chunkvault_base::environment::timestamp(self.modified_on).into()),
            _ => self.props.get(name).cloned(),
        }
    }

    /// The names that [`Self::value`] knows, apart from `id`.
    pub fn value_names(&self) -> impl Iterator<Item = &str> {
        self.props.keys().map(String::as_str).chain(["keyed_name", "created_on", "modified_on"])
    }

    /// Its address, relative to the service root.
    pub fn url(&self) -> String {
        format!("{}('{}')", chunkvault_wire::text::url_escape(&self.kind), self.id)
    }
}

pub fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

pub fn is_relationship(name: &str) -> bool {
    name.starts_with(char::is_uppercase)
}

/// The one spelling of a type: `Part CAD` is `Part_CAD`, and `file` is `File`.
pub fn type_name(name: &str) -> Result<String> {
    let name = name.trim().replace(' ', "_");
    check_name(&name)?;
    let known = ADMIN_TYPES
        .into_iter()
        .chain([FILE, LOCATED, "Access", "ReadPriority"])
        .find(|known| known.eq_ignore_ascii_case(&name));
    Ok(known.map_or(name, str::to_string))
}

/// Names stand in JSON paths, URLs and XML tags, so they keep to what is plain in all three.
pub fn check_name(name: &str) -> Result<()> {
    let is_plain = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || "_- ".contains(c))
        && !name.ends_with(' ')
        && name.len() <= MAX_NAME_BYTES;
    match is_plain {
        true => Ok(()),
        false => bad_request(format!(
            "{} is not a name: start with a letter, and use up to {MAX_NAME_BYTES} letters, digits, `_` and `-`",
            excerpt(name)
        )),
    }
}

pub fn item_id(text: &str) -> Result<String> {
    match text.trim().parse::<chunkvault_base::FileId>() {
        Ok(id) => Ok(id.to_string()),
        Err(why) => bad_request(format!("the id {} {why}", excerpt(text))),
    }
}

/// The type that an item property must point to, where the server depends on it.
pub fn required_target(owner: &str, property: &str) -> Option<&'static str> {
    let owned_by = |kind: &str| owner.eq_ignore_ascii_case(kind);
    match property {
        "permission_id" => Some(PERMISSION),
        "default_vault" if owned_by(USER) => Some(VAULT),
        "service_user" if owned_by(VAULT) => Some(USER),
        "source_id" if owned_by("ReplicationRule") => Some(VAULT),
        "source_id" if owned_by(LOCATED) => Some(FILE),
        "related_id" if owned_by("Access") => Some(USER),
        "related_id" if [LOCATED, "ReadPriority", "ReplicationRuleTargetVault"].into_iter().any(owned_by) => {
            Some(VAULT)
        }
        _ => None,
    }
}

/// The type of a nested new item that states none: `Part_CAD` leads to a CAD, and `method` to a Method.
pub fn guess_target(owner: &str, source: Option<&str>, property: &str) -> String {
    let after_source = source.and_then(|source| strip_prefix_any_case(owner, &format!("{source}_")));
    let name = match (required_target(owner, property), property) {
        (Some(required), _) => required,
        (_, "related_id") => match after_source.or(owner.split_once('_').map(|(_, rest)| rest)) {
            Some("BOM" | "Structure") | None => source.unwrap_or(owner),
            Some(rest) => rest,
        },
        (_, "source_id") => owner.split('_').next().unwrap_or(owner),
        _ if property.ends_with("_by_id") => USER,
        _ if property.ends_with("_file") => FILE,
        _ => property.strip_suffix("_id").unwrap_or(property),
    };
    let mut letters = name.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}
