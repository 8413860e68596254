//! Where a page has ended, as it travels in `$skiptoken`.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rusqlite::types::Value;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bad_request};
use crate::model::Seq;

/// A client can forge one, and gains nothing by it: every item is held against the query and its reader's rights.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Bookmark {
    /// How many items came on earlier pages.
    #[serde(rename = "n")]
    pub shown: u32,
    /// None on the first page, and after a `$skiptoken` that is a number.
    #[serde(rename = "k", skip_serializing_if = "Option::is_none")]
    pub last: Option<Anchor>,
    /// Where to go on in a sorted list that the server may still have.
    #[serde(rename = "l", skip_serializing_if = "Option::is_none")]
    pub list: Option<ListPosition>,
    /// The first page's `@odata.count`. Counting again for each page would take as long as the set is large.
    #[serde(rename = "c", skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
}

/// The item that the next page comes after.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Anchor {
    #[serde(rename = "a")]
    At(Place),
    /// Its keys are too long for a URL, so they have to be read from the item again.
    #[serde(rename = "i")]
    Item(Listed),
}

/// An item, with a digest of the keys that it had when it was sorted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed(pub Seq, pub u32);

/// An item's place in an order: its value for each part of `$orderby`, and its row number, which breaks ties.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Place(pub Vec<Key>, pub Seq);

/// The number of a list, and an index in it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ListPosition(pub u32, pub usize);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Key {
    #[serde(rename = "n")]
    Null,
    #[serde(rename = "i")]
    Integer(i64),
    /// Its bits, since JSON has no infinity.
    #[serde(rename = "r")]
    Real(u64),
    #[serde(rename = "t")]
    Text(String),
}

impl From<Value> for Key {
    fn from(value: Value) -> Self {
        match value {
            Value::Null | Value::Blob(_) => Self::Null,
            Value::Integer(number) => Self::Integer(number),
            Value::Real(number) => Self::Real(number.to_bits()),
            Value::Text(text) => Self::Text(text),
        }
    }
}

impl From<Key> for Value {
    fn from(key: Key) -> Self {
        match key {
            Key::Null => Self::Null,
            Key::Integer(number) => Self::Integer(number),
            Key::Real(bits) => Self::Real(f64::from_bits(bits)),
            Key::Text(text) => Self::Text(text),
        }
    }
}

impl Place {
    pub fn listed(&self) -> Listed {
        Listed(self.1, xxhash_rust::xxh32::xxh32(&serde_json::to_vec(&self.0).unwrap_or_default(), 0))
    }

    pub fn fits_a_url(&self) -> bool {
        serde_json::to_vec(self).is_ok_and(|text| text.len() <= 1200)
    }
}

impl Bookmark {
    pub fn parse(text: &str) -> Result<Self> {
        match URL_SAFE_NO_PAD.decode(text).ok().and_then(|json| serde_json::from_slice(&json).ok()) {
            Some(bookmark) => Ok(bookmark),
            None => bad_request("$skiptoken must be a whole number, or what @odata.nextLink gave"),
        }
    }

    pub fn to_text(&self) -> String {
        URL_SAFE_NO_PAD.encode(serde_json::to_vec(self).unwrap_or_default())
    }
}
