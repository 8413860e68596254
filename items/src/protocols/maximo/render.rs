//! Records and rows as Maximo's JSON.

use std::collections::BTreeSet;

use chunkvault_wire::maximo::{DOCLINKS, Selected, Selection, Set, link_segment};
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::time;
use serde_json::Value;

use super::Maximo;
use super::address::{Addressed, Spellings, row_href, row_type};
use crate::error::Result;
use crate::model::{Item, Link, SORT_ORDER, Scope, Start, check_name};
use crate::protocols::adapters::{MAX_ROWS, Object, lasting_id};

/// `*` shows rows down to this level. Below it there are only links, since a chain of rows can be as long as anyone likes.
const MAX_LEVELS: usize = 8;
/// A stamp has at most 15 digits, so that a client can hold it as a number in any language.
const ROWSTAMPS: u64 = 1_000_000_000_000_000;
/// The links that every item has. They are shown only to whoever selects them.
const SYSTEM_LINKS: [&str; 3] = ["created_by_id", "modified_by_id", "source_id"];

/// An item in a reply.
#[derive(Clone, Copy)]
pub struct Shown<'a> {
    item: &'a Item,
    /// An item behind a link has none.
    href: Option<&'a str>,
    /// Only a record has one.
    set: Option<&'a Set>,
    /// How many items stand around it in the reply.
    level: usize,
}

impl<'a> Shown<'a> {
    pub fn of(addressed: &'a Addressed) -> Self {
        Self::new(&addressed.item, &addressed.href, addressed.above.is_empty().then_some(&addressed.set))
    }

    pub fn new(item: &'a Item, href: &'a str, set: Option<&'a Set>) -> Self {
        Self { item, href: Some(href), set, level: 0 }
    }
}

/// Returns a time in ISO 8601 with an offset. Any other text stays as it is.
pub fn with_offset(value: Value) -> Value {
    match value.as_str().and_then(time::in_utc) {
        Some(in_utc) => format!("{in_utc}+00:00").into(),
        None => value,
    }
}

