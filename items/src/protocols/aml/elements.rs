//! The parts of AML that queries and changes share. What is not understood is refused by name, never skipped.

use chunkvault_wire::text::excerpt;
use chunkvault_wire::xml::Element;

use crate::error::{Result, bad_request, not_implemented};
use crate::model::{Action, type_name};

/// Marks that client libraries leave on what they send. They ask for nothing.
const BOOKKEEPING: [&str; 7] = ["typeId", "isNew", "isTemp", "isDirty", "keyed_name", "doGetItem", "type"];

/// Fails if the element has an attribute that is neither `known` nor a client's bookkeeping.
pub fn require_known_attributes(element: &Element, known: &[&str]) -> Result<()> {
    for (name, _) in &element.attributes {
        if !known.contains(&name.as_str()) && !BOOKKEEPING.contains(&name.as_str()) {
            return not_implemented(&format!("the attribute {} on {}", excerpt(name), excerpt(&element.name)));
        }
    }
    Ok(())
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
