//! Calls of methods in AML, where an action that is not built in names one.
//!
//! The operator's service speaks only JSON. So the input Item is written as OData would have it, and the result is
//! written back as Items.

use std::collections::BTreeMap;

use chunkvault_wire::commit_aml::item_id;
use chunkvault_wire::commit_batch::type_of;
use chunkvault_wire::json::Json;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::xml::{self, Element};

use super::elements::{given, kind_of, spelt_with_spaces};
use crate::error::{Result, bad_request, not_implemented};
use crate::model::{MethodCall, MethodRequest, Session, capitalised, check_name, guess_target, is_relationship};

/// An Item whose action is a method.
pub struct MethodItem {
    pub name: String,
    /// It is none for the type `Method`, which clients write when a call is about no type.
    kind: Option<String>,
    id: Option<String>,
    input: Json,
}

impl MethodItem {
    /// Reads an Item whose action is `name`.
    pub fn read(name: &str, item: &Element) -> Result<Self> {
        if given(item, "where").or(given(item, "idlist")).is_some() {
            return not_implemented(&format!("where or idlist on the action {}", excerpt(name)));
        }
        let kind = Some(kind_of(item)?).filter(|kind| kind != "Method");
        let id = item_id(item).filter(|id| !id.is_empty()).map(str::to_string);
        Ok(Self { name: name.into(), kind, id, input: as_object(item)? })
    }

    /// Checks the call.
    pub fn prepare(&self, session: &Session<'_>) -> Result<MethodCall> {
        let Self { name, kind, id, input } = self;
        session.prepare_method(&MethodRequest { name, kind: kind.as_deref(), id: id.as_deref(), input: Some(input) })
    }
}

type Members = Vec<(String, Json)>;

/// Writes an Item, or any other element with children, as an object.
fn as_object(element: &Element) -> Result<Json> {
    let mut members = Members::new();
    if element.name == "Item" {
        members.push(("@odata.type".into(), Json::string(&format!("#{}", kind_of(element)?))));
        members.extend(item_id(element).map(|id| ("id".into(), Json::string(id))));
        add_annotations(&mut members, "", element, &["type", "id"]);
    }
    if !element.text.trim().is_empty() {
        members.push(("@aras.text".into(), Json::string(&element.text)));
    }
    let mut rows = Vec::new();
    for child in &element.children {
        match child.name.as_str() {
            "id" if element.name == "Item" => {}
            "Relationships" => rows.extend(&child.children),
            name => {
                members.push((name.into(), as_value(child)?));
                add_annotations(&mut members, name, child, &["is_null"]);
            }
        }
    }
    members.extend(as_relationships(rows)?);

    let mut names: Vec<_> = members.iter().map(|(name, _)| name).collect();
    names.sort_unstable();
    match names.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => bad_request(format!("a method's input has {} twice", excerpt(pair[0]))),
        None => Ok(Json::Object(members)),
    }
}

/// Keeps an element's attributes, apart from those that have been `used`, as in `"name@aras.condition"`.
fn add_annotations(members: &mut Members, property: &str, element: &Element, used: &[&str]) {
    for (name, value) in &element.attributes {
        if !used.contains(&name.as_str()) {
            members.push((format!("{property}@aras.{name}"), Json::string(value)));
        }
    }
}

fn as_value(property: &Element) -> Result<Json> {
    match &property.children[..] {
        [] if property.attribute("is_null") == Some("1") => Ok(Json::Scalar("null".into())),
        [] => Ok(Json::string(&property.text)),
        [item] if item.name == "Item" => as_object(item),
        _ => as_object(property),
    }
}

/// Gathers rows into one array for each of their types.
fn as_relationships(rows: Vec<&Element>) -> Result<Members> {
    let mut by_type = BTreeMap::<String, Vec<Json>>::new();
    for row in rows {
        by_type.entry(capitalised(&kind_of(row)?)).or_default().push(as_object(row)?);
    }
    Ok(by_type.into_iter().map(|(kind, rows)| (kind, Json::Array(rows))).collect())
}

/// Writes what a method has returned as the contents of a Result. An object that states no type has the type `kind`.
pub fn as_result(json: &Json, kind: &str) -> Result<String> {
    let mut text = String::new();
    match unwrapped(json) {
        Json::Array(items) => items.iter().try_for_each(|item| write_item(&mut text, item, kind))?,
        item @ Json::Object(_) => write_item(&mut text, item, kind)?,
        scalar => text = xml::escape(&scalar.text().unwrap_or_default()),
    }
    Ok(text)
}

/// Returns what is inside `{"value": …}`, which is how OData wraps a list or a plain value.
fn unwrapped(json: &Json) -> &Json {
    let Json::Object(members) = json else { return json };
    let is_wrapper =
        members.iter().all(|(name, _)| name == "value" || name.starts_with('@')) && type_of(json).is_none();
    json.get("value").filter(|_| is_wrapper).unwrap_or(json)
}

fn write_item(text: &mut String, item: &Json, default_kind: &str) -> Result<()> {
    let Json::Object(members) = item else { return bad_request("AML has no form for a list of plain values") };
    let kind = spelt_with_spaces(&type_of(item).unwrap_or(default_kind.into()));
    text.push_str(&format!(r#"<Item type="{}""#, xml::escape(&kind)));
    if let Some(id) = item.get("id").and_then(Json::text) {
        text.push_str(&format!(r#" id="{}""#, xml::escape(&id)));
    }
    text.push('>');

    let mut rows = String::new();
    for (name, value) in members.iter().filter(|(name, _)| !name.contains('@')) {
        check_name(name)?;
        match value {
            Json::Array(items) if is_relationship(name) && items.iter().all(|row| matches!(row, Json::Object(_))) => {
                items.iter().try_for_each(|row| write_item(&mut rows, row, name))?;
            }
            _ => write_property(text, &name.replace(' ', "_"), value)?,
        }
    }
    if !rows.is_empty() {
        text.push_str(&format!("<Relationships>{rows}</Relationships>"));
    }
    text.push_str("</Item>");
    Ok(())
}

fn write_property(text: &mut String, name: &str, value: &Json) -> Result<()> {
    let mut contents = String::new();
    match (value, value.text()) {
        (Json::Object(_), _) => write_item(&mut contents, value, &guess_target("", None, name))?,
        (Json::Array(_), _) => contents = xml::escape(&value.to_string()),
        (Json::Scalar(raw), _) if matches!(&**raw, "true" | "false") => {
            contents = u8::from(&**raw == "true").to_string()
        }
        (Json::Scalar(_), Some(plain)) => contents = xml::escape(&plain),
        (Json::Scalar(_), None) => {
            text.push_str(&format!(r#"<{name} is_null="1"/>"#));
            return Ok(());
        }
    }
    text.push_str(&format!("<{name}>{contents}</{name}>"));
    Ok(())
}
