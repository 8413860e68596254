//! The entries of a bulk request, each of which is a change to one record.

use serde_json::{Value, json};

use super::form::{Form, error_body};
use super::record::{Record, RecordAction};
use super::route::Verb;
use crate::adapters::Refusal;
use crate::json::Json;
use crate::text::excerpt;
use crate::{Result, malformed};

const META_MEMBERS: [&str; 4] = ["uri", "method", "patchtype", "properties"];

/// One entry, in whichever of the two forms it was written.
#[derive(Debug)]
pub struct BulkEntry {
    pub verb: Verb,
    /// Where the entry goes, if not to the request's own set.
    pub uri: Option<String>,
    pub record: Record,
    /// What the reply is to show of the record, in place of the request's `properties`.
    pub properties: Option<String>,
}

impl BulkEntry {
    /// Reads an entry. `merges` is what the request's own `patchtype` says.
    pub fn parse(entry: &Json, merges: bool) -> Result<Self> {
        let meta = entry.get("_meta");
        let stated = |name| meta?.get(name)?.text().filter(|text| !text.is_empty());
        let is_beside_data = |(key, _): &(String, Json)| !["_data", "_meta", "_bulkid"].contains(&key.as_str());
        let record = match (entry, entry.get("_data"), meta) {
            (_, None, None) => Record::parse(entry)?,
            (Json::Object(members), ..) if members.iter().any(is_beside_data) => {
                return malformed("an entry with _data or _meta has nothing beside those two");
            }
            (_, Some(data), _) => Record::parse(data)?,
            (_, None, Some(_)) if stated("uri").is_none() => return malformed("an entry needs _data, or _meta.uri"),
            (_, None, Some(_)) => Record::default(),
        };
        let uri = stated("uri");
        if let Some(Json::Object(members)) = meta
            && let Some((name, _)) = members.iter().find(|(name, _)| !META_MEMBERS.contains(&name.as_str()))
        {
            return malformed(format!("_meta takes {}, not {}", META_MEMBERS.join(", "), excerpt(name)));
        }

        let merges = stated("patchtype").map_or(merges, |kind| kind.eq_ignore_ascii_case("merge"));
        let verb = match (stated("method"), record.action) {
            (Some(method), _) => match Verb::named(&method, merges) {
                Some(verb) if !matches!(verb, Verb::Get | Verb::Bulk) => verb,
                _ => return malformed(format!("_meta.method takes PATCH, MERGE or DELETE, not {}", excerpt(&method))),
            },
            (None, Some(RecordAction::Add)) => Verb::Post,
            (None, Some(RecordAction::AddChange)) => Verb::Sync { merges },
            (None, Some(RecordAction::Delete)) => Verb::Delete,
            (None, None) if uri.is_none() && record.href.is_none() => Verb::Post,
            (None, _) if merges => Verb::Merge,
            (None, _) => Verb::Patch,
        };
        Ok(Self { verb, uri, record, properties: stated("properties") })
    }
}

/// Returns what the reply says of an entry that has failed.
pub fn failed_entry(form: Form, root: &str, refusal: &Refusal) -> Value {
    let (status, error) = error_body(form, root, refusal);
    json!({ "_responsedata": error, "_responsemeta": { "status": status.to_string() } })
}
