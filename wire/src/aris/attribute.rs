//! Attributes: their types, their languages and their values, and the properties in which an item keeps them.

use chunkvault_base::FileId;
use serde_json::Value;

use super::guid::Guid;
use crate::adapters::inline::{FileMember, Members};
use crate::json::Json;
use crate::language::{ENGLISH, parse_code};
use crate::text::{excerpt, parse_flag, parse_unsigned};
use crate::{Result, malformed};

/// What the property of any other attribute than the known ones starts with.
const PREFIX: &str = "at_";
/// What the property of a type that is named by a GUID starts with.
const GUID_PREFIX: &str = "at_guid_";
const MAX_NAME_BYTES: usize = 100;

/// An attribute that stands in one of the properties which all items have.
struct Known {
    property: &'static str,
    number: Option<u64>,
    api_name: &'static str,
    label: &'static str,
}

const KNOWN: [Known; 4] = [
    Known { property: "name", number: Some(1), api_name: "AT_NAME", label: "Name" },
    Known { property: "description", number: Some(9), api_name: "AT_DESC", label: "Description" },
    Known { property: "created_on", number: None, api_name: "AT_CREAT_TIME_STMP", label: "Time of creation" },
    Known { property: "modified_on", number: None, api_name: "AT_LAST_CHNG_2", label: "Last change" },
];

/// The type of an attribute, as the name of the property that holds its value.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct AttributeType(String);

impl AttributeType {
    /// Reads a number, an API name or a GUID. The vendor's catalogue is not public, so any is taken.
    pub fn parse(text: &str) -> Result<Self> {
        let name = text.trim().to_ascii_lowercase();
        let number = parse_unsigned(&name).or_else(|| parse_unsigned(name.strip_prefix(PREFIX)?));
        let is_meant =
            |known: &&Known| known.api_name.eq_ignore_ascii_case(&name) || number.is_some() && known.number == number;
        if let Some(known) = KNOWN.iter().find(is_meant) {
            return Ok(Self(known.property.into()));
        }
        if let Ok(guid) = name.parse::<Guid>() {
            return Ok(Self(format!("{GUID_PREFIX}{}", guid.id().to_ascii_lowercase())));
        }
        if let Some(number) = number {
            return Ok(Self(format!("{PREFIX}{number}")));
        }
        let is_plain =
            name.len() <= MAX_NAME_BYTES && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_plain || name.len() == PREFIX.len() || !name.starts_with(PREFIX) {
            return malformed(format!(
                "{} is no attribute type: give a number, a name such as AT_NAME, or a GUID",
                excerpt(text)
            ));
        }
        Ok(Self(name))
    }

    /// Reads types with commas between.
    pub fn parse_list(text: &str) -> Result<Vec<Self>> {
        text.split(',').filter(|entry| !entry.trim().is_empty()).map(Self::parse).collect()
    }

    /// Returns the type of the name.
    pub fn name() -> Self {
        Self(KNOWN[0].property.into())
    }

    /// Returns the type whose value or file a property holds, if there is one.
    pub fn of_property(property: &str) -> Option<Self> {
        let property = property.strip_prefix("binary_").unwrap_or(property);
        let is_attribute = property.starts_with(PREFIX) || KNOWN.iter().any(|known| known.property == property);
        is_attribute.then(|| Self(property.into()))
    }

    /// Whether a property holds the value of an attribute that a client sets, or its styled text.
    pub fn is_text_property(property: &str) -> bool {
        let property = property.strip_prefix("styled_").unwrap_or(property);
        property.starts_with(PREFIX) || ["name", "description"].contains(&property)
    }

    /// Returns the property that holds its value.
    pub fn property(&self) -> &str {
        &self.0
    }

    /// Returns the property that holds its value as HTML.
    pub fn styled_property(&self) -> String {
        format!("styled_{}", self.0)
    }

    /// Returns the property that links to its File, if it is binary.
    pub fn file_property(&self) -> String {
        format!("binary_{}", self.0)
    }

    /// Whether it is one of the two times that only the server sets.
    pub fn is_timestamp(&self) -> bool {
        self.known().is_some_and(|known| known.number.is_none())
    }

    /// Returns its `type` in a reply: its number where that is known, and otherwise what the client has called it.
    pub fn shown(&self) -> Value {
        let number = self.known().map_or_else(|| parse_unsigned(self.0.strip_prefix(PREFIX)?), |known| known.number);
        let guid = self.0.strip_prefix(GUID_PREFIX).and_then(|digits| digits.parse::<Guid>().ok());
        match (number, guid) {
            (Some(number), _) => number.into(),
            (None, Some(guid)) => guid.to_string().into(),
            (None, None) => self.api_name().into(),
        }
    }

