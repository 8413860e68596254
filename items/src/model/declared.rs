//! Holding an item to the declaration of its type: defaults, numbers and required properties.

use chunkvault_wire::language::{ENGLISH, Languages};
use serde_json::Value;

use super::draft::{Draft, Field, Translation};
use super::session::Session;
use crate::error::{Result, bad_request, conflict};
use crate::item::data_type::DataType;
use crate::item::declaration::Property;
use crate::item::names::{LOCATED, SORT_ORDER};
use crate::item::standard::SORT_ORDER_STEP;
use crate::item::{Item, is_blank};

impl Session<'_> {
    /// Returns the fields that a new item gets where its draft gives no value.
    pub(super) fn missing_fields(&self, kind: &str, draft: &Draft) -> Result<Vec<(String, Field)>> {
        let mut missing = Vec::new();
        for property in &self.db.declaration(kind)?.properties {
            self.db.check()?;
            let is_value = |field: &Field| !field.plain_value().is_some_and(is_blank);
            let is_given = draft.fields.iter().any(|(name, field)| *name == property.name && is_value(field));
            if !is_given && let Some(value) = self.first_value(property)? {
                let in_english = Translation { language: ENGLISH.into(), text: value, is_main: true };
                missing.push((property.name.clone(), Field::Translation(in_english)));
            }
        }
        Ok(missing)
    }

    /// Returns what a new item of a type gets for a property that it is not given.
    pub fn declared_default(&self, kind: &str, name: &str) -> Result<Option<Value>> {
        Ok(self.db.declaration(kind)?.property(name).and_then(|property| property.default.clone()))
    }

    fn first_value(&self, property: &Property) -> Result<Option<Value>> {
        match property.sequence {
            Some(sequence) => Ok(Some(self.next_number(sequence)?.into())),
            None if property.data_type == DataType::Sequence => conflict(format!(
                "{} has no Sequence to be numbered from; give a value, or have an admin set its data_source",
                property.name
            )),
            None => Ok(property.default.clone()),
        }
    }

    /// Places a new row after its source's others, unless it has been given a place.
    pub(super) fn give_sort_order(&self, row: &mut Item) -> Result<()> {
        // The order of a File's copies means nothing, and a commit may add thousands.
        let Some(source) = row.source.filter(|_| !row.is(LOCATED)) else { return Ok(()) };
        if row.text(SORT_ORDER).is_none() {
            let last = self.db.recent_sort_order(source, &row.kind)?.unwrap_or_default();
            row.props.insert(SORT_ORDER.into(), (last as i64).saturating_add(SORT_ORDER_STEP).into());
        }
        Ok(())
    }

    /// Fails if a stored item lacks a required property. After an edit, only those that the `edit` has named count, so
    /// that an item which is older than the rule can still be changed.
    pub(super) fn require_declared_values(&self, item: &Item, edit: Option<&Draft>) -> Result<()> {
        // No declaration may keep the server from starting, or a vault from bringing a File back.
        if self.who.actor.is_this_process() {
            return Ok(());
        }
        for property in &self.db.declaration(&item.kind)?.properties {
            let name = &property.name;
            if !property.is_required || edit.is_some_and(|draft| !draft.names(name)) {
                continue;
            }
            let has_value = self.value(item, name)?.is_some_and(|value| !is_blank(&value));
            let is_translated = self.translations(item, name, &Languages::All)?.iter().any(|(_, text)| !is_blank(text));
            if !has_value && !is_translated && self.link_seq(item, name)?.is_none() {
                return bad_request(format!("a {} needs a value for {name}", item.kind));
            }
        }
        Ok(())
    }
}
