//! JSON from the network, with its shape bounded before anything is built from it.

use std::collections::HashSet;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::text::{decode, excerpt};
use super::{MAX_NODES, Result, WireError, malformed, too_deep};

/// A document whose scalars keep their exact text, so that numbers pass through digit for digit.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Json {
    Object(Vec<(String, Json)>),
    Array(Vec<Json>),
    Scalar(Box<str>),
}

impl Json {
    pub fn parse(bytes: &[u8], max_nesting: usize) -> Result<Self> {
        let text = decode(bytes)?;
        check_shape(&text, max_nesting)?;
        Self::from_raw(serde_json::from_str(&text).map_err(invalid)?)
    }

    fn from_raw(raw: &RawValue) -> Result<Self> {
        let text = raw.get();
        if text.starts_with('[') {
            let items: Vec<&RawValue> = serde_json::from_str(text).map_err(invalid)?;
            return items.into_iter().map(Self::from_raw).collect::<Result<_>>().map(Self::Array);
        }
        if !text.starts_with('{') {
            return Ok(Self::Scalar(text.into()));
        }
        let Members(members) = serde_json::from_str(text).map_err(invalid)?;
        // Two readers could each believe a different one of the two.
        let mut seen = HashSet::new();
        if let Some((name, _)) = members.iter().find(|(name, _)| !seen.insert(name)) {
            return malformed(format!("the JSON property {} appears twice in one object", excerpt(name)));
        }
        members.into_iter().map(|(name, raw)| Ok((name, Self::from_raw(raw)?))).collect::<Result<_>>().map(Self::Object)
    }

    pub fn string(text: &str) -> Self {
        Self::Scalar(serde_json::Value::from(text).to_string().into())
    }

    pub fn number(number: u64) -> Self {
        Self::Scalar(number.to_string().into())
    }

    pub fn get(&self, name: &str) -> Option<&Self> {
        let Self::Object(members) = self else { return None };
        members.iter().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// A string's contents, or the digits of a number. None for null and for containers.
    pub fn text(&self) -> Option<String> {
        match self {
            Self::Scalar(raw) if raw.starts_with('"') => serde_json::from_str(raw).ok(),
            Self::Scalar(raw) if &**raw != "null" => Some(raw.to_string()),
            _ => None,
        }
    }

    /// Null, an empty string or an empty list: what clients write for "not set".
    pub fn is_blank(&self) -> bool {
        match self {
            Self::Scalar(raw) => matches!(&**raw, "null" | "\"\""),
            Self::Array(items) => items.is_empty(),
            Self::Object(_) => false,
        }
    }
}

impl std::fmt::Display for Json {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let comma = |index| if index == 0 { "" } else { "," };
        match self {
            Self::Scalar(raw) => out.write_str(raw),
            Self::Array(items) => {
                out.write_str("[")?;
                items.iter().enumerate().try_for_each(|(index, item)| write!(out, "{}{item}", comma(index)))?;
                out.write_str("]")
            }
            Self::Object(members) => {
                out.write_str("{")?;
                for (index, (name, value)) in members.iter().enumerate() {
                    write!(out, "{}{}:{value}", comma(index), Self::string(name))?;
                }
                out.write_str("}")
            }
        }
    }
}

fn invalid(error: serde_json::Error) -> WireError {
    WireError::Malformed(format!("invalid JSON: {error}"))
}

fn check_shape(text: &str, max_nesting: usize) -> Result<()> {
    let (mut depth, mut nodes, mut in_string, mut escaped) = (0usize, 0, false, false);
    for byte in text.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b'{' | b'[' if depth == max_nesting => return too_deep("the JSON", max_nesting),
            b'{' | b'[' => (depth, nodes) = (depth + 1, nodes + 1),
            b'}' | b']' => depth = depth.saturating_sub(1),
            b',' => nodes += 1,
            _ => {}
        }
    }
    match nodes > MAX_NODES {
        true => Err(WireError::TooComplex(format!("the JSON holds more than {MAX_NODES} values"))),
        false => Ok(()),
    }
}

/// An object's members in order, duplicates included.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<Map: MapAccess<'de>>(mut self, mut map: Map) -> std::result::Result<Self, Map::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
