//! Paging by key. A page goes on after the last item of the one before, so no deletion makes it skip an item.
//!
//! From its second page on, an ordered set is sorted once into a list, which the later pages are read from.

mod bookmark;

use std::sync::Arc;

use chunkvault_wire::odata::options::Options;

pub use self::bookmark::Bookmark;
use self::bookmark::{Anchor, ListPosition, fits_a_url};
use super::session::Session;
use super::sorted_lists::MAX_LIST_ITEMS;
use crate::database::{Listed, Place, Scope, Start};
use crate::error::{Result, conflict};
use crate::item::{Item, Seq};

/// An item that may go on a page.
pub struct Candidate {
    pub seq: Seq,
    /// The item, if it has been loaded already.
    pub item: Option<Item>,
    /// Present if it comes from a sorted list.
    in_list: Option<InList>,
}

/// Where a candidate stands in its sorted list.
#[derive(Clone, Copy)]
struct InList {
    entry: Listed,
    /// Where the next page starts if this is the last item on this one.
    next: ListPosition,
}

/// A sorted list, and how far it has been read.
struct Cursor {
    list: Arc<[Listed]>,
    position: ListPosition,
}

impl Session<'_> {
    /// Returns up to `limit` items from the bookmark on. Fewer means that the set has no more.
    pub fn candidates(
        &self,
        scope: &Scope,
        options: &Options,
        from: &Bookmark,
        limit: usize,
    ) -> Result<Vec<Candidate>> {
        // Many clients read only the first page, and an unordered set follows an index. Neither is worth a list.
        if options.bookmark.is_none() || options.order.is_empty() {
            let start = self.start_of(scope, options, from)?;
            let seqs = self.select(scope, options, start, limit as u64)?;
            return Ok(seqs.into_iter().map(|seq| Candidate { seq, item: None, in_list: None }).collect());
        }

        if let Some(cursor) = self.kept_list(from) {
            let found = self.candidates_in(&cursor, scope, options, limit)?;
            let list_reaches_end_of_set = cursor.list.len() < MAX_LIST_ITEMS;
            if found.len() == limit || list_reaches_end_of_set {
                return Ok(found);
            }
        }

        let start = self.start_of(scope, options, from)?;
        let cursor = self.new_list(scope, options, start)?;
        self.candidates_in(&cursor, scope, options, limit)
    }

    fn start_of(&self, scope: &Scope, options: &Options, from: &Bookmark) -> Result<Start> {
        match &from.last {
            None => Ok(Start::Offset(options.skip + u64::from(from.shown))),
            Some(Anchor::At(place)) => Ok(Start::After(place.clone())),
            Some(Anchor::Item(entry)) => Ok(Start::After(self.unchanged_place_of(*entry, scope, options)?)),
        }
    }

    /// Returns the place of a listed item, or fails if the item has moved or gone since.
    fn unchanged_place_of(&self, entry: Listed, scope: &Scope, options: &Options) -> Result<Place> {
        if let Some(seq) = self.db.items_listed(&[entry], scope, options)?.pop()
            && self.readable(seq)?.is_some()
        {
            let place = self.db.place_of(seq, scope, options)?;
            if place.listed() == entry {
                return Ok(place);
            }
        }
        conflict("the item that this page would follow has changed; start again from the first page")
    }

    /// Returns the list that a bookmark points into, if the server still has it.
    fn kept_list(&self, from: &Bookmark) -> Option<Cursor> {
        let position = from.list?;
        let ListPosition(number, _) = position;
        let list = self.context.sorted_lists.get(number, self.who.actor.seq)?;
        Some(Cursor { list, position })
    }

    /// Sorts the set from `start` on, and keeps the list for the caller's later pages.
    fn new_list(&self, scope: &Scope, options: &Options, start: Start) -> Result<Cursor> {
        let list: Arc<[Listed]> = self.db.sort(scope, options, start, MAX_LIST_ITEMS)?.into();
        let number = self.context.environment.random() as u32;
        self.context.sorted_lists.insert(number, self.who.actor.seq, list.clone());
        Ok(Cursor { list, position: ListPosition(number, 0) })
    }

    /// Returns the next items of a list. It leaves out what has been deleted, hidden or changed to fail the filter
    /// since the list was made.
    fn candidates_in(&self, cursor: &Cursor, scope: &Scope, options: &Options, limit: usize) -> Result<Vec<Candidate>> {
        let list = &cursor.list;
        let ListPosition(number, mut index) = cursor.position;
        let mut found = Vec::new();
        while found.len() < limit && index < list.len() {
            let window = &list[index..list.len().min(index + limit)];
            let seqs = self.db.items_listed(window, scope, options)?;
            let mut matching = self.db.matching_among(&seqs, scope, options.filter.as_ref())?;

            for (&entry, seq) in window.iter().zip(seqs) {
                index += 1;
                if let Some(item) = matching.remove(&seq) {
                    let in_list = InList { entry, next: ListPosition(number, index) };
                    found.push(Candidate { seq, item, in_list: Some(in_list) });
                }
            }
        }
        found.truncate(limit);
        Ok(found)
    }

    /// Returns the bookmark of the page that follows `shown`, which are the candidates that have gone on this one.
    pub fn bookmark_after(
        &self,
        shown: &[Candidate],
        scope: &Scope,
        options: &Options,
        from: &Bookmark,
    ) -> Result<Bookmark> {
        let last_in_list = shown.last().and_then(|last| last.in_list);
        let mut next = Bookmark {
            shown: from.shown.saturating_add(shown.len() as u32),
            list: last_in_list.map(|in_list| in_list.next),
            ..from.clone()
        };

        let Some(place) = self.last_unmoved_place(shown, scope, options)? else { return Ok(next) };
        if fits_a_url(&place) {
            next.last = Some(Anchor::At(place));
            return Ok(next);
        }

        next.last = Some(Anchor::Item(place.listed()));
        // With a list, the next page does not depend on that item staying as it is.
        if next.list.is_none() {
            let cursor = self.new_list(scope, options, Start::After(place))?;
            next.list = Some(cursor.position);
        }
        Ok(next)
    }

    /// Returns the place of the last candidate that is still where it was listed. One that has moved since would move
    /// the next page with it.
    fn last_unmoved_place(&self, shown: &[Candidate], scope: &Scope, options: &Options) -> Result<Option<Place>> {
        for candidate in shown.iter().rev() {
            let place = self.db.place_of(candidate.seq, scope, options)?;
            if candidate.in_list.is_none_or(|in_list| in_list.entry == place.listed()) {
                return Ok(Some(place));
            }
        }
        Ok(None)
    }
}
