//! Reading items from OData JSON, in each of the forms that item servers write.

use std::str::FromStr;

use bytes::Bytes;
use chunkvault_base::calls::Lookup;
use chunkvault_base::extension::{LOCATED_TRANSACTION, ORIGIN, Origin};
use chunkvault_base::{FileRecord, Located, Region, VaultId};
use chunkvault_wire::odata::path::last_key;
use http::Response;
use serde::Deserialize;
use serde_json::Value;

use super::error::{Result, UpstreamError};

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// Returns the JSON of a successful reply, which is null if the reply has no body.
pub fn read_json(response: &Response<Bytes>) -> Result<Value> {
    if !response.status().is_success() {
        return Err(UpstreamError::from_response(response));
    }
    let body = response.body();
    if body.is_empty() {
        return Ok(Value::Null);
    }
    let text = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
    serde_json::from_slice(text).map_err(|error| UpstreamError::Unavailable(format!("its answer is not JSON: {error}")))
}

/// Returns the entities in the answer to a GET of the set at `path`.
pub fn entities_of(mut answer: Value, path: &str) -> Result<Vec<Value>> {
    match answer.get_mut("value").map(Value::take) {
        Some(Value::Array(entities)) => Ok(entities),
        _ => Err(UpstreamError::Unavailable(format!("its answer to {path} has no list"))),
    }
}

/// Reads a whole number, which item servers write with or without quotes.
pub fn number(value: &Value) -> Option<u64> {
    match value.as_str() {
        Some(text) => text.trim().parse().ok(),
        None => value.as_u64(),
    }
}

/// Returns the id that an item property points to, in whichever form the reply gives it.
pub fn linked_id<Id: FromStr>(entity: &Value, name: &str) -> Option<Id> {
    let annotated = &entity[format!("{name}@aras.id")];
    let bare = &entity[name];
    let expanded = &bare["id"];
    if let Some(id) = annotated.as_str().or(bare.as_str()).or(expanded.as_str()) {
        return id.parse().ok();
    }
    let link = entity[format!("{name}@odata.navigationLink")].as_str()?;
    last_key(link)?.parse().ok()
}

/// Returns the expanded rows of one of an entity's relationships.
pub fn rows<'a>(entity: &'a Value, relationship: &str) -> &'a [Value] {
    entity[relationship].as_array().map_or(&[], Vec::as_slice)
}

/// Reads a Vault item. It gives none for one that lacks an id or a URL.
pub fn region_of(entity: &Value) -> Option<Region> {
    Some(Region {
        id: entity["id"].as_str()?.parse().ok()?,
        name: entity["name"].as_str().unwrap_or_default().into(),
        url: entity["vault_url"].as_str()?.into(),
    })
}

/// Reads a File item with its Located rows, for the vault `here`.
pub fn found_file(entity: &Value, here: VaultId) -> Lookup {
    let mut located = Vec::new();
    let mut rows_here = Vec::new();
    for row in rows(entity, "Located") {
        let Some(vault) = linked_id(row, "related_id") else { continue };
        located.push(Located {
            vault,
            version: number(&row["file_version"]).unwrap_or(1),
            transaction: row[LOCATED_TRANSACTION].as_str().and_then(|id| id.parse().ok()),
        });
        if vault == here
            && let Some(id) = row["id"].as_str().and_then(|id| id.parse().ok())
        {
            rows_here.push(id);
        }
    }

    let record = FileRecord {
        size: number(&entity["file_size"]),
        md5: entity["checksum"].as_str().and_then(|md5| md5.trim().parse().ok()),
        located,
        origin: Origin::deserialize(&entity[ORIGIN]).unwrap_or_default(),
    };
    Lookup::Found { record, name: entity["filename"].as_str().map(str::to_string), rows_here }
}

/// Reads from a User item the vault that the user would rather read from.
pub fn preferred_vault_of(user: &Value) -> Option<VaultId> {
    let priority = |row: &&Value| number(&row["priority"]).unwrap_or(u64::MAX);
    let first = rows(user, "ReadPriority").iter().min_by_key(priority);
    first.and_then(|row| linked_id(row, "related_id")).or_else(|| linked_id(user, "default_vault"))
}
