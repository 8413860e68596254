//! Which generations a query looks at. It finds current ones, unless its filter asks for others.

use chunkvault_wire::odata::filter::{Comparison, Filter, Literal, Test};
use serde_json::json;

use super::statement::Statement;
use crate::database::tables::generations::OLD_SUFFIX;
use crate::error::Result;
use crate::item::declaration::Versioning;
use crate::item::names::{GENERATION, IS_CURRENT};

/// An item's *position* breaks ties in an order. Usually that is its row number.
pub const OWN_POSITION: &str = "a.seq";
/// Among current generations it is that of the first one, so that an edit does not move an item to a later page.
pub const FIRST_POSITION: &str = "IFNULL(a.first_seq, a.seq)";
/// The condition of the index on that. The index is used only for a query that repeats this.
pub const HAS_POSITION_INDEXED: &str = "a.type NOT IN ('File', 'Located')";

/// The types that a query searches.
pub struct Searched {
    /// The types as they are stored, as a list of parameters.
    pub types: String,
    /// The condition that an item has one of them, and is a generation that counts.
    pub condition: String,
}

/// What a filter says about old generations.
#[derive(Default)]
struct Wishes<'a> {
    wants_all: bool,
    /// Any generation that has one of these ids counts.
    ids: Vec<&'a str>,
}

impl<'a> Wishes<'a> {
    fn of(filter: Option<&'a Filter>) -> Self {
        let mut wishes = Self::default();
        if let Some(filter) = filter.filter(|filter| !requires_current(filter)) {
            wishes.note(filter);
        }
        wishes
    }

    fn wants_any_old(&self) -> bool {
        self.wants_all || !self.ids.is_empty()
    }

    fn note(&mut self, filter: &'a Filter) {
        match filter {
            Filter::All(filters) | Filter::Any(filters) => filters.iter().for_each(|filter| self.note(filter)),
            // To rule an id out is not to ask for it.
            Filter::Not(inner) => {
                let ids = self.ids.len();
                self.note(inner);
                self.ids.truncate(ids);
            }
            Filter::GenerationOf(_) => self.wants_all = true,
            Filter::Test(path, _) if path == &[GENERATION] || path == &[IS_CURRENT] => self.wants_all = true,
            Filter::Test(path, Test::Among(_)) if path == &["id"] => self.wants_all = true,
            Filter::Test(path, Test::OneOf(ids)) if path == &["id"] => self.ids.extend(ids.iter().map(String::as_str)),
            Filter::Test(path, Test::Compare(Comparison::Eq, Literal::Text(id))) if path == &["id"] => {
                self.ids.push(id)
            }
            _ => {}
        }
    }
}

/// Whether a filter can hold only for current generations. Clients add that to their queries, to be sure.
fn requires_current(filter: &Filter) -> bool {
    match filter {
        Filter::All(filters) => filters.iter().any(requires_current),
        Filter::Test(path, test) if path == &[IS_CURRENT] => match test {
            Test::OneOf(texts) => texts == &["1"],
            Test::Compare(Comparison::Ne, Literal::Text(text)) => text == "0",
            Test::Compare(Comparison::Ne, literal) => matches!(literal, Literal::Integer(0) | Literal::Bool(false)),
            Test::Compare(Comparison::Eq, Literal::Text(text)) => text == "1",
            Test::Compare(Comparison::Eq, literal) => matches!(literal, Literal::Integer(1) | Literal::Bool(true)),
            _ => false,
        },
        _ => false,
    }
}

impl Statement<'_> {
    /// Returns which items of these types a query with this filter looks at.
    pub fn searched(&mut self, item: &str, kinds: &[String], filter: Option<&Filter>) -> Result<Searched> {
        let wishes = Wishes::of(filter);
        let mut current = Vec::new();
        let mut old = Vec::new();
        for kind in kinds {
            current.push(self.bind(kind.clone()));
            if wishes.wants_any_old() && self.transaction.has_old_generations(kind)? {
                old.push(self.bind(format!("{kind}{OLD_SUFFIX}")));
            }
        }

        let types = [&current[..], &old[..]].concat().join(", ");
        let mut condition = format!("{item}.type IN ({types})");
        if !old.is_empty() && !wishes.wants_all {
            let ids = self.bind_json(json!(wishes.ids));
            let is_named = format!("{item}.id IN (SELECT upper(value) FROM {})", self.dialect.each_text(&ids));
            condition +=
                &format!(" AND CASE WHEN {item}.type IN ({}) THEN TRUE ELSE {is_named} END", current.join(", "));
        }
        Ok(Searched { types, condition })
    }

    /// Returns the position of the items of these types that a query with this filter finds.
    pub fn position_among(&self, kinds: &[String], filter: Option<&Filter>) -> Result<&'static str> {
        if Wishes::of(filter).wants_any_old() {
            return Ok(OWN_POSITION);
        }
        for kind in kinds {
            let has_versions = self.transaction.declaration(kind)?.versioning != Versioning::Never;
            if has_versions || self.transaction.has_old_generations(kind)? {
                return Ok(FIRST_POSITION);
            }
        }
        Ok(OWN_POSITION)
    }

    /// Returns the condition that `item` is the item with this id, or another generation of it.
    pub fn is_generation_of(&mut self, item: &str, id: &str) -> String {
        let id = self.bind(id.trim().to_ascii_uppercase());
        // The first generation may have been purged, and its id still stands for the others.
        let config = format!("IFNULL((SELECT config FROM items WHERE id = {id}), {id})");
        format!(
            "{item}.seq IN (SELECT seq FROM items WHERE id = {id} \
             UNION ALL SELECT seq FROM items WHERE config = {config} AND generation IS NOT NULL)"
        )
    }
}