    /// Returns its name for programs, such as `AT_NAME`.
    pub fn api_name(&self) -> String {
        self.known().map_or_else(|| self.0.to_uppercase(), |known| known.api_name.into())
    }

    /// Returns its name for people.
    pub fn label(&self) -> String {
        self.known().map_or_else(|| self.api_name(), |known| known.label.into())
    }

    /// Fails for a type that a client cannot set or remove.
    pub fn require_writable(&self) -> Result<()> {
        if self.is_timestamp() {
            return malformed(format!("{} is set by the server alone", self.api_name()));
        }
        Ok(())
    }

    fn known(&self) -> Option<&'static Known> {
        KNOWN.iter().find(|known| known.property == self.0)
    }
}

/// A language such as `de_DE`. Items tell only `de` from `en`, and not one region from another.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Language {
    pub code: String,
    /// How a reply writes it.
    pub tag: String,
}

impl Language {
    /// Returns the language of the database.
    pub fn english() -> Self {
        Self { code: ENGLISH.into(), tag: "en_US".into() }
    }

    /// Reads `de`, `de_DE` or `de-DE`.
    pub fn parse(text: &str) -> Result<Self> {
        let (code, region) = text.trim().split_once(['_', '-']).unwrap_or((text, ""));
        let code = parse_code(code)?;
        Ok(match parse_code(region) {
            Ok(region) => Self { tag: format!("{code}_{}", region.to_uppercase()), code },
            Err(_) if code == ENGLISH => Self::english(),
            Err(_) => Self { tag: code.clone(), code },
        })
    }
}

/// An attribute in a request.
#[derive(Debug, Clone, PartialEq)]
pub struct Attribute {
    pub kind: AttributeType,
    /// With none, the request's own counts.
    pub language: Option<Language>,
    pub value: AttributeValue,
}

/// What an attribute is set to.
#[derive(Debug, Clone, PartialEq)]
pub enum AttributeValue {
    Plain(Value),
    /// Simple HTML.
    Styled(String),
    /// The file that has come with the request under this id.
    File(FileId),
}

impl Attribute {
    /// Reads an attribute whose file, if it has one, the vault has taken out.
    pub(super) fn parse(json: &Json) -> Result<Self> {
        let Json::Object(members) = json else { return malformed("an attribute must be a JSON object") };
        let kind = type_in(members)?;
        let text = |name| json.get(name)?.text().filter(|text| !text.is_empty());
        let value = match (json.get("value"), text("styled_value")) {
            _ if is_binary(members)? => text("value").and_then(|id| id.parse().ok()).map(AttributeValue::File),
            (_, Some(html)) => Some(AttributeValue::Styled(html)),
            (Some(Json::Object(_)), None) => {
                return malformed(format!("the value of {} is an object", kind.api_name()));
            }
            (Some(value), None) if !value.is_blank() => Some(AttributeValue::Plain(value.to_value()?)),
            _ => None,
        };
        let Some(value) = value else {
            return malformed(format!(
                "{} needs a value; remove an attribute with DELETE .../attributes",
                kind.api_name()
            ));
        };
        Ok(Self { kind, language: text("language").map(|tag| Language::parse(&tag)).transpose()?, value })
    }
}

fn text_in(members: &Members, name: &str) -> Option<String> {
    members.iter().find(|(key, _)| key == name)?.1.text().filter(|text| !text.trim().is_empty())
}

fn type_in(members: &Members) -> Result<AttributeType> {
    match text_in(members, "type").or_else(|| text_in(members, "apiname")) {
        Some(text) => AttributeType::parse(&text),
        None => malformed("an attribute needs a type"),
    }
}

fn is_binary(members: &Members) -> Result<bool> {
    text_in(members, "binary").map_or(Ok(false), |flag| parse_flag("binary", &flag))
}

/// Finds the file in an attribute that is marked as binary.
pub fn find_inline_file(list: &str, members: &Members) -> Result<Option<FileMember>> {
    if list != "attributes" || !is_binary(members)? {
        return Ok(None);
    }
    let kind = type_in(members)?;
    kind.require_writable()?;
    let name = text_in(members, "filename").unwrap_or_else(|| format!("{}.bin", kind.api_name()));
    Ok(members.iter().position(|(key, _)| key == "value").map(|member| FileMember { member, name }))
}
