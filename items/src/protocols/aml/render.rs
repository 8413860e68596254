//! Items as AML.

use std::collections::HashSet;

use chunkvault_wire::xml::escape;
use serde_json::Value;

use super::elements::spelt_with_spaces;
use super::query::Query;
use crate::error::Result;
use crate::model::{Action, Draft, Item, Link, Scope, Session, Start, text_of};

/// The text itself, and the two copies that are made on its way into an envelope.
const COPIES_OF_THE_TEXT: usize = 3;
/// What looking for one relationship's rows counts for in a reply, even if there are none.
const RELATIONSHIP_OVERHEAD_BYTES: usize = 64;

/// Writes the Items of one reply, and charges the session for their text.
pub struct Writer<'a> {
    session: &'a Session<'a>,
    text: String,
}

impl<'a> Writer<'a> {
    /// Starts with no Items.
    pub fn new(session: &'a Session<'a>) -> Self {
        Self { session, text: String::new() }
    }

    /// Returns all that has been written.
    pub fn into_text(self) -> String {
        self.text
    }

    /// Writes an item, with the properties and relationships that the query shows.
    pub fn write_item(&mut self, item: &Item, query: &Query) -> Result<()> {
        self.session.count_item_in_reply(item)?;
        let kind = type_attribute(&item.kind);
        let id = &item.id;
        let keyed_name = escape(&item.keyed_name());
        self.append(&format!(r#"<Item {kind} id="{id}"><id keyed_name="{keyed_name}" {kind}>{id}</id>"#))?;
        self.write_properties(item, query)?;
        self.write_relationships(item, query)?;
        self.text.push_str("</Item>");
        Ok(())
    }

    /// Writes only the type and the id of an item that a change has deleted or hidden.
    pub fn write_unshown(&mut self, kind: &str, draft: &Draft) -> Result<()> {
        let kind = type_attribute(kind);
        let id = escape(draft.id.as_deref().unwrap_or_default());
        let action = if draft.action == Some(Action::Delete) { r#" action="delete""# } else { "" };
        self.append(&format!(r#"<Item {kind} id="{id}"{action}/>"#))
    }

    fn write_properties(&mut self, item: &Item, query: &Query) -> Result<()> {
        let mut selection = query.options.select.clone().unwrap_or_else(|| vec!["*".into()]);
        selection.extend(query.links.iter().map(|(name, _)| name.clone()));
        let mut written = HashSet::from(["id".to_string()]);
        for name in self.session.selected_names(item, &selection)? {
            if written.insert(name.clone()) {
                self.write_property(item, &name, query)?;
            }
        }
        Ok(())
    }

    fn write_property(&mut self, item: &Item, name: &str, query: &Query) -> Result<()> {
        let tag = tag_for(name);
        if let Some(text) = self.session.shown_value(item, name).and_then(plain_text) {
            return self.append(&format!("<{tag}>{}</{tag}>", escape(&text)));
        }
        let target = match self.session.link(item, name)? {
            Link::To(target) => target,
            Link::Unset => return self.append(&format!(r#"<{tag} is_null="1"/>"#)),
            // An empty property that is not null is how AML says that it is hidden.
            Link::Hidden => return self.append(&format!(r#"<{tag} is_null="0"/>"#)),
        };

        let keyed_name = escape(&target.keyed_name());
        self.session.count_in_reply(keyed_name.len())?;
        self.append(&format!(r#"<{tag} keyed_name="{keyed_name}" {}>"#, type_attribute(&target.kind)))?;
        let expands = if name == "related_id" { !query.hides_related } else { query.expands };
        match query.links.iter().find(|(linked, _)| linked == name) {
            Some((_, nested)) => self.write_item(&target, nested)?,
            // One level only, since links can form a ring.
            None if expands => self.write_item(&target, &Query { hides_related: true, ..Query::default() })?,
            None => self.append(&target.id)?,
        }
        self.append(&format!("</{tag}>"))
    }

    fn write_relationships(&mut self, item: &Item, query: &Query) -> Result<()> {
        let mut has_rows = false;
        for rows in &query.relationships {
            self.session.count_in_reply(RELATIONSHIP_OVERHEAD_BYTES)?;
            let scope = Scope { kind: rows.kind.clone(), source: Some(item.seq) };
            for seq in self.session.select(&scope, &rows.options, Start::Offset(0), rows.limit())? {
                if !has_rows {
                    self.text.push_str("<Relationships>");
                    has_rows = true;
                }
                self.write_item(&self.session.load(seq)?, rows)?;
            }
        }
        if has_rows {
            self.text.push_str("</Relationships>");
        }
        Ok(())
    }

    fn append(&mut self, text: &str) -> Result<()> {
        self.session.reserve(COPIES_OF_THE_TEXT * text.len())?;
        self.text.push_str(text);
        Ok(())
    }
}

fn type_attribute(kind: &str) -> String {
    format!(r#"type="{}""#, escape(&spelt_with_spaces(kind)))
}

/// Returns the tag for a property. A JSON name may hold characters that an XML name cannot.
fn tag_for(name: &str) -> String {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c.is_alphabetic() && c >= '\u{c0}';
    name.chars().map(|c| if is_allowed(c) { c } else { '_' }).collect()
}

/// Returns a value as AML writes it, in which a truth value is 1 or 0. It gives none for null.
fn plain_text(value: Value) -> Option<String> {
    match value {
        Value::Bool(flag) => Some(u8::from(flag).to_string()),
        other => text_of(&other),
    }
}
