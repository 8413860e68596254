//! Putting a draft's fields on an item that is in memory.

use serde_json::Value;

use super::targets::Owner;
use crate::error::{Result, bad_request, not_implemented};
use crate::item::data_type::DataType;
use crate::item::names::{
    CONFIG_ID, RELATED, SOURCE, STANDARD_PROPERTIES, TYPE_ID, USER, check_name, is_relationship, item_id,
};
use crate::item::{Item, text_of};
use crate::model::audit::Replaced;
use crate::model::draft::{Action, Draft, Field};
use crate::model::extended::waits_for_rows;
use crate::model::floating::BEHAVIOR;
use crate::model::link_rules::is_always_link;
use crate::model::links::PlannedLink;
use crate::model::session::Session;
use crate::model::translations::ReplacedTexts;

/// What a draft's fields ask for that can be stored only after the item itself.
pub struct Extras {
    pub links: Vec<PlannedLink>,
    /// A User's new password.
    pub password: Option<String>,
    /// What the item had before, for the audit log.
    pub replaced: Replaced,
    /// Whether it may be a row that floats, and yet points to an old generation.
    pub may_lag_behind: bool,
}

impl Session<'_> {
    /// Puts the draft's properties on the item, and then those in `missing`. It applies the items that are nested in
    /// them, with `nested_default` where those name no action. `source` is the item that this one is a row of, if that
    /// is settled already.
    pub(super) fn apply_fields(
        &self,
        item: &mut Item,
        draft: &Draft,
        missing: &[(String, Field)],
        source: Option<&Item>,
        nested_default: Action,
    ) -> Result<Extras> {
        let replaced = Replaced::in_item(item);
        let mut extras = Extras { links: Vec::new(), password: None, replaced, may_lag_behind: false };
        let declaration = self.db.declaration(&item.kind)?;
        // Clients send back what they have read, and only from there can they have the type's id.
        let is_sent_back = draft.text(TYPE_ID).as_ref() == Some(&declaration.id);
        let mut replaced_texts = ReplacedTexts::new();

        for (name, field) in draft.fields.iter().chain(missing) {
            self.db.check()?;
            check_name(name)?;
            if is_relationship(name) && !matches!(field, Field::Rows(_)) {
                return bad_request(format!("{name} is capitalised, so it is a relationship and takes a list of rows"));
            }
            if self.is_set_by_server(item, name)? || is_sent_back && repeats_a_default(item, name, field) {
                continue;
            }

            if waits_for_rows(&declaration, name, field) {
                continue;
            }
            self.require_may_set(item, name)?;

            let declared = declaration.property(name);
            let owner = Owner { item, draft, source, declared };
            let target = match (field, field.plain_value()) {
                // Rows are applied once their source is stored.
                (Field::Rows(_), _) => continue,
                _ if item.is(USER) && name.eq_ignore_ascii_case("password") => {
                    extras.password = Some(password_in(name, field)?);
                    continue;
                }
                _ if declaration.is_multilingual(name) && !is_always_link(&item.kind, name) => {
                    self.translate(item, name, field, &mut replaced_texts)?;
                    continue;
                }
                (Field::Item(nested), _) => self.nested_item(&owner, name, nested, nested_default)?,
                (_, Some(value)) => self.linked_by_value(&owner, name, value)?,
                (_, None) => return not_implemented(&format!("a translation of {name}, which is no ml_string,")),
            };
            let target = target.map(|target| self.meant_generation(item, name, target, is_sent_back)).transpose()?;
            if let Some(target) = &target {
                self.require_fitting_target(&owner, name, target)?;
            }
            extras.may_lag_behind |= name == BEHAVIOR || target.as_ref().is_some_and(|target| target.is_old);

            // A property is either plain or a link, so setting the one clears the other.
            if let Some(value) = field.plain_value()
                && target.is_none()
                && !is_always_link(&item.kind, name)
            {
                let data_type = declared.map_or(DataType::Text, |property| property.data_type);
                item.props.insert(name.clone(), data_type.accept(name, value)?);
            } else {
                item.props.shift_remove(name);
            }
            if let Some(link) = self.point_at(item, source, name, target.as_ref())? {
                extras.links.push(link);
            }
        }
        Ok(extras)
    }

    /// Returns the generation that a field means, where the client could not know its id.
    fn meant_generation(&self, owner: &Item, name: &str, target: Item, is_sent_back: bool) -> Result<Item> {
        if name == SOURCE {
            return self.latest_in_this_change(target);
        }
        // The link has floated on since the client read it.
        if is_sent_back && target.is_old {
            let current = self.current_generation(target.clone())?;
            if self.link_seq(owner, name)? == Some(current.seq) && name != RELATED {
                return Ok(current);
            }
        }
        Ok(target)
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
                if source.is_some_and(|source| !target.is_some_and(|target| is_same_or_earlier(target, source))) {
                    return bad_request("source_id must be the item that the row stands in");
                }
                item.source = source.map(|source| source.seq).or(target_seq);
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
}

/// Whether an item is `source`, or another generation of it. A row that a client has read names the one that it had then.
fn is_same_or_earlier(item: &Item, source: &Item) -> bool {
    item.seq == source.seq || item.config.is_some() && item.config == source.config
}

/// Whether a field that a client has sent back holds only what the server had made up, and so need not be stored.
fn repeats_a_default(item: &Item, name: &str, field: &Field) -> bool {
    let Field::Value(value) = field else { return false };
    if !STANDARD_PROPERTIES.contains(&name) || item.props.contains_key(name) {
        return false;
    }
    let text = text_of(value);
    match name {
        TYPE_ID => true,
        // A new item that is made from another would otherwise link to that.
        CONFIG_ID if !item.is_stored() => text.is_some_and(|text| item_id(&text).is_ok()),
        _ => text == item.default_value(name).as_ref().and_then(text_of),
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
