//! The two calls that list items in pages: a search, and the children of a group.

use chunkvault_wire::aris::{Guid, Kind, Matching, Ordering, Page, Place, TypeList, parse_filter};
use chunkvault_wire::odata::filter::{Filter, Test};
use chunkvault_wire::odata::options::{Options, Order};
use chunkvault_wire::text::{fold_case, short_name};

use super::groups::guid_of_group;
use super::objects_and_models::{guid_of, type_of};
use super::{Aris, Found};
use crate::error::{ItemError, Result, bad_request};
use crate::model::{CONFIG_ID, ENTRY, Folder, GROUP, Item, Scope, Seq, Start, text_of};

/// A search ends after this many, as in ARIS.
const MAX_FOUND: usize = 5000;
/// A group with more objects or models than this is refused, so that no list of children ends early unnoticed.
const MAX_CHILDREN: usize = 100_000;

/// An item in a list, with what it is ordered by.
struct Listed {
    place: Place,
    what: What,
}

enum What {
    Group(Box<Folder>),
    /// An object or a model.
    Item(Seq),
}

impl Aris<'_> {
    pub(super) fn find(&self) -> Result<Found> {
        let Some(kind) = self.request.parameter("kind").and_then(|word| Kind::named(&word)) else {
            return bad_request("kind must be OBJECT, MODEL or GROUP");
        };
        let mut filters = Vec::new();
        filters.extend(TypeList::parse(&self.request.parameter("typefilter").unwrap_or_default()).filter());
        if let Some(text) = self.request.parameter("attrfilter") {
            let matching = Matching {
                minds_case: self.request.has_flag("matchcase")?,
                is_exact: self.request.has_flag("exactsearch")?,
            };
            filters.push(parse_filter(&text, matching, self.session.context.max_nesting)?);
        }

        let ordering = Ordering::parse(self.request)?;
        let mut listed = Vec::new();
        if kind == Kind::Group {
            let is = |name, flag: &str| Filter::on(name, Test::OneOf(vec![flag.into()]));
            filters.extend([is("is_folder", "1"), is("is_deleted", "0")]);
            for seq in self.select(ENTRY, filters, ordering, MAX_FOUND)? {
                if let Some(group) = self.session.folder_of_generation(seq)? {
                    listed.push(self.listed_group(group, ordering)?);
                }
            }
        } else {
            for seq in self.select(type_of(kind), filters, ordering, MAX_FOUND)? {
                listed.push(self.listed_item(seq, ordering)?);
            }
        }
        self.page(listed, ordering)
    }

    pub(super) fn children(&self, guid: Guid) -> Result<Found> {
        let ordering = Ordering::parse(self.request)?;
        let is_recursive = self.request.has_flag("recursive")?;
        let top = self.group(guid)?;
        let mut groups = self.session.folders_in(&top)?;
        let mut searched = 0;
        while let Some(group) = groups.get(searched).filter(|_| is_recursive) {
            groups.extend(self.session.folders_in(group)?);
            searched += 1;
        }

        let mut listed = Vec::new();
        let is_inside = is_in_any(&top, &groups[..searched]);
        for (kind, flag) in [(Kind::Model, "withmodels"), (Kind::Object, "withobjects")] {
            if !self.request.has_flag(flag)? {
                continue;
            }
            let seqs = self.select(type_of(kind), vec![is_inside.clone()], Ordering::Guid, MAX_CHILDREN + 1)?;
            if seqs.len() > MAX_CHILDREN {
                return Err(ItemError::TooLarge(format!("the group holds over {MAX_CHILDREN} such items; use OData")));
            }
            for seq in seqs {
                listed.push(self.listed_item(seq, ordering)?);
            }
        }
        for group in groups {
            listed.push(self.listed_group(group, ordering)?);
        }
        self.page(listed, ordering)
    }

    /// Returns the first items of a type that meet all filters. The order decides only which those are.
    fn select(&self, kind: &str, filters: Vec<Filter>, ordering: Ordering, limit: usize) -> Result<Vec<Seq>> {
        let (name, descending) = match ordering {
            Ordering::Guid | Ordering::Path => ("id", false),
            Ordering::Name { descending } => ("name", descending),
            Ordering::Modified { descending } => ("modified_on", descending),
        };
        let order = vec![Order { path: vec![name.into()], descending }];
        let options = Options { filter: Some(Filter::All(filters)), order, ..Options::default() };
        self.session.select(&Scope { kind: kind.into(), source: None }, &options, Start::Offset(0), limit as u64)
    }

    fn listed_item(&self, seq: Seq, ordering: Ordering) -> Result<Listed> {
        let item = if ordering == Ordering::Guid { self.session.load_bare(seq)? } else { self.session.load(seq)? };
        let mut text = self.sort_text(&item, ordering)?;
        if ordering == Ordering::Path {
            let group = self.session.folder_holding(&item)?.unwrap_or_else(Folder::root);
            text = format!("{}\0{text}", path_text(&group));
        }
        self.listed(text, guid_of(&item), What::Item(seq))
    }

    fn listed_group(&self, group: Folder, ordering: Ordering) -> Result<Listed> {
        let text = match group.generation() {
            Some(seq) if ordering != Ordering::Path => self.sort_text(&self.session.load(seq)?, ordering)?,
            _ => path_text(&group),
        };
        self.session.reserve(size_of::<Folder>() + group.path().as_str().len())?;
        self.listed(text, guid_of_group(&group), What::Group(Box::new(group)))
    }

    fn listed(&self, text: String, guid: Guid, what: What) -> Result<Listed> {
        self.session.reserve(2 * size_of::<Listed>() + text.len())?;
        Ok(Listed { place: (text, guid), what })
    }

    fn sort_text(&self, item: &Item, ordering: Ordering) -> Result<String> {
        let value = match ordering {
            Ordering::Guid => None,
            Ordering::Name { .. } | Ordering::Path => self.session.value(item, "name")?,
            Ordering::Modified { .. } => item.value("modified_on"),
        };
        // It travels in a page's token, so only its start counts.
        Ok(fold_case(&short_name(&value.as_ref().and_then(text_of).unwrap_or_default())))
    }

    /// Orders a list, and returns the page of it that the request asks for.
    fn page(&self, mut listed: Vec<Listed>, ordering: Ordering) -> Result<Found> {
        listed.sort_unstable_by(|one, other| ordering.compare(&one.place, &other.place));
        let page = Page::parse(self.request)?;
        let was_shown =
            |entry: &Listed| page.after.as_ref().is_some_and(|last| ordering.compare(&entry.place, last).is_le());
        let start = listed.partition_point(was_shown);

        let mut found = Found::default();
        for (index, entry) in listed.iter().enumerate().skip(start) {
            let item = match &entry.what {
                What::Group(group) => self.render_group(group)?,
                What::Item(seq) => self.render_item(&self.session.load(*seq)?)?,
            };
            found.items.push(item.into());
            if found.items.len() == page.size || self.session.reply_is_long() {
                found.next_page = (index + 1 < listed.len()).then(|| Page::token_after(&entry.place));
                break;
            }
        }
        Ok(found)
    }
}

/// Returns the condition that an item is filed in `top` or in one of the `others`.
fn is_in_any(top: &Folder, others: &[Folder]) -> Filter {
    let ids = others.iter().chain([top]).filter_map(Folder::id).map(String::from).collect();
    let is_filed_there = Filter::Test(vec![GROUP.into(), CONFIG_ID.into()], Test::OneOf(ids));
    match top.id() {
        Some(_) => is_filed_there,
        None => Filter::Any(vec![is_filed_there, Filter::on(GROUP, Test::IS_NULL)]),
    }
}

/// Returns a text by which a group comes just before all that it holds.
fn path_text(group: &Folder) -> String {
    group.path().as_str().replace('/', "\u{1}")
}
