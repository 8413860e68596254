//! From AML to queries and drafts. What is not understood is refused by name, never skipped.

use chunkvault_wire::commit::{DIGEST_ELEMENT, PRIVATE_ELEMENT};
use chunkvault_wire::commit_aml::item_id;
use chunkvault_wire::odata::filter::{Comparison, Filter, Literal, Test};
use chunkvault_wire::odata::options::{Options, Order};
use chunkvault_wire::text::{excerpt, unsigned};
use chunkvault_wire::weight;
use chunkvault_wire::xml::Element;
use serde_json::Value;

use super::MAX_ITEMS;
use crate::error::{Result, bad_request, not_implemented};
use crate::model;
use crate::model::{Action, Draft, FILE, Field};

/// Marks that client libraries leave on what they send. They ask for nothing.
const BOOKKEEPING: [&str; 7] = ["typeId", "isNew", "isTemp", "isDirty", "keyed_name", "doGetItem", "type"];
/// The client's own paths, which mean nothing here and are not kept.
const CLIENT_PATHS: [&str; 2] = ["actual_filename", "checkedout_path"];
const MAX_CONDITIONS: usize = 500;

pub enum Statement {
    Get(Query),
    /// With the form in which to show the result.
    Change(Draft, Query),
}

#[derive(Default, Clone)]
pub struct Query {
    pub kind: String,
    /// Only its filter, order, top and select are used.
    pub options: Options,
    /// Whether item properties hold their whole items.
    pub expands: bool,
    pub hides_related: bool,
    pub links: Vec<(String, Query)>,
    pub relationships: Vec<Query>,
}

impl Query {
    pub fn limit(&self) -> u64 {
        self.options.top.unwrap_or(MAX_ITEMS).min(MAX_ITEMS)
    }

    /// A list such as `name,related_id(name,vault_url)`.
    fn select(&mut self, list: &str) -> Result<()> {
        let (mut names, mut start, mut depth) = (Vec::new(), 0, 0usize);
        for (at, character) in list.char_indices().chain([(list.len(), ',')]) {
            match character {
                '(' if depth == 16 => return bad_request("select is nested too deep"),
                '(' => depth += 1,
                ')' => depth = depth.saturating_sub(1),
                ',' if depth == 0 => {
                    let entry = list[start..at].trim();
                    let (name, nested) =
                        entry.strip_suffix(')').and_then(|entry| entry.split_once('(')).unwrap_or((entry, ""));
                    if !nested.is_empty() {
                        let mut linked = Self::default();
                        linked.select(nested)?;
                        self.links.push((name.trim().into(), linked));
                    }
                    names.extend((!name.is_empty()).then(|| name.trim().to_string()));
                    start = at + 1;
                }
                _ => {}
            }
        }
        names.shrink_to_fit();
        self.links.shrink_to_fit();
        self.options.select = Some(names).filter(|names| !names.is_empty());
        if depth == 0 { Ok(()) } else { bad_request("select lacks a `)`") }
    }

    fn showing(draft: &Draft, kind: &str) -> Self {
        Self::from_shape(kind, &draft.shape())
    }

    fn from_shape(kind: &str, shape: &Options) -> Self {
        let (rows, links): (Vec<_>, Vec<_>) = shape.expand.iter().partition(|(name, _)| model::is_relationship(name));
        Self {
            kind: kind.into(),
            links: links.iter().map(|(name, shape)| (name.clone(), Self::from_shape("", shape))).collect(),
            relationships: rows.into_iter().map(|(name, shape)| Self::from_shape(name, shape)).collect(),
            ..Self::default()
        }
    }
}

/// The memory of the statements that an element becomes.
pub fn weight_of(element: &Element) -> usize {
    // An Item becomes a draft and the query that shows it, and anything else a field or a condition.
    let own = if element.name == "Item" { 1100 } else { 220 };
    let attributes: usize = element.attributes.iter().map(|(_, value)| weight::of_names(value)).sum();
    let children: usize = element.children.iter().map(weight_of).sum();
    own + attributes + 2 * (element.name.len() + element.text.len()) + children
}

fn check_attributes(element: &Element, known: &[&str]) -> Result<()> {
    match element
        .attributes
        .iter()
        .find(|(name, _)| !known.contains(&name.as_str()) && !BOOKKEEPING.contains(&name.as_str()))
    {
        Some((name, _)) => not_implemented(&format!("the attribute {} on {}", excerpt(name), excerpt(&element.name))),
        None => Ok(()),
    }
}

fn kind_of(item: &Element) -> Result<String> {
    match item.attribute("type") {
        _ if item.name != "Item" => {
            not_implemented(&format!("the element {} in place of an Item", excerpt(&item.name)))
        }
        Some(kind) if kind.trim().eq_ignore_ascii_case("SQL") => not_implemented("SQL"),
        Some(kind) => model::type_name(kind),
        None => bad_request("an Item needs a type attribute"),
    }
}

fn nested_item(property: &Element) -> Result<Option<&Element>> {
    match &property.children[..] {
        [] => Ok(None),
        [item] if item.name == "Item" => Ok(Some(item)),
        _ => not_implemented(&format!("the element {} with these children", excerpt(&property.name))),
    }
}

