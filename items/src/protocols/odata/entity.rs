//! The JSON of a reply, put together from the inside out.

use serde_json::{Map, Value, json};

/// An object of a reply. What is nested in it is text already, which takes a small part of the memory of a tree.
#[derive(Default)]
pub struct Entity {
    pub plain: Map<String, Value>,
    /// Each value is a string that holds JSON.
    nested: Map<String, Value>,
}

impl Entity {
    pub fn nest(&mut self, name: &str, json: String) {
        self.nested.insert(name.into(), json.into());
    }

    pub fn into_json(self) -> String {
        let plain = Value::Object(self.plain).to_string();
        let nested: Vec<_> =
            self.nested.iter().map(|(name, json)| (json!(name).to_string(), json.as_str().unwrap_or("null"))).collect();
        let nested_bytes: usize = nested.iter().map(|(name, json)| name.len() + json.len() + 2).sum();
        let mut text = String::with_capacity(plain.len() + nested_bytes);
        text.push_str(plain.strip_suffix('}').unwrap_or(&plain));
        for (name, json) in &nested {
            text.extend([if text.len() > 1 { "," } else { "" }, name, ":", json]);
        }
        text.push('}');
        text
    }
}

/// A JSON array that is written as its values come.
#[derive(Default)]
pub struct List {
    text: String,
    pub length: usize,
}

impl List {
    pub fn push(&mut self, json: &str) {
        self.text.extend([if self.length == 0 { "[" } else { "," }, json]);
        self.length += 1;
    }

    pub fn into_json(self) -> String {
        if self.length == 0 { "[]".into() } else { self.text + "]" }
    }
}
