//! From an Item with the action `get` to a [`Query`].

use chunkvault_wire::odata::filter::{Comparison, Filter, Literal, Test};
use chunkvault_wire::odata::options::{Options, Order};
use chunkvault_wire::text::{excerpt, parse_unsigned};
use chunkvault_wire::xml::Element;

use super::elements::{kind_of, nested_item, require_known_attributes};
use crate::error::{Result, bad_request, not_implemented};
use crate::model::is_relationship;

const ATTRIBUTES: [&str; 7] = ["action", "id", "select", "orderBy", "expand", "related_expand", "maxRecords"];
const LOGICAL_ELEMENTS: [&str; 3] = ["and", "or", "not"];
/// More items than a reply has room for, so the reply's own limit is what refuses.
const MAX_ITEMS: u64 = 100_000;
const MAX_CONDITIONS: usize = 500;
const MAX_SELECT_DEPTH: usize = 16;

/// Which items to find, and what to show of each.
#[derive(Default, Clone)]
pub struct Query {
    pub kind: String,
    /// Only its filter, order, top and select are used.
    pub options: Options,
    /// Whether item properties hold their whole items.
    pub expands: bool,
    /// Whether `related_id` holds only an id. Unlike other item properties, it holds its whole item by default.
    pub hides_related: bool,
    /// What to show of the items behind these item properties. Of two entries for one name, the first counts.
    pub links: Vec<(String, Query)>,
    /// The relationships whose rows are shown.
    pub relationships: Vec<Query>,
}

impl Query {
    /// Reads an Item with the action `get`, or one that is nested in such an Item.
    pub fn read(item: &Element) -> Result<Self> {
        require_known_attributes(item, &ATTRIBUTES)?;
        if let Some(action) = item.attribute("action")
            && action.trim() != "get"
        {
            return not_implemented(&format!("the action {} inside a get", excerpt(action)));
        }
        if item.children.len() > MAX_CONDITIONS {
            return bad_request(format!("a get holds at most {MAX_CONDITIONS} conditions"));
        }

        let mut query = Self::from_attributes(item)?;
        let mut conditions = Vec::new();
        if let Some(id) = item.attribute("id") {
            conditions.push(equals("id", id.trim()));
        }
        for child in &item.children {
            query.read_child(child, &mut conditions)?;
        }

        // A request may hold thousands of queries, which are charged without spare room.
        conditions.shrink_to_fit();
        query.links.shrink_to_fit();
        query.relationships.shrink_to_fit();
        if !conditions.is_empty() {
            query.options.filter = Some(Filter::All(conditions));
        }
        Ok(query)
    }

    /// Makes the query that shows what a change has nested. `shape` is that of the change's draft.
    pub fn from_shape(kind: &str, shape: &Options) -> Self {
        let mut query = Self { kind: kind.into(), ..Self::default() };
        for (name, nested) in &shape.expand {
            if is_relationship(name) {
                query.relationships.push(Self::from_shape(name, nested));
            } else {
                query.links.push((name.clone(), Self::from_shape("", nested)));
            }
        }
        query.links.shrink_to_fit();
        query.relationships.shrink_to_fit();
        query
    }

    /// Returns the most items that it may find.
    pub fn limit(&self) -> u64 {
        self.options.top.unwrap_or(MAX_ITEMS).min(MAX_ITEMS)
    }

    /// Applies a `select` attribute, such as `name,related_id(name,vault_url)`.
    pub fn select(&mut self, list: &str) -> Result<()> {
        let mut names = Vec::new();
        let mut entry_start = 0;
        let mut depth = 0usize;
        for (at, character) in list.char_indices() {
            match character {
                '(' if depth == MAX_SELECT_DEPTH => return bad_request("select is nested too deep"),
                '(' => depth += 1,
                ')' => depth = depth.saturating_sub(1),
                ',' if depth == 0 => {
                    self.select_entry(&list[entry_start..at], &mut names)?;
                    entry_start = at + 1;
                }
                _ => {}
            }
        }
        if depth > 0 {
            return bad_request("select lacks a `)`");
        }
        self.select_entry(&list[entry_start..], &mut names)?;

        names.shrink_to_fit();
        self.links.shrink_to_fit();
        self.options.select = if names.is_empty() { None } else { Some(names) };
        Ok(())
    }

    /// Applies one entry of a `select`: a name, which may be followed by a list in brackets.
    fn select_entry(&mut self, entry: &str, names: &mut Vec<String>) -> Result<()> {
        let entry = entry.trim();
        let with_list = entry.strip_suffix(')').and_then(|entry| entry.split_once('('));
        let (name, nested_list) = with_list.unwrap_or((entry, ""));
        if !nested_list.is_empty() {
            let mut linked = Self::default();
            linked.select(nested_list)?;
            self.links.push((name.trim().into(), linked));
        }
        if !name.is_empty() {
            names.push(name.trim().into());
        }
        Ok(())
    }

    fn from_attributes(item: &Element) -> Result<Self> {
        let given = |name| item.attribute(name).map(str::trim).filter(|value| !value.is_empty());
        let mut query = Self {
            kind: kind_of(item)?,
            expands: given("expand") == Some("1"),
            hides_related: given("related_expand") == Some("0"),
            ..Self::default()
        };
        query.select(given("select").unwrap_or_default())?;
        if let Some(order) = given("orderBy") {
            query.options.order = Order::parse_list(order)?;
        }
        if let Some(most) = given("maxRecords")
            && most != "-1"
        {
            let Some(most) = parse_unsigned(most) else { return bad_request("maxRecords must be a whole number") };
            query.options.top = Some(most);
        }
        Ok(query)
    }

    /// Reads a child of the Item. A nested Item says both what to show, and what the outer item must lead to.
    fn read_child(&mut self, child: &Element, conditions: &mut Vec<Filter>) -> Result<()> {
        if child.name == "Relationships" {
            require_known_attributes(child, &[])?;
            for item in &child.children {
                let rows = Self::read(item)?;
                conditions.extend(rows.as_condition_on(&rows.kind));
                self.relationships.push(rows);
            }
        } else if LOGICAL_ELEMENTS.iter().any(|name| child.name.eq_ignore_ascii_case(name)) {
            return not_implemented(&format!("the element {}", excerpt(&child.name)));
        } else if let Some(item) = nested_item(child)? {
            require_known_attributes(child, &[])?;
            let linked = Self::read(item)?;
            conditions.extend(linked.as_condition_on(&child.name));
            self.links.insert(0, (child.name.clone(), linked));
        } else {
            conditions.push(read_condition(child)?);
        }
        Ok(())
    }

    /// Returns the condition that a property or relationship leads to an item which meets this query's filter.
    fn as_condition_on(&self, name: &str) -> Option<Filter> {
        let filter = self.options.filter.clone()?;
        Some(Filter::Through(name.into(), filter.into()))
    }
}

fn read_condition(property: &Element) -> Result<Filter> {
    require_known_attributes(property, &["condition"])?;
    match property.attribute("condition").unwrap_or("eq") {
        "eq" => Ok(equals(&property.name, &property.text)),
        "like" => Ok(Filter::Test(vec![property.name.clone()], Test::Like(property.text.clone()))),
        other => not_implemented(&format!("the condition {}", excerpt(other))),
    }
}

fn equals(name: &str, text: &str) -> Filter {
    Filter::Test(vec![name.into()], Test::Compare(Comparison::Eq, Literal::Text(text.into())))
}
