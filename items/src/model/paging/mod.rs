//! Paging by key. A page goes on after the last item of the one before, so no deletion makes it skip an item.

mod bookmark;
mod sorted_lists;

use std::sync::Arc;

use chunkvault_wire::odata::options::Options;

use self::bookmark::{Anchor, ListPosition};
pub use self::bookmark::{Bookmark, Key, Listed, Place};
use self::sorted_lists::MAX_LIST_ITEMS;
pub use self::sorted_lists::SortedLists;
use super::query::{Scope, Start};
use super::session::Session;
use crate::error::{Result, bad_request, conflict};
use crate::model::{Item, Seq};

/// An item that may go on the page.
pub struct Candidate {
    pub seq: Seq,
    /// If it has been loaded already.
    pub item: Option<Item>,
    /// If it comes from a sorted list: its entry there, and where the next page starts if it is the last on this one.
    in_list: Option<(Listed, ListPosition)>,
}

impl Bookmark {
    /// Where a request's page starts.
    pub fn of(options: &Options) -> Result<Self> {
        let Some(text) = &options.bookmark else {
            return Ok(Self { shown: options.skip_token.try_into().unwrap_or(u32::MAX), ..Self::default() });
        };
        match Self::parse(text)? {
            Self { last: Some(Anchor::At(Place(keys, _))), .. } if keys.len() != options.order.len() => {
                bad_request("this $skiptoken belongs to a query with another $orderby")
            }
            bookmark => Ok(bookmark),
        }
    }
}

impl Session<'_> {
    /// Up to `limit` items from the bookmark on. Fewer means that the set has no more.
    pub fn candidates(
        &self,
        scope: &Scope,
        options: &Options,
        from: &Bookmark,
        limit: usize,
    ) -> Result<Vec<Candidate>> {
        // Many clients read only the first page, and an unordered set follows an index. Neither is worth a list.
        if options.bookmark.is_none() || options.order.is_empty() {
            let seqs = self.select(scope, options, self.start_of(options, from)?, limit as u64)?;
            return Ok(seqs.into_iter().map(|seq| Candidate { seq, item: None, in_list: None }).collect());
        }
        if let Some(position) = from.list
            && let Some(list) = self.context.sorted_lists.get(position.0, self.who.actor.seq)
        {
            let found = self.candidates_in(&list, position, scope, options, limit)?;
            if found.len() == limit || list.len() < MAX_LIST_ITEMS {
                return Ok(found);
            }
        }
        let (list, position) = self.new_list(scope, options, self.start_of(options, from)?)?;
        self.candidates_in(&list, position, scope, options, limit)
    }

    fn start_of(&self, options: &Options, from: &Bookmark) -> Result<Start> {
        match &from.last {
            None => Ok(Start::Offset(options.skip + u64::from(from.shown))),
            Some(Anchor::At(place)) => Ok(Start::After(place.clone())),
            Some(Anchor::Item(listed)) => {
                let place = self.readable(listed.0)?.map(|item| self.place_of(item.seq, &options.order)).transpose()?;
                match place.filter(|place| place.listed() == *listed) {
                    Some(place) => Ok(Start::After(place)),
                    None => {
                        conflict("the item that this page would follow has changed; start again from the first page")
                    }
                }
            }
        }
    }

    fn new_list(&self, scope: &Scope, options: &Options, start: Start) -> Result<(Arc<[Listed]>, ListPosition)> {
        let list: Arc<[Listed]> = self.sort(scope, options, start, MAX_LIST_ITEMS)?.into();
        let number = self.context.environment.random() as u32;
        self.context.sorted_lists.insert(number, self.who.actor.seq, list.clone());
        Ok((list, ListPosition(number, 0)))
    }

    /// Leaves out what has been deleted, hidden or changed to fail the filter since the list was made.
    fn candidates_in(
        &self,
        list: &[Listed],
        ListPosition(number, mut index): ListPosition,
        scope: &Scope,
        options: &Options,
        limit: usize,
    ) -> Result<Vec<Candidate>> {
        let mut found = Vec::new();
        while found.len() < limit && index < list.len() {
            let window = &list[index..list.len().min(index + limit)];
            let seqs: Vec<_> = window.iter().map(|listed| listed.0).collect();
            let mut matching = self.matching_among(&seqs, scope, options.filter.as_ref())?;
            for listed in window {
                index += 1;
                if let Some(item) = matching.remove(&listed.0) {
                    found.push(Candidate {
                        seq: listed.0,
                        item,
                        in_list: Some((*listed, ListPosition(number, index))),
                    });
                }
            }
        }
        found.truncate(limit);
        Ok(found)
    }

    /// For the page that follows `shown`, which are the candidates that have gone on this one.
    pub fn bookmark_after(
        &self,
        shown: &[Candidate],
        scope: &Scope,
        options: &Options,
        from: &Bookmark,
    ) -> Result<Bookmark> {
        let mut next = Bookmark {
            shown: from.shown.saturating_add(shown.len() as u32),
            list: shown.last().and_then(|last| last.in_list).map(|(_, position)| position),
            ..from.clone()
        };
        for candidate in shown.iter().rev() {
            let place = self.place_of(candidate.seq, &options.order)?;
            // An item that has moved since it was listed would move the next page with it.
            if candidate.in_list.is_some_and(|(listed, _)| listed != place.listed()) {
                continue;
            }
            if place.fits_a_url() {
                next.last = Some(Anchor::At(place));
                break;
            }
            next.last = Some(Anchor::Item(place.listed()));
            if next.list.is_none() {
                // So that the next page does not depend on that item.
                next.list = Some(self.new_list(scope, options, Start::After(place))?.1);
            }
            break;
        }
        Ok(next)
    }
}
