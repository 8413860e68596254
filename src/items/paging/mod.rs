//! Paging by key. A page goes on after the last item of the one before, so no deletion makes it skip an item.

mod bookmark;
mod sorted_lists;

use std::sync::Arc;

use self::bookmark::ListPosition;
pub use self::bookmark::{Bookmark, Key, Place};
use self::sorted_lists::MAX_LIST_ITEMS;
pub use self::sorted_lists::SortedLists;
use super::error::{Result, bad_request};
use super::model::Seq;
use super::query::{Scope, Start};
use super::session::Session;
use crate::wire::odata::options::Options;

/// An item that may go on the page.
pub struct Candidate {
    pub seq: Seq,
    /// Where the next page starts if this item is the last on this one.
    next_in_list: Option<ListPosition>,
}

impl Bookmark {
    /// Where a request's page starts.
    pub fn of(options: &Options) -> Result<Self> {
        let Some(text) = &options.bookmark else {
            return Ok(Self { shown: options.skip_token.try_into().unwrap_or(u32::MAX), ..Self::default() });
        };
        match Self::parse(text)? {
            Self { last: Some(Place(keys, _)), .. } if keys.len() != options.order.len() => {
                bad_request("this $skiptoken belongs to a query with another $orderby")
            }
            bookmark => Ok(bookmark),
        }
    }

    fn start(&self, options: &Options) -> Start {
        match &self.last {
            Some(place) => Start::After(place.clone()),
            None => Start::Offset(options.skip + u64::from(self.shown)),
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
            let seqs = self.select(scope, options, from.start(options), limit as u64)?;
            return Ok(seqs.into_iter().map(|seq| Candidate { seq, next_in_list: None }).collect());
        }
        let lists = &self.context.sorted_lists;
        let user = self.who.actor.seq;
        if let Some(position) = from.list
            && let Some(list) = lists.get(position.0, user)
        {
            let found = self.candidates_in(&list, position, scope, options, limit)?;
            if found.len() == limit || list.len() < MAX_LIST_ITEMS {
                return Ok(found);
            }
        }
        let list: Arc<[Seq]> = self.sort(scope, options, from.start(options), MAX_LIST_ITEMS)?.into();
        let number = self.context.environment.random() as u32;
        lists.insert(number, user, list.clone());
        self.candidates_in(&list, ListPosition(number, 0), scope, options, limit)
    }

    /// Leaves out what has been deleted, hidden or changed to fail the filter since the list was made.
    fn candidates_in(
        &self,
        list: &[Seq],
        ListPosition(number, mut index): ListPosition,
        scope: &Scope,
        options: &Options,
        limit: usize,
    ) -> Result<Vec<Candidate>> {
        let mut found = Vec::new();
        while found.len() < limit && index < list.len() {
            let window = &list[index..list.len().min(index + limit)];
            let matching = self.matching_among(window, scope, options.filter.as_ref())?;
            for seq in window {
                index += 1;
                if matching.contains(seq) {
                    found.push(Candidate { seq: *seq, next_in_list: Some(ListPosition(number, index)) });
                }
            }
        }
        found.truncate(limit);
        Ok(found)
    }

    /// For the page that follows `shown`, which are the candidates that have gone on this one.
    pub fn bookmark_after(&self, shown: &[Candidate], options: &Options, from: &Bookmark) -> Result<Bookmark> {
        let Some(last) = shown.last() else { return Ok(from.clone()) };
        Ok(Bookmark {
            shown: from.shown.saturating_add(shown.len() as u32),
            last: self.place_of(last.seq, &options.order)?,
            list: last.next_in_list,
            count: from.count,
        })
    }
}
