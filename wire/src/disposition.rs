//! The Content-Disposition header of a download, which gives the file its name.
//!
//! An upload's Content-Disposition is unreliable. Its name is only shown to a hook, and the commit names the File.

use percent_encoding::percent_decode_str;

use crate::text::{strip_prefix_any_case, url_escape};

/// Writes the header that makes a browser save a download under this name.
///
/// The name stands in it twice: exactly in `filename*`, and as plain ASCII in `filename` for older clients.
pub fn attachment(name: &str) -> String {
    let ascii_name = name.replace(|character| !is_safe_in_quotes(character), "_");
    let escaped_name = url_escape(name);
    format!("attachment; filename=\"{ascii_name}\"; filename*=UTF-8''{escaped_name}")
}

fn is_safe_in_quotes(character: char) -> bool {
    let is_printable_ascii = matches!(character, ' '..='~');
    is_printable_ascii && !matches!(character, '"' | '\\' | '%' | ';' | '/')
}

/// Reads the name from a header that [`attachment`] wrote, or from one that has only a plain `filename`.
pub fn file_name(header: &str) -> Option<String> {
    let value_after = |prefix| header.split(';').find_map(|part| strip_prefix_any_case(part.trim(), prefix));

    if let Some(escaped) = value_after("filename*=utf-8''") {
        return Some(percent_decode_str(escaped).decode_utf8_lossy().into_owned());
    }
    let quoted = value_after("filename=")?;
    Some(quoted.trim_matches('"').to_string())
}
