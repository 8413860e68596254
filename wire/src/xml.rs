//! A small XML tree that remembers where each element stands in its text.
//!
//! The positions let a caller change one element of a document and pass the rest on byte for byte.

use std::fmt::Display;
use std::ops::Range;

use quick_xml::events::{BytesStart, Event};

use crate::text::{decode, excerpt};
use crate::{MAX_NODES, Result, WireError, malformed, too_complex, too_deep};

/// The most attributes that one element may have. The reader's search for duplicates is quadratic in their number.
const MAX_ATTRIBUTES: usize = 64;
const BYTE_ORDER_MARK: char = '\u{feff}';

/// An XML element with all that it holds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Element {
    /// The name without its namespace prefix.
    pub name: String,
    /// The names and unescaped values, without the declarations of namespaces.
    pub attributes: Vec<(String, String)>,
    pub children: Vec<Element>,
    /// All the text that stands directly inside the element, joined and unescaped.
    pub text: String,
    /// The bytes of [`Document::text`] from the element's first `<` to its last `>`.
    pub span: Range<usize>,
    /// Where the end tag starts, or `None` for `<name/>`.
    pub end_tag: Option<usize>,
}

impl Element {
    /// Returns the value of the attribute of this name.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let (_, value) = self.attributes.iter().find(|(key, _)| key == name)?;
        Some(value)
    }

    /// Returns all the children of this name.
    pub fn children_named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// Returns the first child of this name.
    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }
}

/// A parsed XML document, with the text that its elements point into.
pub struct Document {
    /// The decoded text. A declaration in it may name the wrong encoding, but the root's span leaves that out.
    pub text: String,
    pub root: Element,
}

/// Parses a whole document. One with a DTD is refused.
pub fn parse(bytes: &[u8], max_nesting: usize) -> Result<Document> {
    parse_top_levels(bytes, max_nesting, max_nesting)
}

/// Checks the whole document, but keeps only the elements of its first `kept_levels` levels, to save memory.
pub fn parse_top_levels(bytes: &[u8], max_nesting: usize, kept_levels: usize) -> Result<Document> {
    // A second byte order mark would be skipped by the reader, and that would shift every position.
    let text = decode(bytes)?.trim_start_matches(BYTE_ORDER_MARK).to_string();
    let mut reader = quick_xml::Reader::from_str(&text);
    let mut tree = TreeBuilder { max_nesting, kept_levels, open: Vec::new(), root: None, nodes_kept: 0 };

    loop {
        let start = reader.buffer_position() as usize;
        let event = reader.read_event().map_err(|why| invalid_xml(start, &why))?;
        let end = reader.buffer_position() as usize;

        match event {
            Event::Start(tag) => tree.start_tag(&tag, start..end)?,
            Event::End(_) => tree.end_tag(start..end)?,
            Event::Empty(tag) => tree.empty_tag(&tag, start..end)?,
            Event::Text(escaped) => {
                let content = escaped.xml10_content().map_err(|why| invalid_xml(start, &why))?;
                tree.text(&content, start)?;
            }
            Event::CData(section) => {
                let content = section.xml10_content().map_err(|why| invalid_xml(start, &why))?;
                tree.text(&content, start)?;
            }
            Event::GeneralRef(_) => {
                let reference = text.get(start..end).unwrap_or_default();
                let content = quick_xml::escape::unescape(reference).map_err(|why| invalid_xml(start, &why))?;
                tree.text(&content, start)?;
            }
            Event::DocType(_) => return malformed("XML with a DTD is refused; remove the DOCTYPE"),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            Event::Eof => break,
        }
    }

    let root = tree.into_root()?;
    Ok(Document { text, root })
}

/// Builds the tree from the reader's events, and holds it to the limits.
struct TreeBuilder {
    max_nesting: usize,
    kept_levels: usize,
    /// The elements whose end tag has not come yet, outermost first.
    open: Vec<Element>,
    /// The outermost element, once it has ended.
    root: Option<Element>,
    /// The number of elements and attributes in the tree.
    nodes_kept: usize,
}

