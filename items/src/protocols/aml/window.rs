//! Which part of its matches a get returns, and whether it counts them.

use chunkvault_wire::odata::options::Options;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::xml::Element;

use super::elements::{given, given_number};
use crate::error::{Result, bad_request, not_implemented};
use crate::model::{Scope, Seq, Session, Start};

/// The attributes that a window is made from.
pub const ATTRIBUTES: [&str; 6] = ["maxRecords", "page", "pagesize", "offset", "fetch", "returnMode"];
/// More items than a reply has room for, so the reply's own limit is what refuses.
const MAX_ITEMS: u64 = 100_000;

/// The part of a query's matches that a reply holds.
#[derive(Default, Clone, Copy)]
pub struct Window {
    /// How many matches come before it.
    offset: u64,
    /// The most items in it.
    size: Option<u32>,
    /// How many matches count at all.
    max_records: Option<u32>,
    /// Its number from 1, if it is a page.
    page: Option<u32>,
    returns: Returns,
}

/// The attribute `returnMode`.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
enum Returns {
    /// The items, with their count if they are a page.
    #[default]
    Usual,
    ItemsOnly,
    CountOnly,
    CountAndItems,
}

/// The items in a window.
pub struct Found {
    pub seqs: Vec<Seq>,
    /// Present if the matches were counted.
    pub totals: Option<Totals>,
}

/// How many matches there are, and on how many pages.
#[derive(Clone, Copy)]
pub struct Totals {
    page: u32,
    pages: u64,
    items: u64,
}

impl Totals {
    /// Writes them as attributes of an Item, with a space in front.
    pub fn as_attributes(self) -> String {
        let Self { page, pages, items } = self;
        format!(r#" page="{page}" pagemax="{pages}" itemmax="{items}""#)
    }

    /// Writes them as the events of a reply's Message, where some clients look instead.
    pub fn as_events(self) -> String {
        let Self { pages, items, .. } = self;
        format!(r#"<event name="pagemax" value="{pages}"/><event name="itemmax" value="{items}"/>"#)
    }
}

impl Window {
    /// Reads the [`ATTRIBUTES`] of an Item.
    pub fn read(item: &Element) -> Result<Self> {
        let offset = given_number(item, "offset")?;
        let mut window = Self {
            offset: offset.unwrap_or(0).into(),
            size: given_number(item, "fetch")?,
            max_records: given_number(item, "maxRecords")?,
            page: None,
            returns: read_returns(item)?,
        };

        let page = given_number(item, "page")?.unwrap_or(1);
        let Some(page_size) = given_number(item, "pagesize")?.filter(|size| *size > 0) else {
            return if page > 1 { bad_request("page needs a pagesize") } else { Ok(window) };
        };
        if page == 0 {
            return bad_request("the first page is number 1");
        }
        if offset.is_some() || window.size.is_some() {
            return bad_request("give either pagesize, or offset and fetch");
        }
        window.offset = (u64::from(page - 1) * u64::from(page_size)).min(u32::MAX.into());
        window.size = Some(page_size);
        window.page = Some(page);
        Ok(window)
    }

    /// Whether the reply holds only the number of the matches.
    pub fn only_counts(&self) -> bool {
        self.returns == Returns::CountOnly
    }

    /// Returns the items in the window, of those that are in the scope and meet the filter of `options`.
    pub fn find(&self, session: &Session<'_>, scope: &Scope, options: &Options) -> Result<Found> {
        let max_records = self.max_records.map_or(u64::MAX, u64::from);
        let size = self.size.map_or(MAX_ITEMS, u64::from).min(MAX_ITEMS);
        let limit = size.min(max_records.saturating_sub(self.offset));
        let mut found = Found { seqs: Vec::new(), totals: None };
        if !self.only_counts() {
            found.seqs = session.select(scope, options, Start::Offset(self.offset), limit)?;
        }

        let is_counted = match self.returns {
            Returns::Usual => self.page.is_some(),
            Returns::ItemsOnly => false,
            Returns::CountOnly | Returns::CountAndItems => true,
        };
        if is_counted {
            let items = session.count(scope, options.filter.as_ref())?.min(max_records);
            let page_size = self.size.filter(|_| self.page.is_some()).map_or(u64::MAX, u64::from);
            found.totals = Some(Totals { page: self.page.unwrap_or(1), pages: items.div_ceil(page_size), items });
        }
        Ok(found)
    }
}

/// Fails if an Item asks for only some of its matches, in a `place` where all of them count.
pub fn refuse(item: &Element, place: &str) -> Result<()> {
    let window = Window::read(item)?;
    if window.offset > 0 || window.size.is_some() || window.max_records.is_some() {
        return not_implemented(&format!("maxRecords, a page or an offset on {place}"));
    }
    Ok(())
}

fn read_returns(item: &Element) -> Result<Returns> {
    let Some(mode) = given(item, "returnMode") else { return Ok(Returns::Usual) };
    match mode.to_ascii_lowercase().as_str() {
        "itemsonly" => Ok(Returns::ItemsOnly),
        "countonly" => Ok(Returns::CountOnly),
        "countanditems" => Ok(Returns::CountAndItems),
        _ => not_implemented(&format!("the returnMode {}", excerpt(mode))),
    }
}
