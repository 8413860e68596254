//! What an item is. The database and the model both speak in these terms, so this module depends on neither.
//!
//! An item has a type, an id and properties. A *plain property* holds a JSON value. An *item property*, or *link*,
//! points to another item. A *relationship row* is an item that stands under another one, its *source*.
//! An item with versions is a series of items, its *generations*, of which only the newest is *current*.

pub mod data_type;
pub mod declaration;
pub mod names;
pub mod standard;

use std::sync::Arc;

use chunkvault_base::Xxh3;
use chunkvault_base::environment::timestamp;
use chunkvault_base::memory::Charge;
use chunkvault_wire::text::url_escape;
use serde_json::{Map, Value};

use self::names::{DECLARING_TYPES, NAMING_PROPERTIES, is_note, split_translation_key};

/// The most that an item's properties may take as stored text.
pub const MAX_ITEM_BYTES: usize = 1 << 20;

/// An item's row number in the database, by which links point to it. It starts at 1 and is never used again.
pub type Seq = i64;

/// One item, as it was loaded or as it is about to be stored.
#[derive(Debug, Clone, Default)]
pub struct Item {
    /// Zero until the item is stored.
    pub seq: Seq,
    pub id: String,
    /// The item's type, such as `Part`.
    pub kind: String,
    /// In Unix seconds.
    pub created_on: u64,
    /// In Unix seconds.
    pub modified_on: u64,
    pub created_by: Option<Seq>,
    pub modified_by: Option<Seq>,
    /// For a relationship row: the item that it stands under.
    pub source: Option<Seq>,
    /// The item that `related_id` points to.
    pub related: Option<Seq>,
    /// The Permission that says who may read, change and delete the item.
    pub permission: Option<Seq>,
    /// For a relationship row: the item at the top of its chain of sources, whose access it shares.
    pub root: Option<Seq>,
    /// For an item with versions: the number of this generation.
    pub generation: Option<i64>,
    /// The id of the item's first generation. For a row that was copied to a new one, it is the first such row's id.
    pub config: Option<String>,
    /// Whether there is a newer generation.
    pub is_old: bool,
    /// The plain properties.
    pub props: Map<String, Value>,
    /// For a File: the digest of its bytes. It is no property, so no caller can set or query it.
    pub xxh3: Option<Xxh3>,
    /// Pays for the memory of large properties, for as long as they are loaded.
    pub _charge: Option<Arc<Charge>>,
}

impl Item {
    /// Whether the item has this type. The case of a type's name does not matter.
    pub fn is(&self, kind: &str) -> bool {
        self.kind.eq_ignore_ascii_case(kind)
    }

    /// Whether the item has been stored, and so has a row number.
    pub fn is_stored(&self) -> bool {
        self.seq != 0
    }

    /// Returns the targets of the links that are loaded with the item: `created_by_id`, `modified_by_id`, `source_id`,
    /// `related_id` and `permission_id`, in that order.
    pub fn loaded_links(&self) -> [Option<Seq>; 5] {
        [self.created_by, self.modified_by, self.source, self.related, self.permission]
    }

    /// Returns a plain property as text, unless it is missing or null.
    pub fn text(&self, name: &str) -> Option<String> {
        self.props.get(name).and_then(text_of)
    }

    /// Returns a plain property as a truth value, unless it is missing or null.
    /// AML writes `1` where JSON writes `true`.
    pub fn flag(&self, name: &str) -> Option<bool> {
        let text = self.text(name)?;
        Some(text == "1" || text == "true")
    }

    /// Returns the name by which people know the item, or its id if it has none.
    pub fn keyed_name(&self) -> String {
        let name = NAMING_PROPERTIES.iter().find_map(|property| self.text(property));
        name.unwrap_or_else(|| self.id.clone())
    }

    /// Returns a plain property, or one of the system properties that are not links.
    pub fn value(&self, name: &str) -> Option<Value> {
        match name {
            "id" => Some(self.id.clone().into()),
            "keyed_name" => Some(self.keyed_name().into()),
            "created_on" => Some(timestamp(self.created_on).into()),
            "modified_on" => Some(timestamp(self.modified_on).into()),
            _ => self.version_value(name).or_else(|| self.props.get(name).cloned()),
        }
    }

    /// Returns the names under which the item has a value that is no link, apart from `id`.
    pub fn value_names(&self) -> impl Iterator<Item = &str> {
        let plain = self.props.keys().map(String::as_str).filter(|key| !is_note(key));
        let standard = self.standard_names().filter(|name| !self.props.contains_key(*name));
        plain.chain(["keyed_name", "created_on", "modified_on"]).chain(standard.map(|name| name as &str))
    }

    /// Whether it has a text in another language than English.
    pub fn has_translations(&self) -> bool {
        self.props.keys().any(|key| split_translation_key(key).0 != key)
    }

    /// Whether the item is one of those that say how others behave, such as an ItemType.
    pub fn is_declaring(&self) -> bool {
        self.source.is_none() && DECLARING_TYPES.into_iter().any(|kind| self.is(kind))
    }

    /// Returns the item's address, relative to the service root.
    pub fn url(&self) -> String {
        format!("{}('{}')", url_escape(&self.kind), self.id)
    }
}

/// Returns a value as text, without the quotes of a JSON string. Null has no text.
pub fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

/// Whether a value is null or an empty text. Clients write both for "not set".
pub fn is_blank(value: &Value) -> bool {
    value.is_null() || value.as_str() == Some("")
}
