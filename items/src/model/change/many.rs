//! Applying one draft to all the items that meet its condition.

use std::collections::BTreeSet;

use chunkvault_wire::odata::filter::Filter;
use chunkvault_wire::odata::options::Options;

use super::Parent;
use crate::database::{Scope, Start};
use crate::error::{ItemError, Result};
use crate::item::names::{FILE, SOURCE};
use crate::item::{Item, Seq};
use crate::model::draft::{Action, Draft};
use crate::model::session::Session;

/// More items than one request has the memory to list.
const MAX_MATCHES: u64 = u32::MAX as u64;

/// What has become of one item.
pub enum Applied<'a> {
    /// The item as it is afterwards.
    Kept(&'a Item),
    /// The id of an item that is gone.
    Deleted(&'a str),
}

impl Session<'_> {
    /// Does as [`Self::apply`], to each item that the draft means, and tells `report` of each.
    pub fn apply_to_all(
        &self,
        kind: &str,
        draft: &Draft,
        default: Action,
        parent: Option<Parent<'_>>,
        report: &mut dyn FnMut(Applied<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut report_outcome = |outcome: Option<Item>, id: &str| match &outcome {
            Some(item) => report(Applied::Kept(item)),
            None => report(Applied::Deleted(id)),
        };
        let Some(condition) = &draft.condition else {
            let outcome = self.apply(kind, draft, default, parent)?;
            return report_outcome(outcome, draft.id.as_deref().unwrap_or_default());
        };

        let action = draft.action.unwrap_or(default);
        let matches = self.matches_of(kind, condition, parent)?;
        if matches.is_empty() {
            return match action {
                Action::Create | Action::Merge => report(Applied::Kept(&self.add_if_absent(kind, draft, parent)?)),
                Action::Delete | Action::Purge | Action::Get => Ok(()),
                _ => Err(ItemError::NotFound(format!("no {kind} meets the conditions"))),
            };
        }
        for seq in matches {
            // The change to an earlier one may have deleted or hidden it.
            let Some(item) = self.readable(seq)? else { continue };
            let id = item.id.clone();
            report_outcome(self.apply_to(item, action, draft)?, &id)?;
        }
        Ok(())
    }

    fn matches_of(&self, kind: &str, condition: &Filter, parent: Option<Parent<'_>>) -> Result<Vec<Seq>> {
        let source = parent.map(|parent| parent.previous.unwrap_or(parent.item.seq));
        let options = Options { filter: Some(condition.clone()), ..Options::default() };
        let matches = self.select(&Scope { kind: kind.into(), source }, &options, Start::Offset(0), MAX_MATCHES)?;

        if parent.is_none() && !condition.tests("id") {
            return self.without_old_rows(matches, condition);
        }
        let Some(parent) = parent.filter(|parent| parent.previous.is_some()) else { return Ok(matches) };
        let mut copies = Vec::new();
        for row in matches {
            copies.extend(self.db.copy_under(row, parent.item.seq)?);
        }
        Ok(copies)
    }

    /// Leaves out the rows of old generations. They never change, so a condition that happens to fit them does not mean them.
    fn without_old_rows(&self, matches: Vec<Seq>, condition: &Filter) -> Result<Vec<Seq>> {
        let names_source = condition.tests(SOURCE);
        let mut kept = BTreeSet::new();
        self.reserve(4 * size_of_val(matches.as_slice()))?;
        for seq in matches {
            let mut item = self.load_bare(seq)?;
            // The source that it names may have been superseded by this same change.
            if names_source {
                item = self.latest_in_this_change(item)?;
            }
            if !self.root_of(&item)?.is_some_and(|root| root.is_old) {
                kept.insert(item.seq);
            }
        }
        Ok(kept.into_iter().collect())
    }

    fn add_if_absent(&self, kind: &str, draft: &Draft, parent: Option<Parent<'_>>) -> Result<Item> {
        // A vault verifies only the Files that are plainly added, and a new id would not meet a condition on ids.
        let asks_for_other_ids =
            draft.id.is_none() && draft.condition.as_ref().is_some_and(|filter| filter.tests("id"));
        if kind == FILE || asks_for_other_ids {
            return Err(ItemError::NotFound(format!("no {kind} meets the conditions")));
        }
        self.add(kind, draft, parent)
    }
}
