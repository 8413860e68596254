//! Estimates of the bytes of memory that something takes once it is parsed, which is called its weight.
//!
//! A value of two bytes can become a hundred, so a request is charged for these estimates before anything is built.

use serde_json::Value;

use crate::MAX_NODES;
use crate::json_shape::Shape;
use crate::xml::Element;

/// The weight of a value in a tree of JSON.
const VALUE_BYTES: usize = 110;
/// What a name adds to the weight of a JSON value.
const NAME_BYTES: usize = 90;
/// The weight of an XML element.
const ELEMENT_BYTES: usize = 260;
/// The weight of an XML attribute.
const ATTRIBUTE_BYTES: usize = 130;
/// The weight of a line in a batch, which is a header or a share of a part.
const BATCH_LINE_BYTES: usize = 130;
/// The weight of a name in a list such as `$expand`, with the options that it may have.
const LISTED_NAME_BYTES: usize = 500;

/// The lines that a batch puts around each reply.
const LINES_PER_BATCH_PART: usize = 8;
/// What escaping can add to one byte of a JSON string. The longest escape, such as `\u001f`, takes six bytes.
const EXTRA_BYTES_PER_ESCAPE: usize = 5;

/// Estimates the tree of a JSON document of this shape and length.
pub fn of_json(shape: Shape, text_bytes: usize) -> usize {
    shape.values * VALUE_BYTES + shape.members * NAME_BYTES + text_bytes
}

/// Estimates a plain property of a reply. Its text counts twice: once in the tree, and once when that is written.
pub fn of_property(name: &str, value: &Value) -> usize {
    VALUE_BYTES + NAME_BYTES + 2 * name.len() + of_plain_value(value)
}

fn of_plain_value(value: &Value) -> usize {
    match value {
        Value::String(text) => {
            let escapes = text.bytes().filter(|byte| matches!(byte, ..b' ' | b'"' | b'\\')).count();
            2 * text.len() + escapes * EXTRA_BYTES_PER_ESCAPE
        }
        Value::Number(number) => 2 * number.as_str().len(),
        Value::Array(values) => values.iter().map(|value| VALUE_BYTES + of_plain_value(value)).sum(),
        Value::Null | Value::Bool(_) | Value::Object(_) => 0,
    }
}

/// Estimates a batch that is split into its parts. Their bodies are not copied.
pub fn of_batch(body: &[u8]) -> usize {
    let lines = memchr::memchr_iter(b'\n', body).count();
    lines.min(2 * MAX_NODES) * BATCH_LINE_BYTES + body.len()
}

/// Estimates a reply of this length inside a batch. It is copied twice while the batch is written.
pub fn of_reply_in_batch(length: usize) -> usize {
    3 * length + LINES_PER_BATCH_PART * BATCH_LINE_BYTES
}

/// Estimates the largest JSON document that these bytes could hold, for a body that is not split into parts yet.
pub fn of_json_within(body: &[u8]) -> usize {
    let values = count_any_of(b",[{", body).min(MAX_NODES);
    values * (VALUE_BYTES + NAME_BYTES) + body.len()
}

/// Estimates the tree and the decoded text of an XML document, and a copy of each.
pub fn of_xml(body: &[u8]) -> usize {
    let is_start_tag = |position: &usize| body.get(position + 1) != Some(&b'/');
    let start_tags = memchr::memchr_iter(b'<', body).filter(is_start_tag).count();
    let equals_signs = memchr::memchr_iter(b'=', body).count();

    // The parser gives up at this many elements and attributes together.
    let elements = start_tags.min(MAX_NODES);
    let attributes = equals_signs.min(MAX_NODES - elements);
    elements * ELEMENT_BYTES + attributes * ATTRIBUTE_BYTES + 2 * body.len()
}

/// Returns the part of [`of_xml`] that is freed when this element is.
pub fn of_element(element: &Element) -> usize {
    let children_bytes: usize = element.children.iter().map(of_element).sum();
    ELEMENT_BYTES + element.attributes.len() * ATTRIBUTE_BYTES + children_bytes
}

/// Estimates the parsed query of a URL, or a list of names in AML.
pub fn of_names(text: &str) -> usize {
    let separators = count_any_of(b",;&(/", text.as_bytes());
    separators * LISTED_NAME_BYTES + 3 * text.len()
}

fn count_any_of(wanted: &[u8], bytes: &[u8]) -> usize {
    bytes.iter().filter(|byte| wanted.contains(byte)).count()
}
