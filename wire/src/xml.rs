//! A small XML tree that remembers where each element stands in its text.

use std::ops::Range;

use quick_xml::events::{BytesStart, Event};

use super::text::{decode, excerpt};
use super::{MAX_NODES, Result, WireError, malformed, too_deep};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Element {
    /// Without its namespace prefix.
    pub name: String,
    pub attributes: Vec<(String, String)>,
    pub children: Vec<Element>,
    pub text: String,
    pub span: Range<usize>,
    /// Where the end tag starts. None for `<name/>`.
    pub end_tag: Option<usize>,
}

impl Element {
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }
}

pub struct Document {
    /// Decoded, so a declaration in it may name the wrong encoding. The root's span leaves that out.
    pub text: String,
    pub root: Element,
}

pub fn parse(bytes: &[u8], max_nesting: usize) -> Result<Document> {
    parse_top(bytes, max_nesting, max_nesting)
}

/// Checks the whole document, and keeps the elements of its first `kept_levels` levels.
pub fn parse_top(bytes: &[u8], max_nesting: usize, kept_levels: usize) -> Result<Document> {
    // A second mark would be skipped by the reader, and shift every position.
    let text = decode(bytes)?.trim_start_matches('\u{feff}').to_string();
    let mut reader = quick_xml::Reader::from_str(&text);
    let (mut open, mut root, mut count) = (Vec::<Element>::new(), None, 0);
    loop {
        let start = reader.buffer_position() as usize;
        let invalid =
            |why: &dyn std::fmt::Display| WireError::Malformed(format!("invalid XML near byte {start}: {why}"));
        let event = reader.read_event().map_err(|why| invalid(&why))?;
        let end = reader.buffer_position() as usize;
        let (mut closed, mut content) = (None, None);
        match event {
            Event::Start(_) | Event::Empty(_) if open.len() == max_nesting => return too_deep("the XML", max_nesting),
            Event::Start(tag) => open.push(element(&tag, start..end).map_err(|why| invalid(&why))?),
            Event::Empty(tag) => closed = Some(element(&tag, start..end).map_err(|why| invalid(&why))?),
            Event::End(_) => {
                closed = open.pop().map(|open| Element { span: open.span.start..end, end_tag: Some(start), ..open })
            }
            Event::Text(text) => content = Some(text.xml10_content().map_err(|why| invalid(&why))?.into_owned()),
            Event::CData(text) => content = Some(text.xml10_content().map_err(|why| invalid(&why))?.into_owned()),
            Event::GeneralRef(_) => {
                let reference = text.get(start..end).unwrap_or_default();
                content = Some(quick_xml::escape::unescape(reference).map_err(|why| invalid(&why))?.into_owned());
            }
            Event::DocType(_) => return malformed("XML with a DTD is refused; remove the DOCTYPE"),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            Event::Eof => break,
        }
        match (content, open.last_mut()) {
            (Some(content), Some(parent)) => parent.text.push_str(&content),
            (Some(content), None) if !content.trim().is_empty() => {
                return Err(invalid(&"text outside the root element"));
            }
            _ => {}
        }
        if let Some(mut element) = closed.filter(|_| open.len() < kept_levels) {
            element.children.shrink_to_fit();
            count += 1 + element.attributes.len();
            match open.last_mut() {
                _ if count > MAX_NODES => {
                    return Err(WireError::TooComplex(format!("the XML holds more than {MAX_NODES} nodes")));
                }
                Some(parent) => parent.children.push(element),
                None if root.is_some() => return Err(invalid(&"a second root element")),
                None => root = Some(element),
            }
        }
    }
    match (open.last(), root) {
        (Some(element), _) => malformed(format!("invalid XML: the element {} is never closed", excerpt(&element.name))),
        (None, None) => malformed("invalid XML: it has no element"),
        (None, Some(root)) => Ok(Document { text, root }),
    }
}

fn element(tag: &BytesStart<'_>, span: Range<usize>) -> std::result::Result<Element, String> {
    // The reader's search for duplicates is quadratic in this.
    const MAX_ATTRIBUTES: usize = 64;
    let mut attributes = Vec::new();
    for attribute in tag.attributes() {
        let attribute = attribute.map_err(|why| why.to_string())?;
        let value = attribute.unescape_value().map_err(|why| why.to_string())?;
        attributes.push((String::from_utf8_lossy(attribute.key.as_ref()).into_owned(), value.into_owned()));
        if attributes.len() > MAX_ATTRIBUTES {
            return Err(format!("an element has more than {MAX_ATTRIBUTES} attributes"));
        }
    }
    attributes.retain(|(name, _)| name != "xmlns" && !name.starts_with("xmlns:"));
    attributes.shrink_to_fit();
    let name = String::from_utf8_lossy(tag.local_name().as_ref()).into_owned();
    Ok(Element { name, attributes, span, ..Element::default() })
}

/// Safe in an element and in a quoted attribute. Characters that XML cannot hold become U+FFFD.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '"' => escaped.push_str("&quot;"),
            '\t' | '\n' | '\r' => escaped.push_str(&format!("&#{};", u32::from(character))),
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => escaped.push('\u{fffd}'),
            _ => escaped.push(character),
        }
    }
    escaped
}
