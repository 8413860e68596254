//! xProperties: those that an item has explicitly or from a class, and the guards on their values.
//!
//! A value is stored as a plain property is. A type that has none assigned takes any `xp-` name, as it takes any other.

use serde_json::Value;

use super::draft::{Draft, Field};
use super::session::Session;
use crate::database::{AccessFlag, StoredLink};
use crate::error::{Result, bad_request, forbidden};
use crate::item::data_type::DataType;
use crate::item::declaration::{Declaration, Property};
use crate::item::names::{VALUE_PERMISSION, explicit_key, guard_name, is_extended};
use crate::item::{Item, is_blank};

/// Whether a field is applied only after its item's rows, since those may put the item into a class.
pub fn waits_for_rows(declaration: &Declaration, name: &str, field: &Field) -> bool {
    matches!(field, Field::Explicit(_) | Field::Guard(_)) || is_extended(name) && !declaration.extended.is_empty()
}

/// Why an item may have an xProperty.
#[derive(Clone, Copy)]
struct Definition {
    data_type: DataType,
    is_from_class: bool,
}

impl Definition {
    fn find(name: &str, assigned: &[Property], from_classes: &[Property]) -> Option<Self> {
        let is_it = |property: &&Property| property.name == name;
        let from_class = from_classes.iter().find(is_it);
        let property = assigned.iter().find(is_it).or(from_class)?;
        Some(Self { data_type: property.data_type, is_from_class: from_class.is_some() })
    }
}

/// Reading.
impl Session<'_> {
    /// Whether a property is an xProperty whose value the caller may not see.
    pub fn is_restricted(&self, item: &Item, name: &str) -> Result<bool> {
        Ok(!self.has_value_right(item, name, AccessFlag::Get)?)
    }

    /// Returns those of an item's stored properties that are not restricted.
    pub fn unrestricted<'i>(&self, item: &'i Item) -> Result<Vec<(&'i String, &'i Value)>> {
        let mut visible = Vec::with_capacity(item.props.len());
        for (name, value) in &item.props {
            if !self.is_restricted(item, name)? {
                visible.push((name, value));
            }
        }
        Ok(visible)
    }

    /// Returns the id of the Permission_PropertyValue that guards an xProperty.
    pub fn guard_of(&self, item: &Item, name: &str) -> Result<Option<String>> {
        self.db.id_of(self.link_seq(item, &guard_name(name))?)
    }

    /// Whether an xProperty is defined explicitly.
    pub fn is_explicit(&self, item: &Item, name: &str) -> Result<bool> {
        if let Some(noted) = item.flag(&explicit_key(name)) {
            return Ok(noted);
        }
        let is_from_class = self.db.class_properties(item)?.iter().any(|property| property.name == name);
        Ok(item.text(name).is_some() && !is_from_class)
    }

    fn has_value_right(&self, item: &Item, name: &str, flag: AccessFlag) -> Result<bool> {
        if !is_extended(name) || self.who.actor.is_admin {
            return Ok(true);
        }
        match self.link_seq(item, &guard_name(name))? {
            Some(guard) => self.db.is_granted(guard, flag),
            None => Ok(true),
        }
    }
}

