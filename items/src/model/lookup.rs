//! Finding items and following their links.
//!
//! The methods named `load` and `rows` ignore who is calling, and are for items whose reading has been judged already
//! or that the caller is not shown. The others return only what the caller may read.

use chunkvault_wire::odata::filter::{Filter, Test};
use chunkvault_wire::odata::options::Options;

use super::session::Session;
use crate::database::{Scope, Start};
use crate::error::{ItemError, Result, bad_request};
use crate::item::names::item_id;
use crate::item::{Item, Seq};

/// Where an item property points, as the caller sees it.
pub enum Link {
    Unset,
    /// To an item that the caller may not read. An xProperty whose value they may not see counts as this too.
    Hidden,
    To(Box<Item>),
}

impl Session<'_> {
    /// Loads an item by a row number that was found earlier, whether or not the caller may read it.
    pub fn load(&self, seq: Seq) -> Result<Item> {
        self.db.item(seq)?.ok_or_else(deleted_meanwhile)
    }

    /// Does the same as [`Self::load`], but leaves out the properties, which may be large.
    pub fn load_bare(&self, seq: Seq) -> Result<Item> {
        self.db.bare_item(seq)?.ok_or_else(deleted_meanwhile)
    }

    /// Loads all of an item's rows of one relationship, whether or not the caller may read them.
    pub fn rows(&self, item: &Item, relationship: &str) -> Result<Vec<Item>> {
        let seqs = self.db.relationship_rows(item.seq, relationship)?;
        seqs.into_iter().map(|seq| self.load(seq)).collect()
    }

    /// Returns the types of an item's rows, some of which the caller may be unable to read.
    pub fn relationship_names(&self, item: &Item) -> Result<Vec<String>> {
        self.db.relationship_names(item.seq)
    }

    /// Returns the one item of a type that meets a filter, and fails if there are more or none.
    pub fn only_match(&self, kind: &str, filter: &Filter) -> Result<Item> {
        let scope = Scope { kind: kind.into(), source: None };
        let options = Options { filter: Some(filter.clone()), ..Options::default() };
        match self.select(&scope, &options, Start::Offset(0), 2)?[..] {
            [seq] => self.load(seq),
            [] => bad_request(format!("no {kind} meets the conditions, which must name one")),
            _ => bad_request(format!("more than one {kind} meets the conditions, which must name one")),
        }
    }

    /// Returns the item with this row number, unless it is absent or hidden.
    pub fn readable(&self, seq: Seq) -> Result<Option<Item>> {
        self.db.readable_item(seq)
    }

    /// Returns the item with this id, unless it is absent, hidden, or of another type than `kind`.
    pub fn find(&self, kind: Option<&str>, id: &str) -> Result<Option<Item>> {
        let Some(item) = self.db.readable_item_by_id(&item_id(id)?)? else { return Ok(None) };
        let has_the_type = self.counts_as(&item.kind, kind.unwrap_or(&item.kind))?;
        Ok(has_the_type.then_some(item))
    }

    /// Does the same as [`Self::find`], but fails where that finds nothing.
    pub fn get(&self, kind: Option<&str>, id: &str) -> Result<Item> {
        self.find(kind, id)?.ok_or_else(|| absent(kind, id))
    }

    /// Follows an item property.
    pub fn link(&self, item: &Item, name: &str) -> Result<Link> {
        if self.is_restricted(item, name)? {
            return Ok(Link::Hidden);
        }
        let Some(seq) = self.link_seq(item, name)? else { return Ok(Link::Unset) };
        if let Some(target) = self.readable(seq)? {
            return Ok(Link::To(Box::new(target)));
        }
        // Only a deleted user leaves a link behind.
        if self.db.exists(seq)? { Ok(Link::Hidden) } else { Ok(Link::Unset) }
    }

    /// Returns the row number that an item property points to, which may be that of a hidden item.
    pub fn link_seq(&self, item: &Item, name: &str) -> Result<Option<Seq>> {
        self.db.link_target(item, name)
    }

    /// Returns the names of the item properties that are set on an item.
    pub fn link_names(&self, item: &Item) -> Result<Vec<String>> {
        self.db.link_names(item)
    }

    /// Returns the item properties that are not among [`Item::columns`], as texts that change whenever they do.
    pub fn links_as_text(&self, item: &Item) -> Result<Vec<String>> {
        self.db.links_as_text(item.seq)
    }

    /// Returns the row numbers of up to `limit` items that meet the filter of `options`, in its order.
    pub fn select(&self, scope: &Scope, options: &Options, start: Start, limit: u64) -> Result<Vec<Seq>> {
        self.db.select(scope, options, start, limit)
    }

    /// Returns the row numbers of the first `limit` items in the scope.
    pub fn first_readable(&self, scope: &Scope, limit: u64) -> Result<Vec<Seq>> {
        self.select(scope, &Options::default(), Start::Offset(0), limit)
    }

    /// Returns how many items are in the scope and meet the filter.
    pub fn count(&self, scope: &Scope, filter: Option<&Filter>) -> Result<u64> {
        self.db.count(scope, filter)
    }

    /// Whether an item meets a filter.
    pub fn matches(&self, item: &Item, filter: &Filter) -> Result<bool> {
        let scope = Scope { kind: item.kind.clone(), source: None };
        // An old generation counts only for a filter that names it.
        let is_this_item = Filter::on("id", Test::OneOf(vec![item.id.clone()]));
        let filter = if item.is_old { &Filter::All(vec![is_this_item, filter.clone()]) } else { filter };
        let matching = self.db.matching_among(&[item.seq], &scope, Some(filter))?;
        Ok(!matching.is_empty())
    }
}

/// Returns the error for an item that does not exist or is hidden.
pub(super) fn absent(kind: Option<&str>, id: &str) -> ItemError {
    ItemError::NotFound(format!("there is no {} {id}", kind.unwrap_or("item")))
}

/// Returns the error for an item that an earlier part of the same change has deleted.
pub(super) fn deleted_meanwhile() -> ItemError {
    ItemError::NotFound("the item was deleted by this request".into())
}
