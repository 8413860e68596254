//! The values that an item answers although no one has stored them.

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_128;

use super::Item;
use super::names::{CONFIG_ID, FILE, GENERATION, IS_CURRENT, MAJOR_REV, MIMETYPE, SORT_ORDER, STANDARD_PROPERTIES};

/// The revision of a new item.
pub const FIRST_REVISION: &str = "A";
/// The `sort_order` of a first row, and the gap that is left between two rows.
pub const SORT_ORDER_STEP: i64 = 128;

/// Returns each name that is among the [`Item::standard_names`] of any item.
pub fn all_standard_names() -> impl Iterator<Item = &'static str> {
    STANDARD_PROPERTIES.into_iter().chain([SORT_ORDER, MIMETYPE])
}

/// Returns the id of a type that has no ItemType. It is also the id that its ItemType gets, unless that is given one.
pub fn id_of_type(kind: &str) -> String {
    format!("{:032X}", xxh3_128(kind.to_ascii_lowercase().as_bytes()))
}

/// Returns the media type that a file's name suggests.
pub fn media_type(filename: &str) -> &'static str {
    mime_guess::from_path(filename).first_raw().unwrap_or("application/octet-stream")
}

impl Item {
    /// Returns the names under which the item answers something even if nothing is stored.
    pub fn standard_names(&self) -> impl Iterator<Item = &'static str> {
        let of_rows = self.source.map(|_| SORT_ORDER);
        let of_files = self.is(FILE).then_some(MIMETYPE);
        STANDARD_PROPERTIES.into_iter().chain(of_rows).chain(of_files)
    }

    /// Whether a name is among its [`Self::standard_names`].
    pub fn has_standard_name(&self, name: &str) -> bool {
        self.standard_names().any(|standard| standard == name)
    }

    /// Returns what the server knows of an item with versions. That counts whatever has been stored under the name.
    pub(super) fn version_value(&self, name: &str) -> Option<Value> {
        let generation = self.generation?;
        match name {
            GENERATION => Some(generation.into()),
            CONFIG_ID => self.config.clone().map(Value::from),
            IS_CURRENT => Some(if self.is_old { "0" } else { "1" }.into()),
            _ => None,
        }
    }

    /// Returns what the item answers under a name that has no stored value. It does not know its type's id.
    pub fn default_value(&self, name: &str) -> Option<Value> {
        match name {
            GENERATION => Some(1.into()),
            CONFIG_ID => Some(self.id.clone().into()),
            IS_CURRENT => Some("1".into()),
            MAJOR_REV => Some(FIRST_REVISION.into()),
            SORT_ORDER if self.source.is_some() => Some(SORT_ORDER_STEP.into()),
            MIMETYPE if self.is(FILE) => Some(media_type(&self.text("filename").unwrap_or_default()).into()),
            _ => None,
        }
    }
}
