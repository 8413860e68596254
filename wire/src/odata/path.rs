//! Resource paths such as `Part('ID')/Part_CAD/$ref`.

use percent_encoding::percent_decode_str;

use crate::text::{excerpt, strip_prefix_any_case};
use crate::{Result, malformed};

const MAX_SEGMENTS: usize = 64;

/// One step of a path, such as `Part('ID')` or `$ref`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Segment {
    pub name: String,
    /// What stands in the parentheses, without its quotes.
    pub key: Option<String>,
}

impl Segment {
    /// Tells whether the segment has this name, whatever its case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

/// Splits a URL into what stands before and after its `?`. The query is empty if there is none.
pub fn split_query(url: &str) -> (&str, &str) {
    url.split_once('?').unwrap_or((url, ""))
}

/// Makes a URL or path relative to the service root, so that `https://host/Server/odata/Part` becomes `Part`.
///
/// The host is dropped, and is never used.
pub fn relative(url: &str) -> &str {
    let path_and_query = without_origin(url.trim());
    below_service_root(path_and_query).trim_start_matches('/')
}

/// Cuts the scheme and the host off an absolute URL.
fn without_origin(url: &str) -> &str {
    let after_scheme = strip_prefix_any_case(url, "http://").or(strip_prefix_any_case(url, "https://"));
    let Some(after_scheme) = after_scheme else {
        return url;
    };
    match after_scheme.find('/') {
        Some(path_start) => &after_scheme[path_start..],
        None => "",
    }
}

/// Returns what follows the first segment named `odata`, or everything if there is no such segment.
fn below_service_root(path_and_query: &str) -> &str {
    let (path, _) = split_query(path_and_query);
    let mut next_segment_start = 0;
    for segment in path.split('/') {
        next_segment_start += segment.len() + 1;
        if segment.eq_ignore_ascii_case("odata") {
            return path_and_query.get(next_segment_start..).unwrap_or_default();
        }
    }
    path_and_query
}

/// Decodes a path that has no query, and splits it into its segments.
pub fn parse(path: &str) -> Result<Vec<Segment>> {
    let Ok(path) = percent_decode_str(path).decode_utf8() else {
        return malformed("the path is not valid UTF-8");
    };

    let pieces: Vec<_> = path.split('/').filter(|piece| !piece.is_empty()).take(MAX_SEGMENTS + 1).collect();
    if pieces.len() > MAX_SEGMENTS {
        return malformed(format!("the path has more than {MAX_SEGMENTS} segments"));
    }
    pieces.into_iter().map(parse_segment).collect()
}

fn parse_segment(piece: &str) -> Result<Segment> {
    let mut name = piece;
    let mut key = None;
    if let Some((before, after)) = piece.split_once('(') {
        let Some(in_parentheses) = after.strip_suffix(')') else {
            return malformed(format!("the path segment {} must end with `)`", excerpt(piece)));
        };
        name = before;
        key = Some(bare_key(in_parentheses).to_string());
    }

    let name = name.trim();
    if !is_plain_name(name) {
        return malformed(format!("{} is not a name in a path", excerpt(piece)));
    }
    Ok(Segment { name: name.into(), key })
}

/// Returns the `ID` in `'ID'` or `id='ID'`.
fn bare_key(key: &str) -> &str {
    let quoted = key.strip_prefix("id=").unwrap_or(key);
    quoted.trim().trim_matches('\'')
}

/// Tells whether a name is free of anything that another server could read as a further step of the path, such as `..`
/// or a second layer of escapes.
fn is_plain_name(name: &str) -> bool {
    let is_empty_or_dots = name.trim_matches('.').is_empty();
    let is_special = |character: char| character.is_control() || matches!(character, '\\' | '%' | ';');
    !is_empty_or_dots && !name.contains(is_special)
}

/// Returns the id in a reference such as `File('ID')`, which is the key of its last segment.
pub fn last_key(url: &str) -> Option<String> {
    let mut segments = parse(relative(url)).ok()?;
    segments.pop()?.key
}
