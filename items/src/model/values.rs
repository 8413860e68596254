//! What an item answers under a name, whether or not that is stored.

use chunkvault_wire::language::ENGLISH;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::session::Session;
use crate::error::Result;
use crate::item::Item;
use crate::item::data_type::DataType;
use crate::item::names::{LOCATED, TYPE_ID, VAULT, translation_key};

/// The server's note of how often [`Session::count_edit`] has been called for an item.
const EDITS_NOTE: &str = "@edits";

impl Session<'_> {
    /// Returns a property that is no link. It is none if the item has nothing under the name, has a link there, or has
    /// a value that the caller may not see.
    pub fn value(&self, item: &Item, name: &str) -> Result<Option<Value>> {
        if self.is_restricted(item, name)? {
            return Ok(None);
        }
        if self.who.language != ENGLISH
            && let Some(language) = self.language_of(item, name)?
        {
            return Ok(item.value(&translation_key(name, language)));
        }
        let stored = item.value(name);
        if stored.as_ref().is_some_and(|value| !value.is_null()) {
            return Ok(stored);
        }
        let default = match name {
            TYPE_ID => Some(self.db.declaration(&item.kind)?.id.clone().into()),
            _ => item.default_value(name),
        };
        // A client may have stored a link under the name.
        if default.is_some() && self.db.has_links_under_standard_names()? && self.link_seq(item, name)?.is_some() {
            return Ok(None);
        }
        Ok(default.or(stored))
    }

    /// Returns the names of the values that a reply shows of an item unless it is asked for others.
    pub fn shown_names<'i>(&self, item: &'i Item) -> impl Iterator<Item = &'i str> {
        // The reply to a commit has these two items for each of thousands of Files, while other changes wait.
        let is_brief = self.who.endorsement.is_some() && (item.is(LOCATED) || item.is(VAULT));
        let is_made_up = |name: &str| !item.props.contains_key(name) && item.has_standard_name(name);
        item.value_names().filter(move |name| !(is_brief && is_made_up(name)))
    }

    /// Returns the names of the properties that an item has from its type and its classes, be they set or not.
    pub fn declared_names(&self, item: &Item) -> Result<Vec<String>> {
        let declaration = self.db.declaration(&item.kind)?;
        let from_classes = self.db.class_properties(item)?;
        Ok(declaration.properties.iter().chain(&from_classes).map(|property| property.name.clone()).collect())
    }

    /// Whether a property is known to hold a date.
    pub fn is_date(&self, item: &Item, name: &str) -> Result<bool> {
        let declaration = self.db.declaration(&item.kind)?;
        let is_declared_date = declaration.property(name).is_some_and(|property| property.data_type == DataType::Date);
        Ok(is_declared_date || matches!(name, "created_on" | "modified_on"))
    }

    /// Returns a number that changes with the item's properties and links, and not with its relationship rows, which
    /// are items of their own.
    pub fn state_digest(&self, item: &Item) -> Result<u64> {
        let links = self.links_as_text(item)?;
        // With a hidden value in it, the digest would confirm a guess at that.
        let props = self.unrestricted(item)?;
        let state = (item.seq, item.is_old, item.created_on, item.modified_on, item.loaded_links(), props, links);
        let mut bytes = serde_json::to_vec(&state).unwrap_or_default();
        if item.has_translations() {
            bytes.extend(self.who.language.bytes());
        }
        Ok(xxh3_64(&bytes))
    }

    /// Gives an item that has just been edited a [`Self::state_digest`] that it has never had, even if only its rows
    /// have changed.
    pub fn count_edit(&self, edited: &Item) -> Result<()> {
        let mut item = self.load(edited.seq)?;
        let edits = item.props.get(EDITS_NOTE).and_then(Value::as_u64).unwrap_or(0);
        item.props.insert(EDITS_NOTE.into(), edits.wrapping_add(1).into());
        self.db.update_item(&item)
    }

    /// Whether an item's type has an ItemType.
    pub fn is_declared(&self, item: &Item) -> Result<bool> {
        Ok(self.db.declaration(&item.kind)?.item_type.is_some())
    }

    /// Whether an item would say how others behave, but has no effect until an admin saves it.
    pub fn is_dormant(&self, item: &Item) -> Result<bool> {
        Ok(item.is_declaring() && self.db.is_dormant(item.seq)?)
    }
}
