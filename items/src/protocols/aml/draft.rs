//! From an Item that changes something to a [`Draft`].

use chunkvault_wire::commit::{DIGEST_ELEMENT, PRIVATE_ELEMENT};
use chunkvault_wire::commit_aml::item_id;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::xml::Element;
use serde_json::Value;

use super::elements::{action_of, kind_of, nested_item, require_known_attributes};
use crate::error::{Result, not_implemented};
use crate::model::{Action, Draft, FILE, Field, type_name};

/// What clients put into a File for their own use: their paths, and a copy of its bytes. None of it is kept.
const CLIENT_DATA: [&str; 3] = ["actual_filename", "checkedout_path", "actual_data"];

/// Reads an Item, with the Items that are nested in it. One with no action only points at an existing item.
pub fn read_draft(item: &Element) -> Result<Draft> {
    require_known_attributes(item, &["action", "id", "select"])?;
    let kind = kind_of(item)?;
    let stated_action = action_of(item)?;
    let is_file = kind == FILE;
    let mut draft = Draft {
        kind: Some(kind),
        id: item_id(item).filter(|id| !id.is_empty()).map(str::to_string),
        action: Some(stated_action.unwrap_or(Action::Get)),
        ..Draft::default()
    };

    for child in item.children.iter().filter(|child| child.name != "id") {
        // On these the children would be conditions, and skipping one would touch an item that it rules out.
        if matches!(stated_action, Some(Action::Delete | Action::Get)) {
            return not_implemented(&format!("the condition {} on a delete or a nested get", excerpt(&child.name)));
        }
        if is_file && CLIENT_DATA.contains(&child.name.as_str()) {
            continue;
        }
        require_known_attributes(child, &["is_null"])?;
        match child.name.as_str() {
            DIGEST_ELEMENT if is_file => draft.set_digest(&child.text)?,
            PRIVATE_ELEMENT => draft.set_private(&child.text)?,
            "Relationships" => {
                for row in &child.children {
                    let relationship = capitalised(&kind_of(row)?);
                    draft = draft.with(&relationship, Field::Rows(vec![read_draft(row)?]));
                }
            }
            name => draft = draft.with(name, read_field(child, nested_item(child)?)?),
        }
    }
    draft.fields.shrink_to_fit();
    Ok(draft)
}

/// `nested` is the Item inside the property, if it has one.
fn read_field(property: &Element, nested: Option<&Element>) -> Result<Field> {
    if let Some(item) = nested {
        return Ok(Field::Item(read_draft(item)?));
    }
    if property.attribute("is_null") == Some("1") || property.text.is_empty() {
        return Ok(Field::Value(Value::Null));
    }
    let text = property.text.clone();
    Ok(match property.attribute("type") {
        Some(target) => Field::Item(Draft::reference(Some(type_name(target)?), text)),
        None => Field::Value(text.into()),
    })
}

/// The model knows a relationship by its capital letter.
fn capitalised(name: &str) -> String {
    let mut letters = name.chars();
    match letters.next() {
        Some(first) => first.to_uppercase().chain(letters).collect(),
        None => String::new(),
    }
}
