//! JSON from the network, read in two steps.
//!
//! [`Checked::new`] validates a document and bounds its shape, and [`Checked::build`] makes the tree. In between, the
//! caller can charge the tree to a memory budget.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;

use serde::de::IgnoredAny;

pub use crate::json_shape::Shape;
use crate::json_shape::string_length;
use crate::text::{decode, excerpt};
use crate::{MAX_NODES, Result, WireError, malformed, too_complex, too_deep, weight};

/// A JSON document whose scalars keep their exact text, so that numbers pass through digit for digit.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Json {
    /// The members in their order. In a parsed document, no two have the same name.
    Object(Vec<(String, Json)>),
    Array(Vec<Json>),
    /// A string, number, boolean or null as it was written. A string keeps its quotes and escapes.
    Scalar(Box<str>),
}

impl Json {
    /// Checks and builds a document in one step, for callers that have no budget to charge.
    pub fn parse(bytes: &[u8], max_nesting: usize) -> Result<Self> {
        Checked::new(bytes, max_nesting)?.build()
    }

    /// Makes a JSON string that holds this text.
    pub fn string(text: &str) -> Self {
        let quoted = serde_json::Value::from(text).to_string();
        Self::Scalar(quoted.into())
    }

    /// Makes a JSON number.
    pub fn number(number: u64) -> Self {
        Self::Scalar(number.to_string().into())
    }

    /// Returns the member of this name, or `None` if there is none or this is no object.
    pub fn get(&self, name: &str) -> Option<&Self> {
        let Self::Object(members) = self else {
            return None;
        };
        let (_, value) = members.iter().find(|(key, _)| key == name)?;
        Some(value)
    }

    /// Returns a string's contents, or a number or boolean as it was written. Null, arrays and objects have no text.
    pub fn text(&self) -> Option<String> {
        match self {
            Self::Scalar(raw) if raw.starts_with('"') => serde_json::from_str(raw).ok(),
            Self::Scalar(raw) if &**raw != "null" => Some(raw.to_string()),
            _ => None,
        }
    }

    /// Returns the contents of a string, and nothing for any other value.
    pub fn string_contents(&self) -> Option<String> {
        self.text().filter(|_| matches!(self, Self::Scalar(raw) if raw.starts_with('"')))
    }

    /// Returns it as the value of an item's property.
    pub fn to_value(&self) -> Result<serde_json::Value> {
        serde_json::from_str(&self.to_string()).map_err(invalid_json)
    }

    /// Tells whether this is null, an empty string or an empty array. Clients write all three for "not set".
    pub fn is_blank(&self) -> bool {
        match self {
            Self::Scalar(raw) => matches!(&**raw, "null" | "\"\""),
            Self::Array(items) => items.is_empty(),
            Self::Object(_) => false,
        }
    }
}

/// Writes the document without white space.
impl fmt::Display for Json {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separator_before = |index| if index == 0 { "" } else { "," };

        match self {
            Self::Scalar(raw) => out.write_str(raw),
            Self::Array(items) => {
                out.write_str("[")?;
                for (index, item) in items.iter().enumerate() {
                    write!(out, "{}{item}", separator_before(index))?;
                }
                out.write_str("]")
            }
            Self::Object(members) => {
                out.write_str("{")?;
                for (index, (name, value)) in members.iter().enumerate() {
                    write!(out, "{}{}:{value}", separator_before(index), Self::string(name))?;
                }
                out.write_str("}")
            }
        }
    }
}

/// A document that is valid JSON and within the limits, and whose tree has not been built yet.
pub struct Checked<'a> {
    text: Cow<'a, str>,
    shape: Shape,
}

impl<'a> Checked<'a> {
    /// Decodes the bytes, and refuses them if they are too deeply nested, hold too many values, or are not JSON.
    pub fn new(bytes: &'a [u8], max_nesting: usize) -> Result<Self> {
        let text = decode(bytes)?;

        let shape = Shape::of(&text);
        if shape.depth > max_nesting {
            return too_deep("the JSON", max_nesting);
        }
        if shape.values > MAX_NODES {
            return too_complex(format!("the JSON holds more than {MAX_NODES} values"));
        }

        serde_json::from_str::<IgnoredAny>(&text).map_err(invalid_json)?;
        Ok(Self { text, shape })
    }

    /// Estimates the bytes of memory that [`Self::build`] takes.
    pub fn weight(&self) -> usize {
        weight::of_json(self.shape, self.text.len())
    }

    /// Builds the tree. This fails if an object has two members of one name.
    pub fn build(&self) -> Result<Json> {
        let mut builder = TreeBuilder { rest: &self.text };
        builder.value()
    }
}

/// Builds the tree in one pass over text that is known to be valid.
///
/// serde_json's own tree would rewrite escapes, and would silently keep only one of two members of a name.
struct TreeBuilder<'a> {
    /// The text that has not been read yet.
    rest: &'a str,
}

impl<'a> TreeBuilder<'a> {
    /// Passes over the symbol if it comes next, and tells whether it did.
    fn accept(&mut self, symbol: char) -> bool {
        self.rest = self.rest.trim_ascii_start();
        let Some(rest) = self.rest.strip_prefix(symbol) else {
            return false;
        };
        self.rest = rest;
        true
    }

    fn value(&mut self) -> Result<Json> {
        if self.accept('[') {
            self.array()
        } else if self.accept('{') {
            self.object()
        } else {
            let raw = self.scalar()?;
            Ok(Json::Scalar(raw.into()))
        }
    }

    fn scalar(&mut self) -> Result<&'a str> {
        let text = self.rest.trim_ascii_start();
        let length = if text.starts_with('"') {
            string_length(text.as_bytes())
        } else {
            text.find([',', ']', '}']).unwrap_or(text.len())
        };

        match text.split_at_checked(length) {
            Some((scalar, rest)) if !scalar.is_empty() => {
                self.rest = rest;
                Ok(scalar.trim_ascii_end())
            }
            _ => malformed("invalid JSON: a value is missing"),
        }
    }

    /// Reads what follows a `[`.
    fn array(&mut self) -> Result<Json> {
        let mut items = Vec::new();
        while !self.accept(']') {
            items.push(self.value()?);
            self.accept(',');
        }

        items.shrink_to_fit();
        Ok(Json::Array(items))
    }

    /// Reads what follows a `{`.
    fn object(&mut self) -> Result<Json> {
        let mut members = Vec::new();
        while !self.accept('}') {
            let quoted_name = self.scalar()?;
            let name: String = serde_json::from_str(quoted_name).map_err(invalid_json)?;
            self.accept(':');
            members.push((name, self.value()?));
            self.accept(',');
        }

        refuse_repeated_names(&members)?;
        members.shrink_to_fit();
        Ok(Json::Object(members))
    }
}

/// Fails if two members have one name, because two readers could each believe a different one of them.
fn refuse_repeated_names(members: &[(String, Json)]) -> Result<()> {
    let mut seen = HashSet::new();
    for (name, _) in members {
        if !seen.insert(name) {
            return malformed(format!("the JSON property {} appears twice in one object", excerpt(name)));
        }
    }
    Ok(())
}

fn invalid_json(error: serde_json::Error) -> WireError {
    WireError::Malformed(format!("invalid JSON: {error}"))
}