/// Changing.
impl Session<'_> {
    /// Fails if a property is an xProperty whose value the caller may not change.
    pub(super) fn require_may_set(&self, item: &Item, name: &str) -> Result<()> {
        if !self.has_value_right(item, name, AccessFlag::Update)? {
            return forbidden(format!("you may not change {name}"));
        }
        Ok(())
    }

    /// Applies and stores the fields that [`waits_for_rows`] has held back.
    pub(super) fn apply_extended(&self, item: &mut Item, draft: &Draft) -> Result<()> {
        let declaration = self.db.declaration(&item.kind)?;
        let mut fields: Vec<_> =
            draft.fields.iter().filter(|(name, field)| waits_for_rows(&declaration, name, field)).collect();
        if declaration.extended.is_empty() {
            self.check_class_values(item, draft)?;
        }
        if fields.is_empty() {
            return Ok(());
        }
        // A new guard must not stand in the way of the value that comes with it.
        fields.sort_by_key(|(_, field)| field.plain_value().is_none());

        let from_classes = self.db.class_properties(item)?;
        for (name, field) in fields {
            self.db.check()?;
            let definition = Definition::find(name, &declaration.extended, &from_classes);
            match (field, field.plain_value()) {
                (_, Some(value)) => self.set_extended(item, name, value, definition)?,
                (Field::Explicit(true), _) => define(item, name, definition)?,
                (Field::Explicit(false), _) => self.undefine(item, name, definition)?,
                (Field::Guard(id), _) => self.set_guard(item, name, id.as_deref(), definition)?,
                _ => return bad_request(format!("{name} is an xProperty, and takes a plain value")),
            }
        }
        self.db.update_item(item)
    }

    /// Holds the values that a draft has set to the kinds that the item's classes give them. It is for a type that takes any
    /// xProperty, and so has stored them as plain properties.
    fn check_class_values(&self, item: &Item, draft: &Draft) -> Result<()> {
        if !draft.fields.iter().any(|(name, _)| is_extended(name)) {
            return Ok(());
        }
        for property in self.db.class_properties(item)? {
            if let Some(value) = item.props.get(&property.name).filter(|_| draft.text(&property.name).is_some()) {
                property.data_type.accept(&property.name, value)?;
            }
        }
        Ok(())
    }

    fn set_extended(&self, item: &mut Item, name: &str, value: &Value, definition: Option<Definition>) -> Result<()> {
        let stored = item.props.get(name).unwrap_or(&Value::Null);
        // Clients send back what they have read, which may be from before the type had rules.
        if stored == value && !self.is_restricted(item, name)? {
            return Ok(());
        }
        self.require_may_set(item, name)?;
        if is_blank(value) {
            item.props.insert(name.into(), Value::Null);
            return Ok(());
        }

        let definition = require_definition(item, name, definition)?;
        let accepted = definition.data_type.accept(name, value)?;
        // A number keeps the form in which it was sent. Queries read it by its definition.
        let value = if definition.data_type == DataType::Boolean { &accepted } else { value };
        let is_explicit = !definition.is_from_class || item.flag(&explicit_key(name)) == Some(true);
        item.props.insert(name.into(), value.clone());
        item.props.insert(explicit_key(name), is_explicit.into());
        self.db.set_link(item.seq, name, None)
    }

    /// Takes an explicit definition back. The value goes with it, unless a class still gives the property.
    fn undefine(&self, item: &mut Item, name: &str, definition: Option<Definition>) -> Result<()> {
        if definition.is_some_and(|definition| definition.is_from_class) {
            item.props.insert(explicit_key(name), false.into());
            return Ok(());
        }
        if !item.props.contains_key(name) {
            return require_definition(item, name, definition).map(drop);
        }
        self.require_may_set(item, name)?;
        // The guard stays on the old generations, which keep the value.
        if self.guard_of(item, name)?.is_some() {
            self.require_may_change_guard(item, name)?;
            self.db.set_link(item.seq, &guard_name(name), None)?;
        }
        item.props.shift_remove(name);
        item.props.shift_remove(&explicit_key(name));
        Ok(())
    }

    fn set_guard(&self, item: &mut Item, name: &str, id: Option<&str>, definition: Option<Definition>) -> Result<()> {
        let before = self.link_seq(item, &guard_name(name))?;
        let guard = id.map(|id| self.get(Some(VALUE_PERMISSION), id)).transpose()?;
        let after = guard.as_ref().map(|guard| guard.seq);
        if after == before {
            return Ok(());
        }
        self.require_may_change_guard(item, name)?;
        if let Some(guard) = &guard {
            require_definition(item, name, definition)?;
            self.require_in_force(guard)?;
            item.props.entry(name).or_insert(Value::Null);
        }

        // As with its Permission, an item's generations share the guard.
        for seq in self.history_of(item)? {
            let link = guard_name(name);
            // One that has kept another guard from before the property was undefined is not this caller's to open.
            if self.who.actor.is_admin || self.db.stored_link(seq, &link)?.map(|stored| stored.target) == before {
                self.db.set_link(seq, &link, after.map(StoredLink::to))?;
            }
        }
        self.audit_guard(item, name, before, after)
    }

    fn require_may_change_guard(&self, item: &Item, name: &str) -> Result<()> {
        if self.guard_of(item, name)?.is_none() {
            return self.require_change_of_access(item.seq);
        }
        if !self.has_value_right(item, name, AccessFlag::ChangeAccess)? {
            return forbidden(format!("changing the permission of {name} needs can_change_access in it"));
        }
        Ok(())
    }
}

fn define(item: &mut Item, name: &str, definition: Option<Definition>) -> Result<()> {
    require_definition(item, name, definition)?;
    item.props.entry(name).or_insert(Value::Null);
    item.props.insert(explicit_key(name), true.into());
    Ok(())
}

fn require_definition(item: &Item, name: &str, definition: Option<Definition>) -> Result<Definition> {
    match definition {
        Some(definition) => Ok(definition),
        None => bad_request(format!("{name} is not assigned to the type {}, or to a class of this item", item.kind)),
    }
}
