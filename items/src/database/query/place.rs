//! An item's place in the order of a query.
//!
//! These types travel in a `$skiptoken`. That is why their fields have no names and their variants have short ones.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh32::xxh32;

use crate::database::value::{Kind, Row, Value};
use crate::error::Result;
use crate::item::Seq;

/// An item's place in an order: its value for each part of `$orderby`, and its position, which breaks ties.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Place(pub Vec<Key>, pub Seq);

/// An entry of a sorted list: an item's position, and a digest of the keys that it had when it was sorted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed(Seq, u32);

/// A value that items are sorted by. PostgreSQL makes a text of each, which sorts as the value would.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Key {
    #[serde(rename = "n")]
    Null,
    #[serde(rename = "i")]
    Integer(i64),
    /// The bits of the number, since JSON has no infinity.
    #[serde(rename = "r")]
    Real(u64),
    #[serde(rename = "t")]
    Text(String),
}

impl Place {
    /// Reads a row that has an item's position, and then its keys.
    pub(super) fn from_row(row: &Row<'_>) -> Result<Self> {
        let keys = row.values()?.into_iter().skip(1).map(Key::from_value).collect();
        Ok(Self(keys, row.get(0)?))
    }

    /// Returns the place as an entry of a sorted list, which is small however long the keys are.
    pub fn listed(&self) -> Listed {
        let Self(keys, position) = self;
        let keys = serde_json::to_vec(keys).unwrap_or_default();
        Listed(*position, xxh32(&keys, 0))
    }
}

impl Listed {
    /// Returns the item's position, which is its own row number or that of its first generation.
    pub(super) fn position(self) -> Seq {
        self.0
    }
}

impl Key {
    fn from_value(value: Value<'_>) -> Self {
        match value {
            Value::Null(_) | Value::Bool(_) | Value::Blob(_) => Self::Null,
            Value::Integer(number) => Self::Integer(number),
            Value::Real(number) => Self::Real(number.to_bits()),
            Value::Text(text) => Self::Text(text.into_owned()),
        }
    }

    /// Returns the key as the value of a parameter.
    pub(super) fn into_value(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null(Kind::Text),
            Self::Integer(number) => Value::Integer(number),
            Self::Real(bits) => Value::Real(f64::from_bits(bits)),
            Self::Text(text) => Value::Text(text.into()),
        }
    }
}
