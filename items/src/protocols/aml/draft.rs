//! From an Item that changes something to a [`Draft`].

use chunkvault_wire::commit::{DIGEST_ELEMENT, PRIVATE_ELEMENT};
use chunkvault_wire::commit_aml::item_id;
use chunkvault_wire::language::{ENGLISH, parse_code};
use chunkvault_wire::odata::filter::Filter;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::xml::Element;
use serde_json::Value;

use super::conditions;
use super::elements::{action_of, given, given_flag, given_number, kind_of, nested_item, require_known_attributes};
use super::query::{ADDRESS_ATTRIBUTES, DISPLAY_ATTRIBUTES, Query};
use super::window;
use crate::error::{Result, bad_request, not_implemented};
use crate::model::{Action, Draft, FILE, Field, Translation, capitalised, is_extended, type_name};
use crate::protocols::extended::{SetParts, explicit_field, guard_field};

/// What clients put into a File for their own use: their paths, and a copy of its bytes. None of it is kept.
const CLIENT_DATA: [&str; 3] = ["actual_filename", "checkedout_path", "actual_data"];

/// Reads an Item, with the Items that are nested in it. One with no action only points at an existing item.
pub fn read_draft(item: &Element, max_nesting: usize) -> Result<Draft> {
    let kind = kind_of(item)?;
    let stated_action = action_of(item)?;
    let is_file = kind == FILE;
    let mut draft = Draft {
        kind: Some(kind),
        id: item_id(item).filter(|id| !id.is_empty()).map(str::to_string),
        action: Some(stated_action.unwrap_or(Action::Get)),
        ..Draft::default()
    };
    if is_search(item, stated_action, draft.id.is_some()) {
        // Clients ask for one record to say that they expect one.
        if given_number(item, "maxRecords")? != Some(1) {
            window::refuse(item, "an Item that is to be linked")?;
        }
        draft.condition = Query::read(item, max_nesting)?.options.filter.map(Into::into);
        return Ok(draft);
    }

    // An Item that a client has read may still say on which page it was.
    require_known_attributes(item, &[&ADDRESS_ATTRIBUTES[..], &DISPLAY_ATTRIBUTES, &["page", "version"]].concat())?;
    draft.keeps_generation = given_flag(item, "version")? == Some(false);
    draft.condition = read_condition(item, &draft, max_nesting)?.map(Into::into);
    for child in &item.children {
        if child.name == "id" {
            require_known_attributes(child, &["is_null"])?;
            continue;
        }
        // The children would be conditions, and skipping one would delete an item that it rules out.
        if stated_action.is_some_and(Action::removes) {
            return not_implemented(&format!(
                "the condition {} on a delete, other than in where,",
                excerpt(&child.name)
            ));
        }
        if is_file && CLIENT_DATA.contains(&child.name.as_str()) {
            continue;
        }
        if is_extended(&child.name) {
            draft
                .fields
                .extend(read_extended(child, max_nesting)?.into_iter().map(|field| (child.name.clone(), field)));
            continue;
        }
        require_known_attributes(child, &["is_null", "xml:lang"])?;
        match child.name.as_str() {
            DIGEST_ELEMENT if is_file => draft.set_digest(&child.text)?,
            PRIVATE_ELEMENT => draft.set_private(&child.text)?,
            "Relationships" => {
                for row in &child.children {
                    let relationship = capitalised(&kind_of(row)?);
                    draft = draft.with(&relationship, Field::Rows(vec![read_draft(row, max_nesting)?]));
                }
            }
            name => draft = draft.with(name, read_field(child, max_nesting)?),
        }
    }
    draft.fields.shrink_to_fit();
    Ok(draft)
}

/// Whether an Item's children are conditions by which an existing item is found.
fn is_search(item: &Element, stated_action: Option<Action>, has_id: bool) -> bool {
    let is_condition = |child: &Element| child.name != "id" || child.attribute("condition").is_some();
    let has_conditions = item.children.iter().any(is_condition);
    match stated_action {
        Some(Action::Get) => has_conditions,
        // With an id, it is an item that the client has read, and its children are what it had then.
        None => has_conditions && !has_id,
        Some(_) => false,
    }
}

/// Returns which items a change means, if its `where` or `idlist` says so.
fn read_condition(item: &Element, draft: &Draft, max_nesting: usize) -> Result<Option<Filter>> {
    let mut conditions = conditions::in_attributes(item, max_nesting)?;
    if conditions.is_empty() {
        return Ok(None);
    }
    if draft.action == Some(Action::Add) {
        return bad_request("an add makes a new item, and takes no where or idlist");
    }
    conditions.extend(draft.id.as_deref().map(conditions::has_id));
    Ok(Some(Filter::joined(conditions, Filter::All)))
}

/// Reads an xProperty. Its attribute `set` says which parts are meant, and without one, all are that it has.
fn read_extended(property: &Element, max_nesting: usize) -> Result<Vec<Field>> {
    require_known_attributes(property, &["is_null", "set", "explicit", "permission_id"])?;
    let name = &property.name;
    let explicit = property.attribute("explicit");
    let guard = property.attribute("permission_id");
    let parts = match property.attribute("set") {
        Some(set) => SetParts::parse(name, set)?,
        None => {
            // This is how a reply shows a value that is hidden or was not selected, and clients send that back.
            let is_empty = property.text.is_empty() && property.children.is_empty();
            let has_attribute = explicit.is_some() || guard.is_some();
            let lacks_value = is_empty && property.attribute("is_null").map_or(has_attribute, |flag| flag == "0");
            SetParts { value: !lacks_value, guard: guard.is_some(), explicit: explicit.is_some() }
        }
    };

    let mut fields = Vec::new();
    if parts.value {
        fields.push(read_field(property, max_nesting)?);
    }
    if parts.explicit {
        fields.push(explicit_field(name, explicit)?);
    }
    if parts.guard {
        fields.push(guard_field(name, guard)?);
    }
    Ok(fields)
}

fn read_field(property: &Element, max_nesting: usize) -> Result<Field> {
    if let Some(item) = nested_item(property)? {
        return Ok(Field::Item(read_draft(item, max_nesting)?));
    }
    let is_null = property.attribute("is_null") == Some("1") || property.text.is_empty();
    let text = if is_null { Value::Null } else { property.text.clone().into() };
    if let Some(language) = given(property, "xml:lang") {
        let language = parse_code(language)?;
        return Ok(Field::Translation(Translation { is_main: language == ENGLISH, language, text }));
    }
    Ok(match property.attribute("type") {
        Some(target) if !is_null => Field::Item(Draft::reference(Some(type_name(target)?), property.text.clone())),
        _ => Field::Value(text),
    })
}