impl Maximo<'_> {
    /// Returns the text that is both an item's `_rowstamp` and its ETag.
    pub(super) fn rowstamp(&self, item: &Item) -> Result<String> {
        Ok((self.session.state_digest(item)? % ROWSTAMPS).to_string())
    }

    /// Returns an object that only points to an address, and charges for it.
    pub(super) fn link_to(&self, href: &str) -> Result<Value> {
        self.session.reserve(size_of::<Item>() + 2 * href.len())?;
        self.session.count_in_reply(href.len())?;
        Ok(self.form.link(href))
    }

    pub(super) fn render(&self, shown: Shown<'_>, selection: &Selection) -> Result<Object> {
        let session = self.session;
        session.count_item_in_reply(shown.item)?;
        let mut object = Object::new();
        if let Some(href) = shown.href {
            session.set_member(&mut object, self.form.about(), href)?;
            session.set_member(&mut object, "_rowstamp", self.rowstamp(shown.item)?)?;
        }

        let children = self.children_of(shown.item)?;
        if selection.has_all {
            self.render_all_fields(shown, &mut object)?;
            for child in children.iter().filter(|child| shown.level < MAX_LEVELS && !selection.nests(child)) {
                self.render_entry(shown, child, &Selected::List(Selection::ALL), &mut object)?;
            }
        }
        let spellings = Spellings::of(shown.item);
        for (name, selected) in selection.entries.iter().filter(|(name, _)| name != DOCLINKS || shown.set.is_none()) {
            let whole_child = Selected::List(Selection::ALL);
            let is_child = *selected == Selected::Field && children.contains(name);
            self.render_entry(
                shown,
                spellings.stored(name),
                if is_child { &whole_child } else { selected },
                &mut object,
            )?;
        }

        if let Some(href) = shown.href {
            self.render_links(shown, href, children, selection, &mut object)?;
        }
        Ok(object)
    }

    /// Returns the names of the children of which the caller may read a row.
    fn children_of(&self, item: &Item) -> Result<BTreeSet<String>> {
        let mut children = BTreeSet::new();
        for kind in self.session.relationship_names(item)? {
            let child = kind.to_lowercase();
            if child != DOCLINKS && !self.session.first_readable(&Scope { kind, source: Some(item.seq) }, 1)?.is_empty()
            {
                children.insert(child);
            }
        }
        Ok(children)
    }

    fn render_all_fields(&self, shown: Shown<'_>, object: &mut Object) -> Result<()> {
        let item = shown.item;
        if shown.set.is_none_or(|set| set.keys.is_empty()) {
            self.session.set_member(object, self.form.field("id"), lasting_id(item))?;
        }
        let is_clients_own = |name: &&str| item.props.contains_key(*name) && *name != SORT_ORDER;
        for name in self.session.shown_names(item).filter(is_clients_own) {
            self.render_field(item, name, object)?;
        }
        for name in self.session.link_names(item)?.iter().filter(|name| !SYSTEM_LINKS.contains(&name.as_str())) {
            // A client that sent the null back would clear a link which it cannot see.
            if !matches!(self.session.link(item, name)?, Link::Hidden) {
                self.render_field(item, name, object)?;
            }
        }
        Ok(())
    }

    fn render_entry(&self, shown: Shown<'_>, name: &str, selected: &Selected, object: &mut Object) -> Result<()> {
        check_name(name)?;
        let value = match selected {
            Selected::Field => return self.render_field(shown.item, name, object),
            Selected::Count => return self.render_count(shown.item, name, object),
            Selected::List(selection) => self.nested(shown, name, selection, MAX_ROWS)?.into(),
            Selected::Object(selection) => self.nested(shown, name, selection, 1)?.pop().into(),
        };
        self.set_field(object, name, value)
    }

    /// Shows a plain property as its value, and a link as its target's id.
    fn render_field(&self, item: &Item, name: &str, object: &mut Object) -> Result<()> {
        let value = match self.session.shown_value(item, name)? {
            Some(value) if self.session.is_date(item, name)? => with_offset(value),
            Some(value) => value,
            None => match self.session.link(item, name)? {
                Link::To(target) => target.id.into(),
                Link::Unset => Value::Null,
                Link::Hidden => return Ok(()),
            },
        };
        self.set_field(object, name, value)
    }

    fn render_count(&self, item: &Item, child: &str, object: &mut Object) -> Result<()> {
        let filter = self.query.child(child).and_then(|trim| trim.options.filter.as_ref());
        let count = self.session.count(&Scope { kind: row_type(child)?, source: Some(item.seq) }, filter)?;
        self.set_field(object, &format!("{child}._dbcount"), count.into())
    }

    fn set_field(&self, object: &mut Object, name: &str, value: Value) -> Result<()> {
        if value.is_null() && self.query.drops_nulls {
            return Ok(());
        }
        self.session.set_member(object, self.form.field(name), value)
    }

    /// Returns the item behind a link of this name, or else the first rows of such a child.
    fn nested(&self, shown: Shown<'_>, name: &str, selection: &Selection, max_rows: u64) -> Result<Vec<Value>> {
        let level = shown.level + 1;
        if let Link::To(target) = self.session.link(shown.item, name)? {
            return Ok(vec![self.render(Shown { item: &target, href: None, set: None, level }, selection)?.into()]);
        }

        let trim = self.query.child(name);
        let limit = trim.and_then(|trim| trim.limit).unwrap_or(max_rows).min(max_rows);
        let untrimmed = Options::default();
        let options = trim.map_or(&untrimmed, |trim| &trim.options);
        let scope = Scope { kind: row_type(name)?, source: Some(shown.item.seq) };
        let mut rows = Vec::new();
        for seq in self.session.select(&scope, options, Start::Offset(0), limit)? {
            let row = self.session.load(seq)?;
            let href = shown.href.map(|source_href| row_href(source_href, name, &row));
            rows.push(self.render(Shown { item: &row, href: href.as_deref(), set: None, level }, selection)?.into());
        }
        Ok(rows)
    }

    /// Adds the links to an item's children, and a record's attachments.
    fn render_links(
        &self,
        shown: Shown<'_>,
        href: &str,
        mut children: BTreeSet<String>,
        selection: &Selection,
        object: &mut Object,
    ) -> Result<()> {
        children.extend(shown.set.iter().flat_map(|set| set.usual_children).map(ToString::to_string));
        for child in children.iter().filter(|_| self.query.links_to_children) {
            let rows_href = format!("{href}/{}", link_segment(child));
            self.session.set_member(object, format!("{child}_collectionref"), rows_href)?;
        }
        if shown.set.is_none() {
            return Ok(());
        }

        if selection.entries.contains(&(DOCLINKS.into(), Selected::Count)) {
            self.render_count(shown.item, DOCLINKS, object)?;
        }
        let attachments = if self.query.inlines_attachments {
            self.inline_attachments(shown.item, href)?.into()
        } else if selection.nests(DOCLINKS) {
            self.attachment_list(shown.item, href)?.into()
        } else {
            self.link_to(&format!("{href}/{DOCLINKS}"))?
        };
        self.set_field(object, DOCLINKS, attachments)
    }
}
