//! The syntax of OData: resource paths, query options, the Prefer header and the body of an error.

pub mod filter;
pub mod options;
pub mod path;

use serde_json::{Value, json};

use crate::text::{unquote, without_utf8_bom};

/// Builds the JSON body of an error.
///
/// The documented fields stand at the top level, and again under `error`, where real clients read them.
pub fn error_body(status: u16, code: &str, message: &str, target: &str) -> Value {
    let details = json!({ "code": code, "message": message, "target": target });
    let mut body = json!({ "code": status.to_string(), "message": message, "target": target, "details": details });
    body["error"] = body.clone();
    body
}

/// Returns the stable code and the most specific message of an error, or `None` if the body is no OData error.
pub fn read_error(body: &[u8]) -> Option<(String, String)> {
    let body: Value = serde_json::from_slice(without_utf8_bom(body)).ok()?;
    let error = match body.get("error") {
        Some(nested) if nested.is_object() => nested,
        _ => &body,
    };

    let most_specific = |field: &str| error["details"][field].as_str().or(error[field].as_str());
    let code = most_specific("code")?;
    let message = most_specific("message")?;
    Some((code.to_string(), message.to_string()))
}

/// Returns the value of one preference in a Prefer header. A preference without a value has an empty one.
pub fn preference<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    for entry in header.split([',', ';']) {
        let (key, value) = entry.split_once('=').unwrap_or((entry, ""));
        if key.trim().eq_ignore_ascii_case(name) {
            return Some(unquote(value));
        }
    }
    None
}

/// Tells whether a Prefer header says `return=minimal`, which asks for a reply without the item in it.
pub fn prefers_minimal(header: &str) -> bool {
    preference(header, "return").is_some_and(|value| value.eq_ignore_ascii_case("minimal"))
}
