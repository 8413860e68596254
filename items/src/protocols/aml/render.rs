//! Items as AML.

use chunkvault_wire::xml::escape;
use serde_json::Value;

use super::parse::Query;
use crate::error::Result;
use crate::model::{Item, Link, Scope, Session, Start, text_of};

fn type_attribute(item: &Item) -> String {
    format!(r#"type="{}""#, escape(&item.kind.replace('_', " ")))
}

impl Session<'_> {
    /// The text is copied twice more on its way into an envelope.
    pub(super) fn append(&self, out: &mut String, text: &str) -> Result<()> {
        self.reserve(3 * text.len())?;
        out.push_str(text);
        Ok(())
    }

    pub(super) fn write_item(&self, item: &Item, query: &Query, out: &mut String) -> Result<()> {
        self.count_item_in_reply(item)?;
        let (kind, id, keyed_name) = (type_attribute(item), &item.id, escape(&item.keyed_name()));
        self.append(out, &format!(r#"<Item {kind} id="{id}"><id keyed_name="{keyed_name}" {kind}>{id}</id>"#))?;
        let mut selected = query.options.select.clone().unwrap_or_else(|| vec!["*".into()]);
        selected.extend(query.links.iter().map(|(name, _)| name.clone()));
        let mut written = std::collections::HashSet::from(["id".to_string()]);
        for name in self.selected_names(item, &selected)? {
            if written.insert(name.clone()) {
                self.write_property(item, &name, query, out)?;
            }
        }
        let mut has_rows = false;
        for nested in &query.relationships {
            let scope = Scope { kind: nested.kind.clone(), source: Some(item.seq) };
            self.count_in_reply(64)?;
            for seq in self.select(&scope, &nested.options, Start::Offset(0), nested.limit())? {
                if !has_rows {
                    out.push_str("<Relationships>");
                    has_rows = true;
                }
                self.write_item(&self.load(seq)?, nested, out)?;
            }
        }
        if has_rows {
            out.push_str("</Relationships>");
        }
        out.push_str("</Item>");
        Ok(())
    }

    fn write_property(&self, item: &Item, name: &str, query: &Query, out: &mut String) -> Result<()> {
        // A JSON name may hold characters that an XML name cannot.
        let is_tag_character = |c: char| c.is_ascii_alphanumeric() || c == '-' || c.is_alphabetic() && c >= '\u{c0}';
        let tag: String = name.chars().map(|c| if is_tag_character(c) { c } else { '_' }).collect();
        let text = self.shown_value(item, name).and_then(|value| match value {
            Value::Bool(flag) => Some(u8::from(flag).to_string()),
            other => text_of(&other),
        });
        if let Some(text) = text {
            self.append(out, &format!("<{tag}>{}</{tag}>", escape(&text)))?;
            return Ok(());
        }
        let target = match self.link(item, name)? {
            Link::To(target) => target,
            link => {
                // `is_null="0"` on an empty property is how AML says that it is hidden.
                self.append(out, &format!(r#"<{tag} is_null="{}"/>"#, u8::from(matches!(link, Link::Unset))))?;
                return Ok(());
            }
        };
        let keyed_name = escape(&target.keyed_name());
        self.count_in_reply(keyed_name.len())?;
        self.append(out, &format!(r#"<{tag} keyed_name="{keyed_name}" {}>"#, type_attribute(&target)))?;
        let expands = if name == "related_id" { !query.hides_related } else { query.expands };
        match query.links.iter().find(|(linked, _)| linked == name) {
            Some((_, nested)) => self.write_item(&target, nested, out)?,
            // One level only, since links can form a ring.
            None if expands => self.write_item(&target, &Query { hides_related: true, ..Query::default() }, out)?,
            None => self.append(out, &target.id)?,
        }
        self.append(out, &format!("</{tag}>"))?;
        Ok(())
    }
}
