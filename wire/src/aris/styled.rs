//! Between a plain text and the simple HTML of a styled value.

use quick_xml::escape::{partial_escape, unescape};

/// The longest reference to a character that is looked for, such as `&#x10FFFF;`.
const MAX_REFERENCE_BYTES: usize = 10;

/// Returns a plain text as HTML.
pub fn as_html(text: &str) -> String {
    partial_escape(text).replace('\n', "<br/>")
}

/// Returns the text of some HTML. A line break, and the end of a paragraph or of a list's item, becomes a new line.
pub fn without_markup(html: &str) -> String {
    let mut text = String::new();
    let mut is_shown = true;
    let mut pieces = html.split('<');
    push_unescaped(&mut text, pieces.next().unwrap_or_default());
    for piece in pieces {
        let starts_tag = piece.starts_with(|first: char| first.is_ascii_alphabetic() || "/!".contains(first));
        let Some((tag, after_tag)) = piece.split_once('>').filter(|_| starts_tag) else {
            if is_shown {
                push_unescaped(&mut text, &format!("<{piece}"));
            }
            continue;
        };
        match tag.trim_end_matches('/').split_whitespace().next().unwrap_or_default().to_ascii_lowercase().as_str() {
            "br" | "/p" | "/li" | "/div" => text.push('\n'),
            "style" | "script" => is_shown = false,
            "/style" | "/script" => is_shown = true,
            _ => {}
        }
        if is_shown {
            push_unescaped(&mut text, after_tag);
        }
    }
    text.trim_end_matches('\n').into()
}

/// It reads numbers, XML's five names and `&nbsp;`. Any other `&` stays as it is.
fn push_unescaped(text: &mut String, escaped: &str) {
    let mut pieces = escaped.split('&');
    text.push_str(pieces.next().unwrap_or_default());
    for piece in pieces {
        let reference = piece.split_once(';').filter(|(name, _)| name.len() < MAX_REFERENCE_BYTES);
        let (character, rest) = match reference {
            Some(("nbsp", rest)) => ("\u{a0}".into(), rest),
            Some((name, rest)) if let Ok(character) = unescape(&format!("&{name};")) => (character.into_owned(), rest),
            _ => ("&".into(), piece),
        };
        text.push_str(&character);
        text.push_str(rest);
    }
}
