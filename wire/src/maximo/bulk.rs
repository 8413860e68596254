//! The entries of a bulk request, each of which is a change to one record.

use serde_json::{Value, json};

use super::form::{Form, error_body};
use super::record::{Record, RecordAction};
use super::route::Verb;
use crate::adapters::Refusal;
use crate::json::Json;
use crate::text::excerpt;
use crate::{Result, malformed};

/// One entry, in whichever of the two forms it was written.
#[derive(Debug)]
pub struct BulkEntry {
    pub verb: Verb,
    /// Its `href` is the entry's address, if it has one.
    pub record: Record,
    /// What the reply is to show of the record, in place of the request's `properties`.
    pub properties: Option<String>,
}

impl BulkEntry {
    /// Reads an entry. `merges` is what the request's own `patchtype` says.
    pub fn parse(entry: &Json, merges: bool) -> Result<Self> {
        let meta = entry.get("_meta");
        let stated = |name| meta?.get(name)?.text().filter(|text| !text.is_empty());
        let mut record = match (entry.get("_data"), meta) {
            (Some(data), _) => Record::parse(data)?,
            (None, Some(_)) => Record::default(),
            (None, None) => Record::parse(entry)?,
        };
        record.href = stated("uri").or(record.href);

        let merges = stated("patchtype").map_or(merges, |kind| kind.eq_ignore_ascii_case("merge"));
        let verb = match (stated("method"), record.action) {
            (Some(method), _) => match Verb::named(&method, merges) {
                Some(verb) if !matches!(verb, Verb::Get | Verb::Bulk) => verb,
                _ => return malformed(format!("_meta.method takes PATCH, MERGE or DELETE, not {}", excerpt(&method))),
            },
            (None, Some(RecordAction::Add)) => Verb::Post,
            (None, Some(RecordAction::AddChange)) => Verb::Sync { merges: true },
            (None, Some(RecordAction::Change)) => Verb::Merge,
            (None, Some(RecordAction::Delete)) => Verb::Delete,
            (None, None) if record.href.is_none() => Verb::Post,
            (None, Some(RecordAction::Replace) | None) if merges => Verb::Merge,
            (None, Some(RecordAction::Replace) | None) => Verb::Patch,
        };
        Ok(Self { verb, record, properties: stated("properties") })
    }
}

/// Returns what the reply says of an entry that has failed.
pub fn failed_entry(form: Form, root: &str, refusal: &Refusal) -> Value {
    let (status, error) = error_body(form, root, refusal);
    json!({ "_responsedata": error, "_responsemeta": { "status": status.to_string() } })
}
