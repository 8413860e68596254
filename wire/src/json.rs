//! JSON from the network, with its shape bounded before anything is built from it.

use std::borrow::Cow;
use std::collections::HashSet;

use serde::de::IgnoredAny;

use super::text::{decode, excerpt};
use super::{MAX_NODES, Result, WireError, malformed, too_deep};

/// A document whose scalars keep their exact text, so that numbers pass through digit for digit.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Json {
    Object(Vec<(String, Json)>),
    Array(Vec<Json>),
    Scalar(Box<str>),
}

/// A document that is valid and within the limits, and has not been built yet.
pub struct Checked<'a> {
    text: Cow<'a, str>,
    shape: Shape,
}

/// What a document consists of.
#[derive(Default, Clone, Copy)]
pub struct Shape {
    pub values: usize,
    /// The values that have a name.
    pub members: usize,
    depth: usize,
}

impl<'a> Checked<'a> {
    pub fn new(bytes: &'a [u8], max_nesting: usize) -> Result<Self> {
        let text = decode(bytes)?;
        let shape = Shape::of(&text);
        if shape.depth > max_nesting {
            return too_deep("the JSON", max_nesting);
        }
        if shape.values > MAX_NODES {
            return Err(WireError::TooComplex(format!("the JSON holds more than {MAX_NODES} values")));
        }
        serde_json::from_str::<IgnoredAny>(&text).map_err(invalid)?;
        Ok(Self { text, shape })
    }

    /// The memory that [`Self::build`] takes.
    pub fn weight(&self) -> usize {
        super::weight::of_json(self.shape, self.text.len())
    }

    pub fn build(&self) -> Result<Json> {
        Builder { rest: &self.text }.value()
    }
}

impl Shape {
    pub fn of(text: &str) -> Self {
        let mut shape = Self::default();
        let mut depth = 0usize;
        let mut rest = text.as_bytes();
        while let Some(byte) = rest.first() {
            match byte {
                b'{' | b'[' => {
                    depth += 1;
                    shape.depth = shape.depth.max(depth);
                    shape.values += 1;
                }
                b'}' | b']' => depth = depth.saturating_sub(1),
                b',' => shape.values += 1,
                b':' => shape.members += 1,
                _ => {}
            }
            let length = if *byte == b'"' { string_length(rest) } else { 1 };
            rest = &rest[length..];
        }
        shape
    }
}

/// The length of the string that `bytes` start with, quotes included. One that never ends takes them all.
fn string_length(bytes: &[u8]) -> usize {
    let mut at = 1;
    while let Some(offset) = bytes.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if bytes[at + offset] == b'"' {
            return at + offset + 1;
        }
        at += offset + 2;
    }
    bytes.len()
}

/// Builds the tree in one pass over text that is known to be valid. serde_json's own tree would rewrite escapes,
/// and would keep only one of two members of a name.
struct Builder<'a> {
    rest: &'a str,
}

impl<'a> Builder<'a> {
    /// Passes over the symbol if it comes next.
    fn skip(&mut self, symbol: char) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self) -> Result<Json> {
        if self.skip('[') {
            self.array()
        } else if self.skip('{') {
            self.object()
        } else {
            Ok(Json::Scalar(self.scalar()?.into()))
        }
    }

    fn scalar(&mut self) -> Result<&'a str> {
        let rest = self.rest.trim_ascii_start();
        let length = match rest.starts_with('"') {
            true => string_length(rest.as_bytes()),
            false => rest.find([',', ']', '}']).unwrap_or(rest.len()),
        };
        let Some((scalar, rest)) = rest.split_at_checked(length).filter(|_| length > 0) else {
            return malformed("invalid JSON: a value is missing");
        };
        self.rest = rest;
        Ok(scalar.trim_ascii_end())
    }

    fn array(&mut self) -> Result<Json> {
        let mut items = Vec::new();
        while !self.skip(']') {
            items.push(self.value()?);
            self.skip(',');
        }
        items.shrink_to_fit();
        Ok(Json::Array(items))
    }

    fn object(&mut self) -> Result<Json> {
        let mut members = Vec::new();
        while !self.skip('}') {
            let name: String = serde_json::from_str(self.scalar()?).map_err(invalid)?;
            self.skip(':');
            members.push((name, self.value()?));
            self.skip(',');
        }
        // Two readers could each believe a different one of the two.
        let mut seen = HashSet::new();
        if let Some((name, _)) = members.iter().find(|(name, _)| !seen.insert(name)) {
            return malformed(format!("the JSON property {} appears twice in one object", excerpt(name)));
        }
        members.shrink_to_fit();
        Ok(Json::Object(members))
    }
}

impl Json {
    pub fn parse(bytes: &[u8], max_nesting: usize) -> Result<Self> {
        Checked::new(bytes, max_nesting)?.build()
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