impl TreeBuilder {
    fn start_tag(&mut self, tag: &BytesStart<'_>, span: Range<usize>) -> Result<()> {
        let element = self.new_element(tag, span)?;
        self.open.push(element);
        Ok(())
    }

    fn end_tag(&mut self, span: Range<usize>) -> Result<()> {
        // The reader has already checked that the tag matches a start tag.
        let Some(mut element) = self.open.pop() else {
            return Ok(());
        };
        element.end_tag = Some(span.start);
        element.span.end = span.end;
        self.attach(element, span.start)
    }

    fn empty_tag(&mut self, tag: &BytesStart<'_>, span: Range<usize>) -> Result<()> {
        let position = span.start;
        let element = self.new_element(tag, span)?;
        self.attach(element, position)
    }

    fn text(&mut self, content: &str, position: usize) -> Result<()> {
        if let Some(parent) = self.open.last_mut() {
            parent.text.push_str(content);
        } else if !content.trim().is_empty() {
            return Err(invalid_xml(position, &"text outside the root element"));
        }
        Ok(())
    }

    fn new_element(&self, tag: &BytesStart<'_>, span: Range<usize>) -> Result<Element> {
        if self.open.len() == self.max_nesting {
            return too_deep("the XML", self.max_nesting);
        }

        let attributes = attributes_of(tag, span.start)?;
        let name = String::from_utf8_lossy(tag.local_name().as_ref()).into_owned();
        Ok(Element { name, attributes, span, ..Element::default() })
    }

    /// Adds a complete element to its parent or makes it the root. One that lies below the kept levels is dropped.
    fn attach(&mut self, mut element: Element, position: usize) -> Result<()> {
        if self.open.len() >= self.kept_levels {
            return Ok(());
        }

        self.nodes_kept += 1 + element.attributes.len();
        if self.nodes_kept > MAX_NODES {
            return too_complex(format!("the XML holds more than {MAX_NODES} nodes"));
        }

        element.children.shrink_to_fit();
        match self.open.last_mut() {
            Some(parent) => parent.children.push(element),
            None if self.root.is_some() => return Err(invalid_xml(position, &"a second root element")),
            None => self.root = Some(element),
        }
        Ok(())
    }

    fn into_root(self) -> Result<Element> {
        if let Some(unclosed) = self.open.last() {
            return malformed(format!("invalid XML: the element {} is never closed", excerpt(&unclosed.name)));
        }
        match self.root {
            Some(root) => Ok(root),
            None => malformed("invalid XML: it has no element"),
        }
    }
}

/// Reads the attributes of the tag at `position`, and leaves out the declarations of namespaces.
fn attributes_of(tag: &BytesStart<'_>, position: usize) -> Result<Vec<(String, String)>> {
    let mut attributes = Vec::new();
    for attribute in tag.attributes() {
        let attribute = attribute.map_err(|why| invalid_xml(position, &why))?;
        let name = String::from_utf8_lossy(attribute.key.as_ref());
        let value = attribute.unescape_value().map_err(|why| invalid_xml(position, &why))?;

        attributes.push((name.into_owned(), value.into_owned()));
        if attributes.len() > MAX_ATTRIBUTES {
            return Err(invalid_xml(position, &format!("an element has more than {MAX_ATTRIBUTES} attributes")));
        }
    }

    attributes.retain(|(name, _)| name != "xmlns" && !name.starts_with("xmlns:"));
    attributes.shrink_to_fit();
    Ok(attributes)
}

fn invalid_xml(position: usize, why: &dyn Display) -> WireError {
    WireError::Malformed(format!("invalid XML near byte {position}: {why}"))
}

/// Escapes text so that it is safe in an element and in a double-quoted attribute.
///
/// Characters that XML cannot hold become U+FFFD.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '"' => escaped.push_str("&quot;"),
            // A reader would normalise these three if they stood there as they are.
            '\t' => escaped.push_str("&#9;"),
            '\n' => escaped.push_str("&#10;"),
            '\r' => escaped.push_str("&#13;"),
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}
