//! Resource paths such as `Part('ID')/Part_CAD/$ref`.

use super::super::text::{excerpt, strip_prefix_any_case};
use super::super::{Result, malformed};

const MAX_SEGMENTS: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Segment {
    pub name: String,
    pub key: Option<String>,
}

impl Segment {
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

pub fn split_query(url: &str) -> (&str, &str) {
    url.split_once('?').unwrap_or((url, ""))
}

/// An absolute URL or path, made relative to the service root. Its host is never used.
pub fn relative(url: &str) -> &str {
    let mut rest = url.trim();
    if let Some(after) = strip_prefix_any_case(rest, "http://").or(strip_prefix_any_case(rest, "https://")) {
        rest = after.find('/').map_or("", |slash| &after[slash..]);
    }
    let mut offset = 0;
    for segment in split_query(rest).0.split('/') {
        offset += segment.len() + 1;
        if segment.eq_ignore_ascii_case("odata") {
            rest = rest.get(offset..).unwrap_or_default();
            break;
        }
    }
    rest.trim_start_matches('/')
}

pub fn parse(path: &str) -> Result<Vec<Segment>> {
    let Ok(path) = percent_encoding::percent_decode_str(path).decode_utf8() else {
        return malformed("the path is not valid UTF-8");
    };
    let pieces: Vec<_> = path.split('/').filter(|piece| !piece.is_empty()).take(MAX_SEGMENTS + 1).collect();
    if pieces.len() > MAX_SEGMENTS {
        return malformed(format!("the path has more than {MAX_SEGMENTS} segments"));
    }
    pieces.into_iter().map(segment).collect()
}

fn segment(piece: &str) -> Result<Segment> {
    let (name, key) = match piece.split_once('(') {
        None => (piece, None),
        Some((name, rest)) => match rest.strip_suffix(')') {
            Some(key) => (name, Some(key.strip_prefix("id=").unwrap_or(key).trim().trim_matches('\'').to_string())),
            None => return malformed(format!("the path segment {} must end with `)`", excerpt(piece))),
        },
    };
    let name = name.trim();
    if name.trim_matches('.').is_empty() || name.contains(|c: char| c.is_control() || matches!(c, '\\' | '%' | ';')) {
        return malformed(format!("{} is not a name in a path", excerpt(piece)));
    }
    Ok(Segment { name: name.into(), key })
}

/// The id in a reference such as `File('ID')`.
pub fn last_key(url: &str) -> Option<String> {
    parse(relative(url)).ok()?.pop()?.key
}
