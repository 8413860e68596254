//! Text as people and their tools save it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Result, WireError};

/// Decodes UTF-8 or UTF-16, with or without a byte order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_bytes..]);
    text.ok_or_else(|| WireError::Malformed(format!("the text is not valid {}; save it as UTF-8", encoding.name())))
}

/// Digits only: `parse` alone would take a sign.
pub fn unsigned(text: &str) -> Option<u64> {
    let text = text.trim();
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}

pub fn strip_prefix_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// The start of a login or a name, which may be of any length, for a header, a token or a log line.
pub fn short_name(name: &str) -> String {
    name.chars().take(80).collect()
}

/// Someone's text, quoted and cut short for use in a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// A query string's value, whatever the case of its name.
pub fn query_value(query: &str, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(query.as_bytes());
    pairs.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.into_owned())
}

/// Escapes all but the characters that mean nothing in any part of a URL.
pub fn url_escape(text: &str) -> String {
    const RESERVED: &percent_encoding::AsciiSet =
        &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    percent_encoding::utf8_percent_encode(text, RESERVED).to_string()
}

/// Escapes only what cannot stand in a request line.
pub fn url_mend(url: &str) -> String {
    const FORBIDDEN: &percent_encoding::AsciiSet =
        &percent_encoding::CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'#').add(b'`').add(b'\\');
    percent_encoding::utf8_percent_encode(url, FORBIDDEN).to_string()
}

/// `H:MM` or `HH:MM`, up to `24:00`, as minutes since midnight.
pub fn minute_of_day(text: &str) -> Option<u32> {
    let (hours, minutes) = text.trim().split_once(':')?;
    let minutes = unsigned(minutes).filter(|value| minutes.len() == 2 && *value < 60)?;
    let total = unsigned(hours)?.checked_mul(60)?.checked_add(minutes)?;
    u32::try_from(total).ok().filter(|total| *total <= 24 * 60)
}
