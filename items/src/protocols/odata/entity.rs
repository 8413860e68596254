//! The JSON of a reply, put together from the inside out.

use serde_json::{Map, Value, json};

/// The colon after a member's name, and the comma before it.
const PUNCTUATION_BYTES: usize = 2;

/// An object of a reply. What is nested in it is text already, which takes a small part of the memory of a tree.
#[derive(Default)]
pub struct Entity {
    /// The members that are not nested items. They are written first.
    pub plain: Map<String, Value>,
    /// Each value is a string that holds JSON.
    nested: Map<String, Value>,
}

impl Entity {
    /// Sets a member that is not a nested item.
    pub fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.plain.insert(name.into(), value.into());
    }

    /// States the item's type if it was reached through a poly type, which does not tell.
    pub fn typed_if(mut self, is_poly: bool, kind: &str) -> Self {
        if is_poly {
            self.set("@odata.type", format!("#{kind}"));
        }
        self
    }

    /// Sets a member to JSON that is written already.
    pub fn nest(&mut self, name: &str, json: String) {
        self.nested.insert(name.into(), json.into());
    }

    /// Writes the object, into a text that has no spare room.
    pub fn into_json(self) -> String {
        let plain = Value::Object(self.plain).to_string();
        let mut length = plain.len();
        let mut nested = Vec::with_capacity(self.nested.len());
        for (name, json) in &self.nested {
            let quoted_name = json!(name).to_string();
            let json = json.as_str().unwrap_or("null");
            length += quoted_name.len() + json.len() + PUNCTUATION_BYTES;
            nested.push((quoted_name, json));
        }

        let mut text = String::with_capacity(length);
        text.push_str(plain.strip_suffix('}').unwrap_or(&plain));
        for (quoted_name, json) in nested {
            if text != "{" {
                text.push(',');
            }
            text.push_str(&quoted_name);
            text.push(':');
            text.push_str(json);
        }
        text.push('}');
        text
    }
}

/// A JSON array that is written as its values come.
#[derive(Default)]
pub struct List {
    text: String,
    /// How many values it has.
    pub length: usize,
}

impl List {
    /// Adds a value that is written already.
    pub fn push(&mut self, json: &str) {
        self.text.push(if self.length == 0 { '[' } else { ',' });
        self.text.push_str(json);
        self.length += 1;
    }

    /// Closes the array.
    pub fn into_json(self) -> String {
        if self.length == 0 { "[]".into() } else { self.text + "]" }
    }
}
