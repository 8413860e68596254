//! How many bytes of memory something takes once it is parsed. A value of two bytes can become a hundred, so a
//! request is charged for these estimates before anything is built.

use serde_json::Value;

use super::MAX_NODES;
use super::json::Shape;
use super::xml::Element;

/// A value in a tree of JSON, and what a name adds to that.
const VALUE_BYTES: usize = 110;
const NAME_BYTES: usize = 90;
/// An element of XML, and an attribute.
const ELEMENT_BYTES: usize = 260;
const ATTRIBUTE_BYTES: usize = 130;
/// A line of a batch: a header, or its share of a part.
const BATCH_LINE_BYTES: usize = 130;
/// A name in a list such as `$expand`, with the options that it may have.
const LISTED_NAME_BYTES: usize = 500;

fn count(bytes: &[u8], wanted: &[u8]) -> usize {
    bytes.iter().filter(|byte| wanted.contains(byte)).count()
}

/// For the tree of a JSON document of this shape and length.
pub fn of_json(shape: Shape, text_bytes: usize) -> usize {
    shape.values * VALUE_BYTES + shape.members * NAME_BYTES + text_bytes
}

/// For a plain property in the tree of a reply, and for its text when that is written.
pub fn of_property(name: &str, value: &Value) -> usize {
    VALUE_BYTES + NAME_BYTES + 2 * name.len() + of_plain_value(value)
}

fn of_plain_value(value: &Value) -> usize {
    match value {
        // An escape takes up to six bytes.
        Value::String(text) => {
            2 * text.len() + 5 * text.bytes().filter(|byte| *byte < b' ' || b"\"\\".contains(byte)).count()
        }
        Value::Number(number) => 2 * number.as_str().len(),
        Value::Array(values) => values.iter().map(|value| VALUE_BYTES + of_plain_value(value)).sum(),
        _ => 0,
    }
}

/// For a batch split into its parts, whose bodies are not copied.
pub fn of_batch(body: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', body).count().min(2 * MAX_NODES) * BATCH_LINE_BYTES + body.len()
}

/// For a reply of this length inside a batch, which is copied twice while the batch is written.
pub fn of_reply_in_batch(length: usize) -> usize {
    3 * length + 8 * BATCH_LINE_BYTES
}

/// For the largest JSON document that these bytes could hold.
pub fn of_json_within(body: &[u8]) -> usize {
    count(body, b",[{").min(MAX_NODES) * (VALUE_BYTES + NAME_BYTES) + body.len()
}

/// For the tree and the decoded text, and a copy of each.
pub fn of_xml(body: &[u8]) -> usize {
    let starts_element = |at: &usize| body.get(at + 1) != Some(&b'/');
    let elements = memchr::memchr_iter(b'<', body).filter(starts_element).count().min(MAX_NODES);
    let attributes = memchr::memchr_iter(b'=', body).count().min(MAX_NODES - elements);
    elements * ELEMENT_BYTES + attributes * ATTRIBUTE_BYTES + 2 * body.len()
}

/// The part of [`of_xml`] that is freed when this element is.
pub fn of_element(element: &Element) -> usize {
    let children: usize = element.children.iter().map(of_element).sum();
    ELEMENT_BYTES + element.attributes.len() * ATTRIBUTE_BYTES + children
}

/// For the query of a URL, or a list of names in AML.
pub fn of_names(text: &str) -> usize {
    count(text.as_bytes(), b",;&(/") * LISTED_NAME_BYTES + 3 * text.len()
}
