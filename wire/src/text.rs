//! Decoding, escaping and shortening of text, and the smallest pieces of syntax that the other parsers share.

use std::borrow::Cow;

use base64::alphabet;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::{Result, malformed};

/// How much of someone else's text is repeated in a message, a header or a log line.
const MAX_QUOTED_CHARS: usize = 80;
const MINUTES_PER_HOUR: u64 = 60;
const MINUTES_PER_DAY: u64 = 24 * MINUTES_PER_HOUR;

/// Reads base64 with or without its padding.
pub(crate) const LENIENT_BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// Decodes UTF-8 or UTF-16, with or without a byte order mark, because people's tools save text in all these forms.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (encoding, bom_bytes) = match Encoding::for_bom(bytes) {
        Some(marked) => marked,
        None => (guess_encoding(bytes), 0),
    };

    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_bytes..]) {
        Some(text) => Ok(text),
        None => malformed(format!("the text is not valid {}; save it as UTF-8", encoding.name())),
    }
}

/// Guesses the encoding from the first character. If that is ASCII, UTF-16 puts a zero byte beside it.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

/// Cuts off a leading UTF-8 byte order mark, if there is one.
pub(crate) fn without_utf8_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes)
}

/// Parses a whole number that consists only of digits. [`str::parse`] alone would also take a sign.
pub fn parse_unsigned(text: &str) -> Option<u64> {
    let digits = text.trim();
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    digits.parse().ok()
}

/// Reads a truth value from a request's text.
pub fn parse_flag(name: &str, text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => malformed(format!("{name} must be true or false, not {}", excerpt(text.trim()))),
    }
}

/// Returns a name with a capital first letter, as a type or a relationship has.
pub fn capitalised(name: &str) -> String {
    let mut letters = name.chars();
    let Some(first) = letters.next() else { return String::new() };
    format!("{}{}", first.to_uppercase(), letters.as_str())
}

/// Returns what follows the prefix, as [`str::strip_prefix`] does, but ignores the case of ASCII letters.
pub fn strip_prefix_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// Returns the rest of a path that is `root` or lies below it.
pub fn below<'a>(root: &str, path: &'a str) -> Option<&'a str> {
    strip_prefix_any_case(path, root).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Returns the form in which two texts are equal if they differ only in the case of their letters.
///
/// A letter changes only if it is the one capital of a small letter. So every form stands for at most two letters,
/// and none outside ASCII becomes one inside.
pub fn fold_case(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    text.chars().map(|letter| small_of(letter).unwrap_or(letter)).collect()
}

/// Returns the two letters that [`fold_case`] turns into this one, the lower code first. They may be the same.
pub fn cases_of(folded: char) -> (char, char) {
    match folded.to_uppercase().next() {
        Some(capital) if small_of(capital) == Some(folded) => (capital.min(folded), capital.max(folded)),
        _ => (folded, folded),
    }
}

fn small_of(capital: char) -> Option<char> {
    let small = capital.to_lowercase().next()?;
    small.to_uppercase().eq([capital]).then_some(small)
}

/// Cuts the white space and the double quotes off a header's value.
pub(crate) fn unquote(value: &str) -> &str {
    value.trim().trim_matches('"')
}

/// Returns the unquoted value of a parameter in a header such as `a=1; b="2"`, whatever the case of its name.
pub(crate) fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = header.split(';').filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
    Some(unquote(value))
}

/// Returns the start of a login or a name, which may be of any length, for use in a header, a token or a log line.
pub fn short_name(name: &str) -> String {
    name.chars().take(MAX_QUOTED_CHARS).collect()
}

/// Quotes someone's text and cuts it short, for use in a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Returns a name as it is, or with escapes and in quotes if it holds a tab, a line break or another control character.
/// So it cannot add a column or a line to what is printed, or steer a terminal.
pub fn on_one_line(text: &str) -> Cow<'_, str> {
    if text.contains(char::is_control) { format!("{text:?}").into() } else { text.into() }
}

/// Returns the decoded value of a parameter in a query string, whatever the case of its name.
pub fn query_value(query: &str, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(query.as_bytes());
    let (_, value) = pairs.find(|(key, _)| key.eq_ignore_ascii_case(name))?;
    Some(value.into_owned())
}

/// Escapes text so that it can stand in any part of a URL. Only letters, digits and `-._~` stay as they are.
pub fn url_escape(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Escapes only those characters of a whole URL that cannot stand in a request line. Its own escapes stay as they are.
pub fn escape_for_request_line(url: &str) -> String {
    const FORBIDDEN: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'#').add(b'`').add(b'\\');
    utf8_percent_encode(url, FORBIDDEN).to_string()
}

/// Splits a text that starts with a date such as `2024-01-31` into that and the rest.
pub fn split_date(text: &str) -> Option<(&str, &str)> {
    let (date, rest) = text.split_at_checked("YYYY-MM-DD".len())?;
    let is_date = date.bytes().enumerate().all(|(index, byte)| match index {
        4 | 7 => byte == b'-',
        _ => byte.is_ascii_digit(),
    });
    is_date.then_some((date, rest))
}

/// Parses a time of day, written as `H:MM` or `HH:MM` and up to `24:00`, into minutes since midnight.
pub fn minute_of_day(text: &str) -> Option<u32> {
    let (hour_digits, minute_digits) = text.trim().split_once(':')?;
    let hours = parse_unsigned(hour_digits)?;
    let minutes = parse_unsigned(minute_digits)?;
    if minute_digits.len() != 2 || minutes >= MINUTES_PER_HOUR {
        return None;
    }

    let total = hours.checked_mul(MINUTES_PER_HOUR)?.checked_add(minutes)?;
    if total > MINUTES_PER_DAY {
        return None;
    }
    u32::try_from(total).ok()
}
