//! Telling that a nested item asks for no change.
//!
//! Clients read an assembly with its parts, change one value, and send all of it back. That must not make a new generation
//! of each part.

use serde_json::Value;

use crate::error::Result;
use crate::item::names::translation_key;
use crate::item::{Item, text_of};
use crate::model::draft::{Action, Draft, Field};
use crate::model::lookup::Link;
use crate::model::session::Session;

impl Session<'_> {
    /// Returns the item with versions that a draft names, if the draft only repeats what that has.
    pub(super) fn repeated_item(&self, draft: &Draft) -> Result<Option<Item>> {
        let Some(id) = &draft.id else { return Ok(None) };
        let Some(item) = self.find(draft.kind.as_deref(), id)? else { return Ok(None) };
        if self.superseded.borrow().contains(&item.seq) {
            return Ok(None);
        }
        Ok((self.is_versioned(&item)? && self.repeats(&item, draft)?).then_some(item))
    }

    fn repeats(&self, item: &Item, draft: &Draft) -> Result<bool> {
        let names_item = draft.id.as_ref().is_some_and(|id| id.eq_ignore_ascii_case(&item.id));
        if !names_item || !matches!(draft.action, None | Some(Action::Get)) {
            return Ok(false);
        }
        for (name, field) in &draft.fields {
            self.db.check()?;
            if !self.is_set_by_server(item, name)? && !self.has_field(item, name, field)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn has_field(&self, item: &Item, name: &str, field: &Field) -> Result<bool> {
        if self.is_restricted(item, name)? {
            return Ok(false);
        }
        Ok(match field {
            Field::Value(given) => self.has_value(item, name, given)?,
            Field::Translation(given) => item.text(&translation_key(name, &given.language)) == text_of(&given.text),
            Field::Explicit(is_explicit) => self.is_explicit(item, name)? == *is_explicit,
            Field::Guard(id) => self.guard_of(item, name)? == *id,
            Field::Item(nested) => match self.link(item, name)? {
                Link::To(target) => self.repeats(&target, nested)?,
                Link::Unset | Link::Hidden => false,
            },
            Field::Rows(rows) => self.has_rows(item, rows)?,
        })
    }

    fn has_value(&self, item: &Item, name: &str, given: &Value) -> Result<bool> {
        let stored = match self.link(item, name)? {
            Link::To(target) => Some(target.id),
            Link::Unset => self.value(item, name)?.as_ref().and_then(text_of),
            Link::Hidden => return Ok(false),
        };
        Ok(stored == text_of(given))
    }

    fn has_rows(&self, item: &Item, rows: &[Draft]) -> Result<bool> {
        for draft in rows {
            let Some(id) = &draft.id else { return Ok(false) };
            match self.find(None, id)? {
                Some(row) if row.source == Some(item.seq) && self.repeats(&row, draft)? => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}
