//! Putting a draft's fields on an item that is in memory.

use serde_json::Value;

use crate::error::{Result, bad_request};
use crate::item::names::{
    FILE, RELATED, SOURCE, SYSTEM_PROPERTIES, USER, check_name, is_relationship, item_id, type_name,
};
use crate::item::{Item, text_of};
use crate::model::audit::Replaced;
use crate::model::draft::{Action, Draft, Field};
use crate::model::link_rules::{guess_target, is_always_link, required_target};
use crate::model::links::PlannedLink;
use crate::model::session::Session;

/// What a draft's fields ask for that can be stored only after the item itself.
pub struct Extras {
    pub links: Vec<PlannedLink>,
    /// A User's new password.
    pub password: Option<String>,
    /// What the item had before, for the audit log.
    pub replaced: Replaced,
}

impl Session<'_> {
    /// Puts the draft's properties on the item, and applies the items that are nested in them, with `nested_default`
    /// where those name no action. `source` is the item that this one is a row of, if that is settled already.
    pub(super) fn apply_fields(
        &self,
        item: &mut Item,
        draft: &Draft,
        source: Option<&Item>,
        nested_default: Action,
    ) -> Result<Extras> {
        let mut extras = Extras { links: Vec::new(), password: None, replaced: Replaced::in_item(item) };
        for (name, field) in &draft.fields {
            self.db.check()?;
            check_name(name)?;
            if is_relationship(name) && !matches!(field, Field::Rows(_)) {
                return bad_request(format!("{name} is capitalised, so it is a relationship and takes a list of rows"));
            }
            // Clients send back what they have read.
            if SYSTEM_PROPERTIES.contains(&name.as_str()) {
                continue;
            }

            let target = match field {
                // Rows are applied once their source is stored.
                Field::Rows(_) => continue,
                _ if item.is(USER) && name.eq_ignore_ascii_case("password") => {
                    extras.password = Some(password_in(name, field)?);
                    continue;
                }
                Field::Item(nested) => self.nested_item(item, source, name, nested, nested_default)?,
                Field::Value(value) => self.linked_by_value(item, name, value)?,
            };
            require_target_type(item, name, target.as_ref())?;

            // A property is either plain or a link, so setting the one clears the other.
            if let Field::Value(value) = field
                && target.is_none()
                && !is_always_link(&item.kind, name)
            {
                item.props.insert(name.clone(), value.clone());
            } else {
                item.props.shift_remove(name);
            }
            if let Some(link) = self.point_at(item, source, name, target.as_ref())? {
                extras.links.push(link);
            }
        }
        Ok(extras)
    }

    /// Points an item property at a target, or at nothing.
    /// Returns the link if storing the item is not enough to store it.
    fn point_at(
        &self,
        item: &mut Item,
        source: Option<&Item>,
        name: &str,
        target: Option<&Item>,
    ) -> Result<Option<PlannedLink>> {
        let target_seq = target.map(|target| target.seq);
        match name {
            SOURCE => {
                if source.is_some_and(|source| Some(source.seq) != target_seq) {
                    return bad_request("source_id must be the item that the row stands in");
                }
                item.source = target_seq;
                Ok(None)
            }
            "permission_id" => {
                item.permission = target_seq;
                Ok(None)
            }
            RELATED => {
                item.related = target_seq;
                self.plan_link(item, name, target).map(Some)
            }
            // A new item has no link to clear.
            _ if target.is_none() && !item.is_stored() => Ok(None),
            _ => self.plan_link(item, name, target).map(Some),
        }
    }

    /// Finds or applies the item that is nested in the property `name`. Returns none if the draft deletes it.
    fn nested_item(
        &self,
        owner: &Item,
        source: Option<&Item>,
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
            return self.get(draft.kind.as_deref(), id).map(Some);
        }

        let kind = match &draft.kind {
            Some(stated) => stated.clone(),
            None => {
                let source_kind = source.map(|source| source.kind.as_str());
                type_name(&guess_target(&owner.kind, source_kind, name))?
            }
        };
        let default = if kind == FILE { Action::Add } else { default };
        self.apply(&kind, draft, default, None)
    }

    /// Returns the item that a value points to, or none if the value is a plain one.
    ///
    /// Clients also link by a bare id. With no schema, the property's name has to say that it is a link.
    fn linked_by_value(&self, owner: &Item, name: &str, value: &Value) -> Result<Option<Item>> {
        let text = text_of(value).unwrap_or_default();
        if text.is_empty() {
            return Ok(None);
        }
        let id = item_id(&text).ok();

        // A row may name the source that this request has just hidden from its own creator.
        if name == SOURCE
            && owner.source.is_some()
            && let Some(id) = &id
        {
            return self.db.item_by_id(id);
        }
        if is_always_link(&owner.kind, name) {
            return self.get(required_target(&owner.kind, name), &text).map(Some);
        }
        if id.is_some() && name.ends_with("_file") {
            return self.get(Some(FILE), &text).map(Some);
        }
        if id.is_some() && name.ends_with("_id") {
            return self.find(None, &text);
        }
        Ok(None)
    }
}

/// Returns the password in a User's field. Any other spelling of the name is refused, so that no password is ever
/// stored as a plain property.
fn password_in(name: &str, field: &Field) -> Result<String> {
    match field {
        Field::Value(Value::String(password)) if name == "password" => Ok(password.clone()),
        _ => bad_request("password must be text"),
    }
}

fn require_target_type(owner: &Item, name: &str, target: Option<&Item>) -> Result<()> {
    if let Some(target) = target
        && let Some(kind) = required_target(&owner.kind, name)
        && !target.is(kind)
    {
        return bad_request(format!("{name} must point to a {kind}"));
    }
    Ok(())
}
