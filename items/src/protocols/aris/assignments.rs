//! Assignments. Each is a row of an object that leads to a model.

use chunkvault_wire::aris::{Guid, Kind};
use serde_json::Value;

use super::Aris;
use super::objects_and_models::{absent, guid_of, link_to};
use crate::error::Result;
use crate::model::{ARIS_MODEL, Action, Draft, Field, Item, RELATED};
use crate::protocols::adapters::{Object, draft_for};

/// The type of the rows.
pub const ASSIGNMENT: &str = "ARIS_Assignment";

impl Aris<'_> {
    pub(super) fn render_assignments(&self, object: &Item) -> Result<Vec<Value>> {
        let assignments = self.rows_with_targets(object, ASSIGNMENT, ARIS_MODEL)?;
        assignments.iter().map(|(row, model)| Ok(self.render_assignment(row, object, model)?.into())).collect()
    }

    pub(super) fn render_assignment(&self, row: &Item, object: &Item, model: &Item) -> Result<Object> {
        let mut assignment = self.render_head("ASSIGNMENT", guid_of(row), row)?;
        self.session.set_member(&mut assignment, "object_guid", guid_of(object).to_string())?;
        self.session.set_member(&mut assignment, "model_guid", guid_of(model).to_string())?;
        Ok(assignment)
    }

    pub(super) fn assign(&self, object: Guid, model: Guid) -> Result<Object> {
        let mut item = self.item(Kind::Object, object)?;
        let model = self.item(Kind::Model, model)?;
        self.session.require_may_edit(&item)?;
        if self.assignments_of(&item, &model)?.is_empty() {
            let row = Draft { action: Some(Action::Add), ..Draft::default() }.with(RELATED, link_to(&model.id));
            item = self.edit(&item, &draft_for(&item, Action::Edit).with(ASSIGNMENT, Field::Rows(vec![row])))?;
        }
        let row = self.assignments_of(&item, &model)?.pop().ok_or_else(|| absent("model", guid_of(&model)))?;
        self.render_assignment(&row, &item, &model)
    }

    pub(super) fn unassign(&self, object: Guid, model: Guid) -> Result<()> {
        let item = self.item(Kind::Object, object)?;
        let rows = self.assignments_of(&item, &self.item(Kind::Model, model)?)?;
        if rows.is_empty() {
            return Err(absent("assignment of the model", model));
        }
        let deletions = rows.iter().map(|row| draft_for(row, Action::Delete)).collect();
        self.edit(&item, &draft_for(&item, Action::Edit).with(ASSIGNMENT, Field::Rows(deletions))).map(drop)
    }

    fn assignments_of(&self, object: &Item, model: &Item) -> Result<Vec<Item>> {
        let assignments = self.rows_with_targets(object, ASSIGNMENT, ARIS_MODEL)?.into_iter();
        Ok(assignments.filter(|(_, assigned)| guid_of(assigned) == guid_of(model)).map(|(row, _)| row).collect())
    }
}
