//! The parameters that many calls share: what is shown of an item, which page, and in which order.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use super::attribute::{AttributeType, Language};
use super::guid::Guid;
use crate::adapters::Request;
use crate::odata::filter::{Filter, Test};
use crate::text::excerpt;
use crate::{Result, malformed};

const DEFAULT_PAGE_ITEMS: u32 = 100;
const MAX_PAGE_ITEMS: u32 = 500;

/// What a reply shows of each item.
#[derive(Debug, Clone)]
pub struct Shown {
    pub language: Language,
    /// None stands for all that an item has.
    pub attributes: Option<Vec<AttributeType>>,
    pub has_styled_text: bool,
}

impl Shown {
    /// Reads it from a request.
    pub fn parse(request: &Request) -> Result<Self> {
        let attributes = match request.parameter("attributes") {
            None => Some(vec![AttributeType::name()]),
            Some(list) if list.trim().eq_ignore_ascii_case("all") => None,
            Some(list) => Some(AttributeType::parse_list(&list)?),
        };
        let language = request.parameter("language").map(|tag| Language::parse(&tag)).transpose()?;
        Ok(Self {
            language: language.unwrap_or_else(Language::english),
            attributes,
            has_styled_text: request.has_flag("withstyledtext")?,
        })
    }
}

/// The order of a list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ordering {
    Guid,
    Name { descending: bool },
    Modified { descending: bool },
    Path,
}

impl Ordering {
    /// Compares two places in a list of this order.
    pub fn compare(self, one: &Place, other: &Place) -> std::cmp::Ordering {
        match self {
            Self::Name { descending: true } | Self::Modified { descending: true } => other.cmp(one),
            _ => one.cmp(other),
        }
    }

    /// Reads `orderby`.
    pub fn parse(request: &Request) -> Result<Self> {
        let Some(text) = request.parameter("orderby") else { return Ok(Self::Guid) };
        let word = text.trim().to_ascii_lowercase();
        let descending = word.starts_with('-');
        match word.trim_start_matches(['-', '+']) {
            "name" => Ok(Self::Name { descending }),
            "modified" => Ok(Self::Modified { descending }),
            "path" if !descending => Ok(Self::Path),
            _ => malformed(format!("orderby takes name, -name, modified, -modified or path, not {}", excerpt(&text))),
        }
    }
}

/// An item's place in a list: the text that it is ordered by, and then its GUID.
pub type Place = (String, Guid);

/// Which part of a list is wanted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Page {
    pub size: usize,
    /// Where the page before has ended. So a change to earlier items does not shift this one.
    pub after: Option<Place>,
}

impl Page {
    /// Reads `pagesize` and `pagetoken`.
    pub fn parse(request: &Request) -> Result<Self> {
        let size = request.count("pagesize")?.unwrap_or(DEFAULT_PAGE_ITEMS).min(MAX_PAGE_ITEMS) as usize;
        let Some(token) = request.parameter("pagetoken") else { return Ok(Self { size, after: None }) };
        if let Some((text, guid)) = token.split_once(':')
            && let Ok(Ok(text)) = URL_SAFE_NO_PAD.decode(text).map(String::from_utf8)
            && let Ok(guid) = guid.parse()
        {
            return Ok(Self { size, after: Some((text, guid)) });
        }
        malformed("pagetoken must be what next_pagetoken gave")
    }

    /// Returns the token of the page that follows a place.
    pub fn token_after((text, guid): &Place) -> String {
        format!("{}:{guid}", URL_SAFE_NO_PAD.encode(text))
    }
}

/// Numbers or names of types. An empty list stands for any type.
#[derive(Debug, Clone, Default)]
pub struct TypeList(Vec<String>);

impl TypeList {
    /// Reads types with commas between.
    pub fn parse(text: &str) -> Self {
        Self(text.split(',').map(str::trim).filter(|entry| !entry.is_empty()).map(String::from).collect())
    }

    /// Returns the condition that an item has one of the types, unless any will do.
    pub fn filter(&self) -> Option<Filter> {
        (!self.0.is_empty()).then(|| Filter::on("type", Test::OneOf(self.0.clone())))
    }

    /// Whether a stored type is among them.
    pub fn has(&self, kind: &Value) -> bool {
        let text = kind.as_str().map_or_else(|| kind.to_string(), String::from);
        self.0.is_empty() || self.0.iter().any(|listed| listed.eq_ignore_ascii_case(&text))
    }
}
