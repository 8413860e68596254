//! The body of a request that creates or changes a group, an object or a model.

use serde_json::Value;

use super::attribute::Attribute;
use super::guid::Guid;
use crate::adapters::out_of_scope;
use crate::json::Json;
use crate::{Result, malformed};

/// What a request gives for one item.
#[derive(Debug, Clone, Default)]
pub struct ItemBody {
    /// The number or the name of its type.
    pub kind: Option<Value>,
    pub group: Option<Guid>,
    pub attributes: Vec<Attribute>,
    pub occurrences: Vec<Occurrence>,
    pub connections: Vec<Connection>,
}

/// An object's place in a model.
#[derive(Debug, Clone)]
pub struct Occurrence {
    /// The GUID of one that exists, or the request's own name for a new one, such as `#1`.
    pub occid: Option<String>,
    pub symbol: Option<Value>,
    /// With none, a new occurrence gets a new object.
    pub guid: Option<Guid>,
    pub object: ItemBody,
}

/// A line between two occurrences.
#[derive(Debug, Clone)]
pub struct Connection {
    /// Only one that exists has one.
    pub occid: Option<Guid>,
    pub kind: Value,
    pub source_occid: String,
    pub target_occid: String,
}

impl ItemBody {
    /// Reads a body whose files the vault has taken out.
    pub fn parse(json: &Json) -> Result<Self> {
        let mut body = Self::parse_own(json)?;
        body.occurrences = list(json, "modelobjects")?.iter().map(Occurrence::parse).collect::<Result<_>>()?;
        body.connections = list(json, "modelconnections")?.iter().map(Connection::parse).collect::<Result<_>>()?;
        Ok(body)
    }

    fn parse_own(json: &Json) -> Result<Self> {
        let mut attributes: Vec<_> = list(json, "attributes")?.iter().map(Attribute::parse).collect::<Result<_>>()?;
        // Clients send back what they have read.
        attributes.retain(|attribute| !attribute.kind.is_timestamp());
        let group = text(json, "group_guid").map(|guid| guid.parse()).transpose()?;
        Ok(Self { kind: type_value(json, "type")?, group, attributes, ..Self::default() })
    }
}

impl Occurrence {
    fn parse(json: &Json) -> Result<Self> {
        Ok(Self {
            occid: text(json, "occid"),
            symbol: type_value(json, "symbol")?,
            guid: text(json, "guid").map(|guid| guid.parse()).transpose()?,
            object: ItemBody::parse_own(json)?,
        })
    }
}

impl Connection {
    fn parse(json: &Json) -> Result<Self> {
        if !list(json, "attributes")?.is_empty() {
            return out_of_scope("attributes on a connection");
        }
        let occid = text(json, "occid").and_then(|occid| occid.parse().ok());
        match (type_value(json, "type")?, text(json, "source_occid"), text(json, "target_occid")) {
            (Some(kind), Some(source_occid), Some(target_occid)) => {
                Ok(Self { occid, kind, source_occid, target_occid })
            }
            _ => malformed("a connection needs a type, a source_occid and a target_occid"),
        }
    }
}

/// Returns the entries of a list in an object. One that is missing has none.
pub(super) fn list<'a>(json: &'a Json, name: &str) -> Result<&'a [Json]> {
    match (json, json.get(name)) {
        (Json::Array(_) | Json::Scalar(_), _) => malformed("expected a JSON object"),
        (_, Some(Json::Array(entries))) => Ok(entries),
        (_, Some(other)) if !other.is_blank() => malformed(format!("{name} must be an array")),
        _ => Ok(&[]),
    }
}

pub(super) fn text(json: &Json, name: &str) -> Option<String> {
    json.get(name)?.text().filter(|text| !text.trim().is_empty())
}

/// Reads the number or the name of a type or a symbol. A number that comes as text becomes a number.
fn type_value(json: &Json, name: &str) -> Result<Option<Value>> {
    if json.get(name).is_some_and(|value| !matches!(value, Json::Scalar(_))) {
        return malformed(format!("{name} must be a number or a name"));
    }
    Ok(text(json, name).map(|text| text.trim().parse::<i64>().map_or_else(|_| text.trim().into(), Value::from)))
}
