//! Following relationship rows from either end, as far as the caller may read.

use chunkvault_wire::odata::filter::{Filter, Test};
use chunkvault_wire::odata::options::Options;

use super::Aris;
use crate::error::Result;
use crate::model::{Item, Link, RELATED, Scope, Start};
use crate::protocols::adapters::MAX_ROWS;

impl Aris<'_> {
    /// Returns an item's rows of one relationship, each with the item that it leads to. A row is left out unless the
    /// caller may read both, and the second has the type `target`.
    pub(super) fn rows_with_targets(
        &self,
        source: &Item,
        relationship: &str,
        target: &str,
    ) -> Result<Vec<(Item, Item)>> {
        let mut pairs = Vec::new();
        for seq in self.session.readable_rows(source, relationship)? {
            let row = self.session.load(seq)?;
            if let Some(related) = self.linked(&row, RELATED, target)? {
                pairs.push((row, related));
            }
        }
        Ok(pairs)
    }

    /// Follows a link to an item of this type, and charges for keeping that and the link's owner.
    pub(super) fn linked(&self, item: &Item, name: &str, kind: &str) -> Result<Option<Item>> {
        match self.session.link(item, name)? {
            Link::To(target) if target.is(kind) => {
                self.session.reserve_for_item(item)?;
                self.session.reserve_for_item(&target)?;
                Ok(Some(*target))
            }
            _ => Ok(None),
        }
    }

    /// Returns the rows of one relationship that lead to an item, each with the current item that it stands under.
    pub(super) fn rows_leading_to(
        &self,
        target: &Item,
        relationship: &str,
        source_type: &str,
    ) -> Result<Vec<(Item, Item)>> {
        let filter = Filter::on(RELATED, Test::OneOf(vec![target.id.clone()]));
        let options = Options { filter: Some(filter), ..Options::default() };
        let scope = Scope { kind: relationship.into(), source: None };
        let mut pairs = Vec::new();
        for seq in self.session.select(&scope, &options, Start::Offset(0), MAX_ROWS)? {
            let row = self.session.load(seq)?;
            if let Some(source) = self.linked(&row, "source_id", source_type)?.filter(|source| !source.is_old) {
                pairs.push((row, source));
            }
        }
        Ok(pairs)
    }
}
