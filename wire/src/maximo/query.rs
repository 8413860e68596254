//! The parameters that say which records a reply holds, and what it shows of them.

use super::condition::{parse_search, parse_where};
use super::form::plain_name;
use super::scope::require_comparable;
use super::select::Selection;
use crate::adapters::Request;
use crate::odata::filter::Filter;
use crate::odata::options::{Options, Order};
use crate::text::{excerpt, parse_unsigned};
use crate::{Result, malformed, too_complex};

/// The most records on a page, and their number where a request names none.
pub const MAX_PAGE_RECORDS: u32 = 1000;
/// The parameter with the number of a page.
pub const PAGE_NUMBER: &str = "pageno";
/// The parameter that says where the last page of a cursor has ended.
pub const STABLE_ID: &str = "stableId";
const MAX_ORDER_KEYS: usize = 20;
const MAX_TRIMMED_CHILDREN: usize = 50;

/// The query of a request.
#[derive(Debug)]
pub struct Query {
    /// With none, the members of a set show only their addresses.
    pub selection: Option<Selection>,
    /// The filter, the order, and the bookmark of a cursor.
    pub options: Options,
    pub paging: Paging,
    pub children: Vec<(String, ChildOptions)>,
    pub drops_nulls: bool,
    pub links_to_children: bool,
    /// Whether attachments are shown with their bytes.
    pub inlines_attachments: bool,
}

/// Which part of a set is wanted.
#[derive(Debug)]
pub struct Paging {
    pub size: u32,
    /// From 1.
    pub number: u32,
    /// Whether each page goes on after the last record of the one before.
    pub is_stable: bool,
    pub has_totals: bool,
    pub is_only_a_count: bool,
}

/// Which rows of a child a record shows, and in which order.
#[derive(Debug, Default)]
pub struct ChildOptions {
    pub options: Options,
    pub limit: Option<u64>,
}

impl Query {
    /// Reads the query of a GET.
    pub fn parse(request: &Request, max_nesting: usize) -> Result<Self> {
        let selected = request.parameter("oslc.select").or_else(|| request.parameter("oslc.properties"));
        let selection = selected.map(|text| Selection::parse("oslc.select", &text, max_nesting)).transpose()?;
        let order = request.parameter("oslc.orderBy").map(|text| parse_order(&text)).transpose()?;
        let options = Options {
            filter: filter_in(request)?,
            order: order.unwrap_or_default(),
            bookmark: request.parameter(STABLE_ID),
            ..Options::default()
        };
        Ok(Self {
            selection,
            paging: Paging::parse(request)?,
            options,
            children: children_in(&request.query)?,
            drops_nulls: request.flag("_dropnulls")? != Some(false),
            links_to_children: !request.has_flag("ignorecollectionref")?,
            inlines_attachments: request.has_flag("inlinedoc")?,
        })
    }

    /// Reads the query of a change. Clients leave the options of an earlier GET in it, and those are passed over.
    pub fn of_change(request: &Request) -> Result<Self> {
        Ok(Self {
            drops_nulls: request.flag("_dropnulls")? != Some(false),
            links_to_children: !request.has_flag("ignorecollectionref")?,
            ..Self::parse(&Request::default(), 0)?
        })
    }

    /// Returns what the query says about the rows of one child.
    pub fn child(&self, name: &str) -> Option<&ChildOptions> {
        self.children.iter().find(|(known, _)| known == name).map(|(_, options)| options)
    }
}

impl Paging {
    fn parse(request: &Request) -> Result<Self> {
        let size = request.count("oslc.pageSize")?.unwrap_or(MAX_PAGE_RECORDS);
        if size > MAX_PAGE_RECORDS {
            return malformed(format!("oslc.pageSize is at most {MAX_PAGE_RECORDS}"));
        }
        Ok(Self {
            size,
            number: request.count(PAGE_NUMBER)?.unwrap_or(1),
            is_stable: request.has_flag("stablepaging")? || request.parameter(STABLE_ID).is_some(),
            has_totals: request.has_flag("collectioncount")?,
            is_only_a_count: request.has_flag("count")?,
        })
    }
}

fn filter_in(request: &Request) -> Result<Option<Filter>> {
    let mut filters = Vec::new();
    let conditions: Vec<_> = request.all_values("oslc.where").collect();
    if !conditions.is_empty() {
        filters.push(parse_where("oslc.where", &conditions.join(" and "))?);
    }
    if let Some(terms) = request.parameter("oslc.searchTerms") {
        let Some(fields) = request.parameter("searchAttributes") else {
            return malformed("oslc.searchTerms needs searchAttributes, which names the fields to search");
        };
        filters.push(parse_search(&terms, &fields)?);
    }
    Ok((!filters.is_empty()).then(|| Filter::joined(filters, Filter::All)))
}

fn parse_order(text: &str) -> Result<Vec<Order>> {
    let mut order = Vec::new();
    for key in text.split(',') {
        // A plus that was not escaped arrives as a space.
        if !key.starts_with(['+', '-', ' ']) {
            return malformed(format!("each field of an order needs a sign, as in -a,%2Bb; {} has none", excerpt(key)));
        }
        if order.len() == MAX_ORDER_KEYS {
            return too_complex(format!("an order has at most {MAX_ORDER_KEYS} fields"));
        }
        let key = key.trim();
        let path: Vec<_> = key.trim_start_matches(['+', '-']).splitn(MAX_ORDER_KEYS, '.').map(plain_name).collect();
        require_comparable(&path)?;
        order.push(Order { path, descending: key.starts_with('-') });
    }
    Ok(order)
}

/// Reads the parameters such as `asset.assetmeter.limit`.
fn children_in(query: &str) -> Result<Vec<(String, ChildOptions)>> {
    let mut children: Vec<(String, ChildOptions)> = Vec::new();
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        let name = name.to_lowercase();
        let [_, .., child, option @ ("where" | "limit" | "orderby")] = name.split('.').collect::<Vec<_>>()[..] else {
            continue;
        };
        let child = plain_name(child);
        let known = children.iter().position(|(known, _)| *known == child);
        let index = known.unwrap_or(children.len());
        if index == MAX_TRIMMED_CHILDREN {
            return too_complex(format!("a query trims at most {MAX_TRIMMED_CHILDREN} children"));
        }
        if known.is_none() {
            children.push((child, ChildOptions::default()));
        }

        let (_, trim) = &mut children[index];
        match (option, parse_unsigned(&value)) {
            ("where", _) => trim.options.filter = Some(parse_where("a child's where", &value)?),
            ("orderby", _) => trim.options.order = parse_order(&value)?,
            (_, Some(limit)) => trim.limit = Some(limit),
            (_, None) => return malformed(format!("{} must be a whole number", excerpt(&name))),
        }
    }
    Ok(children)
}
