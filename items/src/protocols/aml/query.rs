//! From an Item with the action `get` to a [`Query`].

use chunkvault_wire::language::Languages;
use chunkvault_wire::odata::filter::Filter;
use chunkvault_wire::odata::options::{Options, Order};
use chunkvault_wire::text::excerpt;
use chunkvault_wire::xml::Element;

use super::conditions::{self, ChildReader};
use super::elements::{given, given_number, kind_of, require_known_attributes};
use super::window::{self, Window};
use crate::error::{Result, bad_request, not_implemented};
use crate::model::is_relationship;

/// The attributes that say which items are meant.
pub const ADDRESS_ATTRIBUTES: [&str; 4] = ["action", "id", "idlist", "where"];
/// The attributes that say what to show of an item, after a get or after a change.
pub const DISPLAY_ATTRIBUTES: [&str; 5] = ["select", "expand", "related_expand", "levels", "language"];
const OTHER_ATTRIBUTES: [&str; 5] = ["orderBy", "isCriteria", "queryType", "repeatProp", "repeatTimes"];

/// The actions that only read, in lower case.
const READING_ACTIONS: [&str; 5] =
    ["get", "getitemwithpropertyconditions", "getitemrepeatconfig", ALL_VERSIONS, CLASS_TREE];
const CLASS_TREE: &str = "getxclassandalldescendants";
const ALL_VERSIONS: &str = "getitemallversions";

/// Which items to find, and what to show of each.
#[derive(Default, Clone)]
pub struct Query {
    pub kind: String,
    /// Only its filter, order, select and languages are used.
    pub options: Options,
    pub window: Window,
    /// Whether item properties hold their whole items.
    pub expands: bool,
    /// Whether `related_id` holds only an id. Unlike other item properties, it holds its whole item by default.
    pub hides_related: bool,
    /// To which depth all relationships are shown, whether or not they are named.
    pub levels: u32,
    /// For the query of a relationship that leads down a structure.
    pub repeat: Option<Box<Repeat>>,
    /// What to show of the items behind these item properties. Of two entries for one name, the first counts.
    pub links: Vec<(String, Query)>,
    /// The relationships whose rows are shown.
    pub relationships: Vec<Query>,
}

/// Says that the item behind a row is shown with the same rows again.
#[derive(Clone)]
pub struct Repeat {
    /// The row's item property that leads on.
    pub property: String,
    /// How many levels of rows are shown.
    pub times: u32,
}

/// Whether an action only reads.
pub fn is_reading(action: &str) -> bool {
    READING_ACTIONS.iter().any(|reading| reading.eq_ignore_ascii_case(action))
}

impl Query {
    /// Reads an Item whose action only reads, or one that is nested in such an Item.
    pub fn read(item: &Element, max_nesting: usize) -> Result<Self> {
        let known = [&ADDRESS_ATTRIBUTES[..], &DISPLAY_ATTRIBUTES, &OTHER_ATTRIBUTES, &window::ATTRIBUTES];
        require_known_attributes(item, &known.concat())?;
        let action = item.attribute("action").unwrap_or("get").trim();
        if !is_reading(action) {
            return not_implemented(&format!("the action {} inside a get", excerpt(action)));
        }
        if let Some(kind) = given(item, "queryType")
            && !matches!(kind, "Current" | "Latest")
        {
            return not_implemented(&format!("the queryType {}", excerpt(kind)));
        }

        let mut query = Self { kind: kind_of(item)?, window: Window::read(item)?, ..Self::default() };
        query.read_display(item)?;
        query.repeat = read_repeat(item)?;
        if let Some(order) = given(item, "orderBy") {
            query.options.order = Order::parse_list(order)?;
        }

        let mut conditions = conditions::in_attributes(item, max_nesting)?;
        if action.eq_ignore_ascii_case(ALL_VERSIONS) {
            let Some(id) = item.attribute("id") else {
                return bad_request("getItemAllVersions needs the attribute id");
            };
            conditions.push(Filter::GenerationOf(id.into()));
        } else {
            conditions.extend(item.attribute("id").map(conditions::has_id));
        }
        conditions.extend(ChildReader { query: &mut query, max_nesting }.conditions_in(item)?);
        if action.eq_ignore_ascii_case(CLASS_TREE) {
            conditions = vec![Filter::ClassOrDescendant(Filter::joined(conditions, Filter::All).into())];
        }
        if !conditions.is_empty() {
            query.options.filter = Some(Filter::joined(conditions, Filter::All));
        }

        // A request may hold thousands of queries, which are charged without spare room.
        query.links.shrink_to_fit();
        query.relationships.shrink_to_fit();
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

    /// Applies the [`DISPLAY_ATTRIBUTES`] of an Item.
    pub fn read_display(&mut self, item: &Element) -> Result<()> {
        self.expands = matches!(given(item, "expand"), Some("1" | "true"));
        self.hides_related = matches!(given(item, "related_expand"), Some("0" | "false"));
        self.levels = given_number(item, "levels")?.unwrap_or(0);
        self.options.languages = given(item, "language").map(Languages::parse).transpose()?.map(Into::into);
        self.select(given(item, "select").unwrap_or_default())
    }
}

fn read_repeat(item: &Element) -> Result<Option<Box<Repeat>>> {
    let times = given_number(item, "repeatTimes")?;
    let Some(property) = given(item, "repeatProp") else {
        return if times.is_some() { bad_request("repeatTimes needs a repeatProp") } else { Ok(None) };
    };
    // Zero means as often as the structure allows.
    let times = times.filter(|times| *times > 0).unwrap_or(u32::MAX);
    Ok(Some(Box::new(Repeat { property: property.into(), times })))
}
