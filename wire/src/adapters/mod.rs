//! What the adapters share. An **adapter** lets the clients of another vendor's interface work on the built-in item server.
//!
//! It has two halves. The vault's half reads the credentials, and moves the bytes of files. The item server's half turns
//! the rest into calls of its model. A [`Call`] goes from the first to the second, and an [`Answer`] comes back.

mod answer;
pub mod base64;
mod call;
pub mod inline;

use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::answer::{Answer, DUPLICATE_REQUEST, Piece, Refusal, SignedIn};
pub use self::call::{Call, FileCommit, NewFile, Request, SessionTask, Task};
use crate::{Result, WireError, malformed};

/// Where an item server in another process takes a [`Call`], relative to `/Server`.
pub const ADAPTERS_PATH: &str = "/Adapters";
/// The media type of a written [`Call`] or [`Answer`]: one line of JSON, and then a body as it is.
pub const CONTENT_TYPE: &str = "application/vnd.chunkvault.adapter";

/// One of the interfaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Adapter {
    Maximo,
    Aris,
}

/// Returns the session in a `Cookie` header. Some clients send the cookie's attributes back with it.
pub fn cookie<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let pairs = header.split([';', ',']).filter_map(|pair| pair.split_once('='));
    let values = pairs.filter(|(key, _)| key.trim() == name).map(|(_, value)| value.trim().trim_matches('"'));
    // Another application on the host may have a cookie of the same name. Ours has three parts.
    values.filter(|value| !value.is_empty()).min_by_key(|value| value.split('.').count() != 3)
}

/// Returns a query without the named parameters, and without empty ones. The others stay as they were written.
pub fn query_without(query: &str, names: &[&str]) -> String {
    let is_unwanted = |pair: &str| {
        let mut decoded = form_urlencoded::parse(pair.as_bytes());
        decoded.any(|(name, _)| names.iter().any(|unwanted| unwanted.eq_ignore_ascii_case(name.trim())))
    };
    let mut kept = Vec::new();
    for pair in query.split('&') {
        // A client may append its key with a second question mark.
        let appended = pair.rsplit_once('?').filter(|(_, last)| is_unwanted(last));
        let pair = appended.map_or(pair, |(before, _)| before);
        if !pair.is_empty() && !is_unwanted(pair) {
            kept.push(pair);
        }
    }
    kept.join("&")
}

/// Returns the decoded segments of a path. A Java server puts a session's id after a `;`, so that part is dropped.
pub(crate) fn segments(path: &str) -> Result<Vec<String>> {
    let mut segments = Vec::new();
    for raw in path.split('/') {
        let raw = raw.split(';').next().unwrap_or(raw);
        match percent_decode_str(raw).decode_utf8() {
            Ok(segment) if segment.is_empty() => {}
            Ok(segment) => segments.push(segment.into_owned()),
            Err(_) => return malformed("the path is not valid UTF-8"),
        }
    }
    Ok(segments)
}

/// Fails for a feature that only the vendor's own product has.
pub(crate) fn out_of_scope<T>(what: impl std::fmt::Display) -> Result<T> {
    Err(WireError::Unsupported(format!("chunkvault does not support {what}")))
}

fn write_framed(head: &impl Serialize, body: &[u8]) -> Bytes {
    let mut framed = serde_json::to_vec(head).unwrap_or_default();
    framed.reserve_exact(1 + body.len());
    framed.push(b'\n');
    framed.extend_from_slice(body);
    framed.into()
}

fn read_framed<Head: DeserializeOwned>(framed: &Bytes) -> Option<(Head, Bytes)> {
    let line_end = memchr::memchr(b'\n', framed)?;
    let head = serde_json::from_slice(&framed[..line_end]).ok()?;
    Some((head, framed.slice(line_end + 1..)))
}
