//! The parts of AML that queries and changes share. What is not understood is refused by name, never skipped.

use chunkvault_wire::text::{excerpt, parse_unsigned};
use chunkvault_wire::xml::Element;

use crate::error::{Result, bad_request, not_implemented};
use crate::model::{Action, type_name};

/// Marks that client libraries leave on what they send, or that they have read in a reply. They ask for nothing.
const BOOKKEEPING: [&str; 11] = [
    "typeId",
    "isNew",
    "isTemp",
    "isDirty",
    "keyed_name",
    "type",
    "loaded",
    "itemmax",
    "pagemax",
    "doGetItem",
    // It would skip the server's events, of which there are none.
    "serverEvents",
];

/// Fails if the element has an attribute that is neither `known` nor a client's bookkeeping.
pub fn require_known_attributes(element: &Element, known: &[&str]) -> Result<()> {
    for (name, _) in &element.attributes {
        if !known.contains(&name.as_str()) && !BOOKKEEPING.contains(&name.as_str()) {
            return not_implemented(&format!("the attribute {} on {}", excerpt(name), excerpt(&element.name)));
        }
    }
    Ok(())
}

/// Returns an attribute's value, unless it is missing or blank.
pub fn given<'a>(element: &'a Element, name: &str) -> Option<&'a str> {
    element.attribute(name).map(str::trim).filter(|value| !value.is_empty())
}

/// Returns an attribute that is a whole number. Clients write -1 for "no limit", which gives none.
pub fn given_number(element: &Element, name: &str) -> Result<Option<u32>> {
    let Some(text) = given(element, name).filter(|text| *text != "-1") else { return Ok(None) };
    match parse_unsigned(text) {
        Some(number) => Ok(Some(number.try_into().unwrap_or(u32::MAX))),
        None => bad_request(format!("{name} must be a whole number")),
    }
}

/// Returns an attribute that is 1 or 0.
pub fn given_flag(element: &Element, name: &str) -> Result<Option<bool>> {
    match given(element, name) {
        None => Ok(None),
        Some("1" | "true") => Ok(Some(true)),
        Some("0" | "false") => Ok(Some(false)),
        Some(other) => bad_request(format!("{name} must be 1 or 0, not {}", excerpt(other))),
    }
}

/// Returns an Item's type, as the model spells it.
pub fn kind_of(item: &Element) -> Result<String> {
    if item.name != "Item" {
        return not_implemented(&format!("the element {} in place of an Item", excerpt(&item.name)));
    }
    let Some(kind) = item.attribute("type") else { return bad_request("an Item needs a type attribute") };
    if kind.trim().eq_ignore_ascii_case("SQL") {
        return not_implemented("SQL");
    }
    type_name(kind)
}

/// Returns a type's name as AML spells it: `Part CAD` for `Part_CAD`.
pub fn spelt_with_spaces(kind: &str) -> String {
    kind.replace('_', " ")
}

/// Returns an Item's action, if it states one.
pub fn action_of(item: &Element) -> Result<Option<Action>> {
    item.attribute("action").map(|action| Action::parse(action.trim())).transpose()
}

/// Returns the Item inside a property, or none if the property holds only text.
pub fn nested_item(property: &Element) -> Result<Option<&Element>> {
    match &property.children[..] {
        [] => Ok(None),
        [item] if item.name == "Item" => Ok(Some(item)),
        _ => not_implemented(&format!("the element {} with these children", excerpt(&property.name))),
    }
}
