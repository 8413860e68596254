//! From the attributes and children of an Item to the [`Filter`] that says which items it means.

use chunkvault_wire::aml::{parse_condition, parse_list, parse_where, property_name};
use chunkvault_wire::language::parse_code;
use chunkvault_wire::odata::filter::{DefinedAs, Filter, MAX_CONDITIONS, Subquery, Test};
use chunkvault_wire::text::excerpt;
use chunkvault_wire::xml::Element;

use super::elements::{given, given_flag, kind_of, nested_item, require_known_attributes};
use super::query::Query;
use super::window;
use crate::error::{Result, bad_request, not_implemented};
use crate::model::{GENERATION, capitalised, language_key};

/// Returns the condition that an item has this id.
pub fn has_id(id: &str) -> Filter {
    Filter::on("id", Test::OneOf(vec![id.trim().into()]))
}

/// Returns the conditions in an Item's `idlist` and `where`.
pub fn in_attributes(item: &Element, max_nesting: usize) -> Result<Vec<Filter>> {
    let mut conditions = Vec::new();
    // An empty list names no item, and must not be taken for all of them.
    if let Some(ids) = item.attribute("idlist") {
        let ids = parse_list("idlist", ids.trim().trim_end_matches(','))?;
        conditions.push(Filter::on("id", Test::OneOf(ids)));
    }
    if let Some(text) = given(item, "where") {
        conditions.push(parse_where(text, &kind_of(item)?, max_nesting)?);
    }
    Ok(conditions)
}

/// Reads the children of a get, or of an `and`, `or` or `not` in one.
pub struct ChildReader<'a> {
    /// The get. A nested Item says both what this is to show, and what its items must lead to.
    pub query: &'a mut Query,
    pub max_nesting: usize,
}

impl ChildReader<'_> {
    /// Returns the conditions that the children of an element make.
    pub fn conditions_in(&mut self, parent: &Element) -> Result<Vec<Filter>> {
        if parent.children.len() > MAX_CONDITIONS {
            return bad_request(format!("a get holds at most {MAX_CONDITIONS} conditions"));
        }
        let mut conditions = Vec::new();
        for child in &parent.children {
            let condition = match child.name.to_ascii_lowercase().as_str() {
                "and" => self.logical(child, Filter::All)?,
                "or" => self.logical(child, Filter::Any)?,
                "not" => self.logical(child, Filter::All)?.map(Filter::negated),
                _ if child.name == "Relationships" => self.relationships(child, parent)?,
                _ => self.property(child, parent)?,
            };
            conditions.extend(condition);
        }
        Ok(conditions)
    }

    fn logical(&mut self, element: &Element, join: fn(Vec<Filter>) -> Filter) -> Result<Option<Filter>> {
        require_known_attributes(element, &[])?;
        if !element.text.trim().is_empty() {
            return bad_request(format!("{} holds conditions, and no text", excerpt(&element.name)));
        }
        let conditions = self.conditions_in(element)?;
        Ok(if conditions.is_empty() { None } else { Some(Filter::joined(conditions, join)) })
    }

    fn relationships(&mut self, element: &Element, parent: &Element) -> Result<Option<Filter>> {
        require_known_attributes(element, &[])?;
        let mut conditions = Vec::new();
        for item in &element.children {
            let rows = Query::read(item, self.max_nesting)?;
            conditions.extend(leads_to(&capitalised(&rows.kind), &rows, item, parent)?);
            if is_get(parent) {
                self.query.relationships.push(rows);
            }
        }
        // Inside an `or`, each of them is an alternative.
        let join = if parent.name.eq_ignore_ascii_case("or") { Filter::Any } else { Filter::All };
        Ok(if conditions.is_empty() { None } else { Some(Filter::joined(conditions, join)) })
    }

    fn property(&mut self, property: &Element, parent: &Element) -> Result<Option<Filter>> {
        let name = property_name(&property.name);
        let Some(item) = nested_item(property)? else { return plain_condition(&name, property).map(Some) };

        require_known_attributes(property, &["condition", "by"])?;
        let linked = Query::read(item, self.max_nesting)?;
        match given(property, "condition").unwrap_or("eq").to_ascii_lowercase().as_str() {
            "in" => Ok(Some(is_among(&name, property, item, linked)?)),
            "not in" => Ok(Some(is_among(&name, property, item, linked)?.negated())),
            "eq" => {
                let condition = leads_to(&name, &linked, item, parent)?;
                if is_get(parent) {
                    self.query.links.insert(0, (name, linked));
                }
                Ok(condition)
            }
            other => not_implemented(&format!("the condition {} on a nested Item", excerpt(other))),
        }
    }
}

/// Whether an element is the get itself, and not an `and`, `or` or `not` inside it.
fn is_get(element: &Element) -> bool {
    element.name == "Item"
}

/// Returns the condition that a property or relationship leads to an item which meets a nested query's filter.
fn leads_to(name: &str, nested: &Query, item: &Element, parent: &Element) -> Result<Option<Filter>> {
    if given_flag(item, "isCriteria")? == Some(false) {
        return Ok(None);
    }
    let filter = match nested.options.filter.clone() {
        Some(filter) => filter,
        None if is_get(parent) => return Ok(None),
        // Among conditions, an Item that has none asks whether there is any.
        None => Filter::All(Vec::new()),
    };
    Ok(Some(Filter::Through { name: name.into(), kind: nested.kind.as_str().into(), filter: filter.into() }))
}

/// Returns the condition that a property is among the values that the nested `item` finds.
fn is_among(name: &str, property: &Element, item: &Element, nested: Query) -> Result<Filter> {
    window::refuse(item, "the Item of an `in`")?;
    let only_selected = match nested.options.select.as_deref() {
        Some([only]) => Some(only.as_str()),
        _ => None,
    };
    let by = given(property, "by").or(only_selected).unwrap_or("id").to_string();
    let subquery = Subquery { kind: nested.kind, filter: nested.options.filter, property: by };
    Ok(Filter::on(name, Test::Among(subquery.into())))
}

fn plain_condition(name: &str, property: &Element) -> Result<Filter> {
    match given(property, "condition").map(str::to_ascii_lowercase).as_deref() {
        Some("is defined") => return is_defined(name, property),
        Some("is not defined") => return is_defined(name, property).map(Filter::negated),
        _ => require_known_attributes(property, &["condition", "is_null", "xml:lang"])?,
    }
    let default = match property.text.trim() {
        _ if given(property, "is_null") == Some("1") => "is null",
        // This is how Aras's clients ask for all generations.
        "*" if name == GENERATION => "is not null",
        _ => "eq",
    };
    let condition = given(property, "condition").unwrap_or(default);
    let key = match given(property, "xml:lang") {
        Some(language) => language_key(name, &parse_code(language)?),
        None => name.into(),
    };
    Ok(parse_condition(&key, condition, &property.text)?)
}

fn is_defined(name: &str, property: &Element) -> Result<Filter> {
    require_known_attributes(property, &["condition", "defined_as"])?;
    let Some(word) = given(property, "defined_as") else { return Ok(Filter::IsDefined(name.into(), None)) };
    match DefinedAs::named(word) {
        Some(way) => Ok(Filter::IsDefined(name.into(), Some(way))),
        None => bad_request(format!("defined_as is explicit or class, not {}", excerpt(word))),
    }
}