pub fn statement(item: &Element) -> Result<Statement> {
    let kind = kind_of(item)?;
    match item.attribute("action").map(|action| Action::parse(action.trim())).transpose()? {
        None => bad_request("an Item needs an action attribute"),
        Some(Action::Get) => query(item).map(Statement::Get),
        Some(_) => {
            let draft = draft(item)?;
            let mut shown = Query::showing(&draft, &kind);
            shown.select(item.attribute("select").unwrap_or_default())?;
            Ok(Statement::Change(draft, shown))
        }
    }
}

fn equals(name: &str, text: &str) -> Filter {
    Filter::Test(vec![name.into()], Test::Compare(Comparison::Eq, Literal::Text(text.into())))
}

fn query(item: &Element) -> Result<Query> {
    check_attributes(item, &["action", "id", "select", "orderBy", "expand", "related_expand", "maxRecords"])?;
    if let Some(action) = item.attribute("action").filter(|action| action.trim() != "get") {
        return not_implemented(&format!("the action {} inside a get", excerpt(action)));
    }
    if item.children.len() > MAX_CONDITIONS {
        return bad_request(format!("a get holds at most {MAX_CONDITIONS} conditions"));
    }
    let given = |name| item.attribute(name).map(str::trim).filter(|value| !value.is_empty());
    let mut query = Query { kind: kind_of(item)?, expands: given("expand") == Some("1"), ..Query::default() };
    query.hides_related = given("related_expand") == Some("0");
    query.select(given("select").unwrap_or_default())?;
    query.options.order = given("orderBy").map(Order::parse_list).transpose()?.unwrap_or_default();
    if let Some(most) = given("maxRecords").filter(|most| *most != "-1") {
        query.options.top = Some(unsigned(most).map_or_else(|| bad_request("maxRecords must be a whole number"), Ok)?);
    }
    let mut conditions = Vec::from_iter(item.attribute("id").map(|id| equals("id", id.trim())));
    let through =
        |name: &str, nested: &Query| Some(Filter::Through(name.into(), nested.options.filter.clone()?.into()));
    for child in &item.children {
        if child.name == "Relationships" {
            check_attributes(child, &[])?;
            for rows in &child.children {
                let rows = self::query(rows)?;
                conditions.extend(through(&rows.kind, &rows));
                query.relationships.push(rows);
            }
        } else if ["and", "or", "not"].contains(&child.name.to_ascii_lowercase().as_str()) {
            return not_implemented(&format!("the element {}", excerpt(&child.name)));
        } else if let Some(linked) = nested_item(child)? {
            check_attributes(child, &[])?;
            let linked = self::query(linked)?;
            conditions.extend(through(&child.name, &linked));
            query.links.insert(0, (child.name.clone(), linked));
        } else {
            check_attributes(child, &["condition"])?;
            conditions.push(match child.attribute("condition").unwrap_or("eq") {
                "eq" => equals(&child.name, &child.text),
                "like" => Filter::Test(vec![child.name.clone()], Test::Like(child.text.clone())),
                other => return not_implemented(&format!("the condition {}", excerpt(other))),
            });
        }
    }
    conditions.shrink_to_fit();
    query.links.shrink_to_fit();
    query.relationships.shrink_to_fit();
    query.options.filter = (!conditions.is_empty()).then_some(Filter::All(conditions));
    Ok(query)
}

fn draft(item: &Element) -> Result<Draft> {
    check_attributes(item, &["action", "id", "select"])?;
    let kind = kind_of(item)?;
    let action = item.attribute("action").map_or(Ok(Action::Get), |action| Action::parse(action.trim()))?;
    let id = item_id(item).filter(|id| !id.is_empty()).map(str::to_string);
    let mut draft = Draft { kind: Some(kind.clone()), id, action: Some(action), ..Draft::default() };
    for child in item.children.iter().filter(|child| child.name != "id") {
        // On these the children would be conditions, and skipping one would touch an item that it rules out.
        if action == Action::Delete || action == Action::Get && item.attribute("action").is_some() {
            return not_implemented(&format!("the condition {} on a delete or a nested get", excerpt(&child.name)));
        }
        check_attributes(child, &["is_null"])?;
        if kind == FILE && child.name == DIGEST_ELEMENT {
            draft.set_digest(&child.text)?;
            continue;
        }
        if child.name == PRIVATE_ELEMENT {
            draft.set_private(&child.text)?;
            continue;
        }
        if child.name == "Relationships" {
            for row in &child.children {
                let name = kind_of(row)?;
                let mut letters = name.chars();
                let name: String = letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect();
                draft = draft.with(&name, Field::Rows(vec![self::draft(row)?]));
            }
            continue;
        }
        let field = match (nested_item(child)?, child.attribute("type")) {
            _ if kind == FILE && CLIENT_PATHS.contains(&child.name.as_str()) => continue,
            (Some(nested), _) => Field::Item(self::draft(nested)?),
            _ if child.attribute("is_null") == Some("1") || child.text.is_empty() => Field::Value(Value::Null),
            (None, Some(target)) => Field::Item(Draft::reference(Some(model::type_name(target)?), child.text.clone())),
            (None, None) => Field::Value(child.text.clone().into()),
        };
        draft = draft.with(&child.name, field);
    }
    draft.fields.shrink_to_fit();
    Ok(draft)
}
