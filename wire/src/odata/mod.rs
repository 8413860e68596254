//! OData URLs, and the documented shape of an error.

pub mod filter;
pub mod options;
pub mod path;

use serde_json::{Value, json};

/// The documented fields stand at the top level, and again under `error`, where real clients read them.
pub fn error_body(status: u16, code: &str, message: &str, target: &str) -> Value {
    let details = json!({ "code": code, "message": message, "target": target });
    let mut body = json!({ "code": status.to_string(), "message": message, "target": target, "details": details });
    body["error"] = body.clone();
    body
}

/// An error body's stable code and most specific message, or none if the body is no OData error.
pub fn read_error(body: &[u8]) -> Option<(String, String)> {
    let body: Value = serde_json::from_slice(body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body)).ok()?;
    let error = body.get("error").filter(|error| error.is_object()).unwrap_or(&body);
    let field = |name| error["details"][name].as_str().or(error[name].as_str()).map(str::to_string);
    Some((field("code")?, field("message")?))
}

/// The value of one preference in a Prefer header. Empty for a preference without a value.
pub fn preference<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = header.split([',', ';']).map(|part| part.split_once('=').unwrap_or((part, "")));
    pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim().trim_matches('"'))
}

pub fn prefers_minimal(header: &str) -> bool {
    preference(header, "return").is_some_and(|value| value.eq_ignore_ascii_case("minimal"))
}
