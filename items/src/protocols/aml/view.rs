//! What a reply shows of one item, which follows from its query and from the way that has led to it.

use std::ptr;
use std::sync::LazyLock;

use chunkvault_wire::language::Languages;

use super::query::Query;

/// Shows a row that no query has named, with the item that it relates to.
static WHOLE: LazyLock<Query> = LazyLock::new(Query::default);
/// Shows such a row with only the id of that item.
static UNRELATED: LazyLock<Query> = LazyLock::new(|| Query { hides_related: true, ..Query::default() });
/// Shows an item without any other inside it. Links can form a ring, so an expansion ends with this.
static FLAT: LazyLock<Query> = LazyLock::new(|| Query { hides_related: true, ..Query::default() });

/// A query, with what the items above have passed down.
#[derive(Clone, Copy)]
pub struct View<'q> {
    pub query: &'q Query,
    /// To which depth all relationships are still shown.
    pub levels: u32,
    /// The translations that are shown.
    pub languages: Option<&'q Languages>,
    walk: Option<Walk<'q>>,
}

/// A way down a structure by a relationship that repeats.
#[derive(Clone, Copy)]
struct Walk<'q> {
    /// The query of the rows, which has the `repeatProp`.
    rows: &'q Query,
    /// The query of the item at the top. It also serves those below, unless the rows have one for them.
    top: &'q Query,
    levels_left: u32,
}

impl<'q> View<'q> {
    /// Makes the view of an item that a request has asked for itself.
    pub fn of(query: &'q Query) -> Self {
        Self { query, levels: query.levels, languages: query.options.languages.as_deref(), walk: None }
    }

    /// Makes the view of an item inside this one.
    fn inner(&self, query: &'q Query, levels: u32, walk: Option<Walk<'q>>) -> Self {
        let languages = query.options.languages.as_deref().or(self.languages);
        Self { query, levels: levels.max(query.levels), languages, walk }
    }

    /// Returns the item property by which a walk leads on from this row.
    pub fn repeated_property(&self) -> Option<&'q str> {
        let walk = self.walk.filter(|walk| ptr::eq(walk.rows, self.query))?;
        Some(&walk.rows.repeat.as_ref()?.property)
    }

    /// Returns the view of the item behind an item property, or none if only its id is shown.
    pub fn behind(&self, name: &str, is_row: bool) -> Option<Self> {
        let stated = self.query.links.iter().find(|(linked, _)| linked == name).map(|(_, query)| query);
        let is_related = name == "related_id";
        let levels = if is_related && is_row { self.levels } else { 0 };

        if let Some(walk) = self.walk.filter(|_| self.repeated_property() == Some(name)) {
            let walk = Walk { levels_left: walk.levels_left.saturating_sub(1), ..walk };
            return Some(self.inner(stated.unwrap_or(walk.top), levels, Some(walk)));
        }
        let expands = if is_related { !self.query.hides_related } else { self.query.expands };
        let query = stated.or(expands.then_some(&*FLAT))?;
        Some(self.inner(query, levels, None))
    }

    /// Returns the views of the rows that the request has named. A walk does not go on from an item that
    /// `closes_a_ring`.
    pub fn named_rows(&self, closes_a_ring: bool) -> Vec<Self> {
        let arrived_by = self.walk.filter(|walk| !ptr::eq(walk.rows, self.query));
        let mut queries: Vec<_> = self.query.relationships.iter().collect();
        if let Some(walk) = arrived_by
            && !ptr::eq(walk.top, self.query)
        {
            queries.push(walk.rows);
        }

        let mut views = Vec::new();
        for rows in queries {
            let walk = match arrived_by {
                Some(walk) if ptr::eq(walk.rows, rows) => Some(walk),
                _ => rows.repeat.as_ref().map(|repeat| Walk { rows, top: self.query, levels_left: repeat.times }),
            };
            let has_ended = walk.is_some_and(|walk| walk.levels_left == 0 || closes_a_ring);
            if !has_ended {
                views.push(self.inner(rows, self.levels.saturating_sub(1), walk));
            }
        }
        views
    }

    /// Returns the view of the rows that only `levels` asks for.
    pub fn other_rows(&self) -> Self {
        let was_asked_to_hide = self.query.hides_related && !ptr::eq(self.query, &*FLAT);
        let query = if was_asked_to_hide { &*UNRELATED } else { &*WHOLE };
        self.inner(query, self.levels.saturating_sub(1), None)
    }
}
