//! The body of a change: a record with its child rows and attachments, in either form of JSON.

use std::collections::HashSet;

use serde_json::Value;

use super::DOCLINKS;
use super::attachment::{Attachment, SentBack, has_content};
use super::form::plain_name;
use super::route::{Part, Route};
use super::scope::require_ordinary_child;
use crate::adapters::inline::Members;
use crate::json::Json;
use crate::text::excerpt;
use crate::{Result, malformed};

/// The members that say where a record or a row is.
const ADDRESSES: [&str; 4] = ["href", "rdf:about", "rdf:resource", "localref"];

/// What a request gives for one record or row.
#[derive(Debug, Clone, Default)]
pub struct Record {
    /// An empty text has become null, as it does in Maximo.
    pub fields: Vec<(String, Value)>,
    pub children: Vec<(String, Vec<Record>)>,
    pub new_attachments: Vec<Attachment>,
    /// The numbers of the attachments that are to go.
    pub deleted_attachments: Vec<u64>,
    pub sent_back_attachments: Vec<SentBack>,
    pub action: Option<RecordAction>,
    pub href: Option<String>,
    /// The stamp that it had when the client read it.
    pub rowstamp: Option<String>,
}

/// The value of `_action`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordAction {
    Add,
    /// Keeps the rows that are not given.
    Change,
    /// Replaces the rows of each child that is given.
    Replace,
    /// Does as `Change`, or adds what is absent.
    AddChange,
    Delete,
}

impl RecordAction {
    fn parse(text: &str) -> Result<Self> {
        Ok(match text.to_ascii_lowercase().as_str() {
            "add" => Self::Add,
            "change" => Self::Change,
            "update" | "replace" => Self::Replace,
            "addchange" => Self::AddChange,
            "delete" => Self::Delete,
            _ => return malformed(format!("_action takes Add, Change, Update or Delete, not {}", excerpt(text))),
        })
    }

    pub(super) fn of(members: &Members) -> Result<Option<Self>> {
        let text = member(members, "_action").and_then(Json::text).filter(|text| !text.is_empty());
        text.map(|text| Self::parse(&text)).transpose()
    }
}

impl Record {
    /// Reads a record. What only a reply has, such as its links, is passed over, since clients send back what they have read.
    pub fn parse(json: &Json) -> Result<Self> {
        let members = match json {
            Json::Object(members) => members,
            Json::Scalar(_) if json.is_blank() => return Ok(Self::default()),
            _ => return malformed("a record must be a JSON object"),
        };
        let mut record = Self {
            action: RecordAction::of(members)?,
            href: href_in(members),
            rowstamp: member(members, "_rowstamp").and_then(Json::text),
            ..Self::default()
        };
        let mut names = HashSet::new();
        for (key, value) in members {
            let name = plain_name(key);
            if is_about_the_record(key, &name) {
                continue;
            }
            if !names.insert(name.clone()) {
                return malformed(format!("{} is given twice, in two spellings", excerpt(&name)));
            }
            record.add(name, value)?;
        }
        Ok(record)
    }

    /// Returns the text of a field, unless it is missing or null.
    pub fn text(&self, name: &str) -> Option<String> {
        match self.fields.iter().rfind(|(known, _)| known == name)? {
            (_, Value::Null) => None,
            (_, Value::String(text)) => Some(text.clone()),
            (_, other) => Some(other.to_string()),
        }
    }

    /// Whether it says anything of attachments.
    pub fn has_attachments(&self) -> bool {
        !(self.new_attachments.is_empty()
            && self.sent_back_attachments.is_empty()
            && self.deleted_attachments.is_empty())
    }

    fn add(&mut self, name: String, value: &Json) -> Result<()> {
        let is_row = |value: &Json| !matches!(value, Json::Scalar(_));
        match value {
            _ if name == DOCLINKS => return self.attach(value),
            Json::Array(rows) if rows.is_empty() || rows.iter().any(is_row) => {
                require_ordinary_child(&name)?;
                self.children.push((name, rows.iter().map(Self::parse).collect::<Result<_>>()?));
            }
            Json::Object(_) => {
                return malformed(format!("{} must be a plain value, or an array of child rows", excerpt(&name)));
            }
            _ if value.is_blank() => self.fields.push((name, Value::Null)),
            _ => self.fields.push((name, value.to_value()?)),
        }
        Ok(())
    }

    /// Reads an entry of `doclinks`, an array of those, or the list as a reply has it.
    fn attach(&mut self, json: &Json) -> Result<()> {
        let members = match json {
            Json::Object(members) => members,
            Json::Array(entries) => return entries.iter().try_for_each(|entry| self.attach(entry)),
            Json::Scalar(_) if json.is_blank() => return Ok(()),
            Json::Scalar(_) => return malformed("each entry of doclinks must be a JSON object"),
        };
        let is_deleted = RecordAction::of(members)? == Some(RecordAction::Delete);
        match href_in(members).map(|href| Route::of_link(&href)).transpose()? {
            None if !is_deleted => self.new_attachments.push(Attachment::inline(members)?),
            Some(Route::Record(_, _, Part::Attachment(number))) if is_deleted => self.deleted_attachments.push(number),
            Some(Route::Record(set, id, Part::Attachment(number))) => {
                self.sent_back_attachments.push(SentBack::parse((set, id), number, members)?);
            }
            Some(Route::Record(_, _, Part::Attachments)) if !is_deleted && !has_content(members) => {
                let Some(Json::Array(entries)) = member(members, "member") else { return Ok(()) };
                if entries.iter().any(|entry| matches!(entry, Json::Object(members) if has_content(members))) {
                    return malformed("to bring new attachments, doclinks itself must be an array");
                }
                return entries.iter().try_for_each(|entry| self.attach(entry));
            }
            _ => return malformed("an attachment that exists is named by its href"),
        }
        Ok(())
    }
}

/// Whether a member is no field and no child.
fn is_about_the_record(key: &str, name: &str) -> bool {
    ADDRESSES.contains(&key)
        || ["_action", "_rowstamp", "_id", "_bulkid", "prefixes"].contains(&name)
        || name.ends_with("_collectionref")
        || name.ends_with("._dbcount")
}

/// Returns a member by its plain name, whatever the case of its letters.
pub(super) fn member<'a>(members: &'a Members, name: &str) -> Option<&'a Json> {
    let (_, value) = members.iter().find(|(key, _)| plain_name(key).eq_ignore_ascii_case(name))?;
    Some(value)
}

/// Returns the address that an object states for itself.
pub(super) fn href_in(members: &Members) -> Option<String> {
    let text_of = |name: &&str| members.iter().find(|(key, _)| key == name)?.1.text();
    ADDRESSES.iter().filter_map(text_of).find(|href| !href.is_empty())
}
