//! The Content-Disposition of a download. An upload's is unreliable, and is never read.

use super::text::url_escape;

pub fn attachment(name: &str) -> String {
    let plain = |c: char| if matches!(c, ' '..='~') && !matches!(c, '"' | '\\' | '%' | ';' | '/') { c } else { '_' };
    format!(
        "attachment; filename=\"{}\"; filename*=UTF-8''{}",
        name.chars().map(plain).collect::<String>(),
        url_escape(name)
    )
}

/// Reads what [`attachment`] wrote, or a plain `filename`.
pub fn file_name(header: &str) -> Option<String> {
    let parameter = |name| header.split(';').find_map(|part| super::text::strip_prefix_any_case(part.trim(), name));
    match parameter("filename*=utf-8''") {
        Some(escaped) => Some(percent_encoding::percent_decode_str(escaped).decode_utf8_lossy().into_owned()),
        None => parameter("filename=").map(|name| name.trim_matches('"').to_string()),
    }
}
