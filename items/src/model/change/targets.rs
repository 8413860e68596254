//! Finding the item that a field of a draft points to.

use chunkvault_wire::text::excerpt;
use serde_json::Value;

use crate::error::{Result, bad_request};
use crate::item::data_type::DataType;
use crate::item::declaration::Property;
use crate::item::names::{ACCESS, FILE, IDENTITY, ITEM_TYPE, PROPERTY, RELATED, SEQUENCE, SOURCE, item_id, type_name};
use crate::item::{Item, text_of};
use crate::model::draft::{Action, Draft};
use crate::model::link_rules::{guess_target, is_always_link, required_target};
use crate::model::lookup::absent;
use crate::model::session::Session;

/// The item that a field belongs to.
pub struct Owner<'a> {
    pub item: &'a Item,
    /// The draft that has the field.
    pub draft: &'a Draft,
    /// The item that it is a row of, if that is settled already.
    pub source: Option<&'a Item>,
    /// What its type declares for the field's name.
    pub declared: Option<&'a Property>,
}

impl Owner<'_> {
    /// Returns the type of a new item that is nested in the field and states none.
    fn nested_type(&self, name: &str) -> Result<String> {
        if let Some(target) = self.declared.and_then(|property| property.target.clone()) {
            return Ok(target);
        }
        if self.item.is(PROPERTY) && name == "data_source" {
            let data_type = self.draft.text("data_type").or_else(|| self.item.text("data_type"));
            match DataType::named(data_type.as_deref()) {
                Some(DataType::Sequence) => return Ok(SEQUENCE.into()),
                Some(DataType::Item) => return Ok(ITEM_TYPE.into()),
                _ => {}
            }
        }
        let source_kind = self.source.map(|source| source.kind.as_str());
        type_name(&guess_target(&self.item.kind, source_kind, name))
    }

    /// Whether the field says to whom an Access row gives its rights. That is a User, or else an Identity.
    fn is_grantee(&self, name: &str) -> bool {
        self.item.is(ACCESS) && name == RELATED
    }

    /// Whether the field is declared as a link or as a plain value. It is none where only its name can tell.
    fn is_declared_link(&self, name: &str) -> Option<bool> {
        let property = self.declared.filter(|_| !is_always_link(&self.item.kind, name))?;
        Some(property.data_type == DataType::Item)
    }
}

impl Session<'_> {
    /// Finds or applies the item that is nested in the property `name`. Returns none if the draft deletes it.
    pub(super) fn nested_item(
        &self,
        owner: &Owner<'_>,
        name: &str,
        draft: &Draft,
        default: Action,
    ) -> Result<Option<Item>> {
        if let Some(condition) = &draft.condition {
            let target = self.only_match(draft.kind.as_deref().unwrap_or_default(), condition)?;
            return self.apply_to(target, draft.action.unwrap_or(default), draft);
        }
        if draft.action == Some(Action::Get)
            && let Some(id) = &draft.id
        {
            let stated = draft.kind.as_deref();
            let target =
                self.find(stated, id)?.ok_or_else(|| absent(stated.or(required_target(&owner.item.kind, name)), id))?;
            return if draft.means_current { self.current_generation(target).map(Some) } else { Ok(Some(target)) };
        }

        if default == Action::Merge
            && let Some(unchanged) = self.repeated_item(draft)?
        {
            return Ok(Some(unchanged));
        }

        let kind = match &draft.kind {
            Some(stated) => stated.clone(),
            None => owner.nested_type(name)?,
        };
        let default = if kind == FILE { Action::Add } else { default };
        self.apply(&kind, draft, default, None)
    }

    /// Returns the item that a value points to, or none if the value is a plain one.
    ///
    /// Clients also link by a bare id. Unless the property is declared, its name has to say that it is a link.
    pub(super) fn linked_by_value(&self, owner: &Owner<'_>, name: &str, value: &Value) -> Result<Option<Item>> {
        let text = text_of(value).unwrap_or_default();
        if text.is_empty() {
            return Ok(None);
        }
        let id = item_id(&text).ok();
        match owner.is_declared_link(name) {
            Some(false) => return Ok(None),
            Some(true) if id.is_some() => return self.get(None, &text).map(Some),
            Some(true) => return bad_request(format!("{name} takes an item or its id, not {}", excerpt(&text))),
            None => {}
        }

        let kind = &owner.item.kind;
        // A row may name the source that this request has just hidden from its own creator.
        if name == SOURCE
            && owner.item.source.is_some()
            && let Some(id) = &id
        {
            return self.db.item_by_id(id);
        }
        if owner.is_grantee(name)
            && let Some(identity) = self.find(Some(IDENTITY), &text)?
        {
            return Ok(Some(identity));
        }
        if is_always_link(kind, name) {
            return self.get(required_target(kind, name), &text).map(Some);
        }
        if id.is_some() && name.ends_with("_file") {
            return self.get(Some(FILE), &text).map(Some);
        }
        if id.is_some() && name.ends_with("_id") {
            return self.find(None, &text);
        }
        Ok(None)
    }

    /// Fails unless the property may point to an item of the target's type.
    pub(super) fn require_fitting_target(&self, owner: &Owner<'_>, name: &str, target: &Item) -> Result<()> {
        if owner.is_declared_link(name) == Some(false) {
            return bad_request(format!("{name} is declared to hold a plain value, and takes no item"));
        }
        if owner.is_grantee(name) && target.is(IDENTITY) {
            return self.require_in_force(target);
        }
        let declared = owner.declared.and_then(|property| property.target.as_deref());
        if let Some(kind) = required_target(&owner.item.kind, name).or(declared)
            && !self.counts_as(&target.kind, kind)?
        {
            return bad_request(format!("{name} must point to a {kind}"));
        }
        Ok(())
    }
}
