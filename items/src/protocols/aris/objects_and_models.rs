//! Finding, showing, changing and deleting one object or model.

use std::collections::HashSet;

use chunkvault_base::FileId;
use chunkvault_wire::aris::{Guid, ItemBody, Kind};
use serde_json::Value;

use super::Aris;
use super::groups::guid_of_group;
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model::{ARIS_MODEL, ARIS_OBJECT, Action, Draft, Field, Folder, GROUP, Item, Seq, text_of};
use crate::protocols::adapters::{Object, draft_for, lasting_id};

/// Returns the GUID of an item or a row.
pub fn guid_of(item: &Item) -> Guid {
    Guid(lasting_id(item).parse().unwrap_or(FileId(0)))
}

/// Returns the type of the items of this kind. It is not for groups.
pub fn type_of(kind: Kind) -> &'static str {
    if kind == Kind::Model { ARIS_MODEL } else { ARIS_OBJECT }
}

/// Returns the number or the name of an item's type in ARIS.
pub fn stored_type(item: &Item) -> Value {
    item.props.get("type").filter(|kind| !kind.is_null()).cloned().unwrap_or(0.into())
}

/// Whether an item has this type in ARIS, be that stored as a number or as text.
pub fn has_type(item: &Item, kind: &Value) -> bool {
    text_of(&stored_type(item)) == text_of(kind)
}

/// Returns a field that links to a stored item.
pub fn link_to(id: &str) -> Field {
    Field::Item(Draft::reference(None, id.into()))
}

/// Returns the error for a GUID that leads to nothing which the caller may read.
pub fn absent(what: &str, guid: impl std::fmt::Display) -> ItemError {
    ItemError::NotFound(format!("there is no {} {guid}", what.to_lowercase()))
}

/// Reading.
impl Aris<'_> {
    /// Returns the current generation of an object or a model.
    pub(super) fn item(&self, kind: Kind, guid: Guid) -> Result<Item> {
        let item = self.session.find(Some(type_of(kind)), &guid.id())?.ok_or_else(|| absent(kind.word(), guid))?;
        self.session.current_generation(item)
    }

    pub(super) fn get(&self, kind: Kind, guid: Guid) -> Result<Object> {
        self.render_in_detail(&self.item(kind, guid)?, self.request.has_flag("withcontent")?)
    }

    /// Starts the object of a reply with the members that say what it is.
    pub(super) fn render_head(&self, kind: &str, guid: Guid, item: &Item) -> Result<Object> {
        self.session.count_item_in_reply(item)?;
        let mut object = Object::new();
        self.session.set_member(&mut object, "kind", kind)?;
        self.session.set_member(&mut object, "guid", guid.to_string())?;
        let stored_type = stored_type(item);
        self.session.set_member(&mut object, "typename", text_of(&stored_type))?;
        self.session.set_member(&mut object, "type", stored_type)?;
        Ok(object)
    }

    /// Returns an object or a model with its attributes.
    pub(super) fn render_item(&self, item: &Item) -> Result<Object> {
        let kind = if item.is(ARIS_MODEL) { Kind::Model } else { Kind::Object };
        let mut object = self.render_head(kind.word(), guid_of(item), item)?;
        if let Some(group) = self.session.folder_holding(item)? {
            self.session.set_member(&mut object, "group_guid", guid_of_group(&group).to_string())?;
        }
        self.session.set_member(&mut object, "attributes", self.render_attributes(item)?)?;
        Ok(object)
    }

    /// Adds an object's assignments, or a model's content if that is wanted.
    fn render_in_detail(&self, item: &Item, with_content: bool) -> Result<Object> {
        let mut object = self.render_item(item)?;
        if item.is(ARIS_OBJECT) {
            self.session.set_member(&mut object, "assignments", self.render_assignments(item)?)?;
        } else if with_content {
            self.render_content(item, &mut object)?;
        }
        Ok(object)
    }
}

/// Changing.
impl Aris<'_> {
    pub(super) fn create(&self, kind: Kind, given: &ItemBody) -> Result<Object> {
        if kind == Kind::Model {
            return not_implemented(&format!("creating a model, which is an {ARIS_MODEL} that OData makes,"));
        }
        refuse_content(given)?;
        let group = self.parent_group()?;
        if given.group.is_some_and(|guid| guid != guid_of_group(&group)) {
            return bad_request("group_guid and parent name different groups; leave group_guid out");
        }
        self.render_in_detail(&self.add_object(&group, given)?, false)
    }

    pub(super) fn add_object(&self, group: &Folder, given: &ItemBody) -> Result<Item> {
        let Some(kind) = &given.kind else { return bad_request("a new object needs a type") };
        let mut draft = Draft::default().with("type", Field::Value(kind.clone()));
        if let Some(id) = group.id() {
            draft = draft.with(GROUP, link_to(id));
        }
        let draft = self.with_attributes(draft, &given.attributes, None)?;
        self.session.save(ARIS_OBJECT, &draft, None)
    }

    pub(super) fn update(&self, kind: Kind, guid: Guid, given: &ItemBody) -> Result<Object> {
        let item = self.item(kind, guid)?;
        self.require_same_type_and_group(&item, given)?;
        let item = self.set_attributes(&item, given)?;
        if kind == Kind::Object {
            refuse_content(given)?;
            return self.render_in_detail(&item, false);
        }
        let new_occids = self.add_content(&item, given)?;
        let mut model = self.render_in_detail(&item, true)?;
        model.insert("new_occids".into(), new_occids.into());
        Ok(model)
    }

    /// Clients send back what they have read, so these two may be given. But this interface changes neither.
    pub(super) fn require_same_type_and_group(&self, item: &Item, given: &ItemBody) -> Result<()> {
        if !given.kind.as_ref().is_none_or(|kind| has_type(item, kind)) {
            return bad_request("the type of an item cannot change");
        }
        if given.group.is_some() && given.group != self.session.folder_holding(item)?.as_ref().map(guid_of_group) {
            return not_implemented(&format!("moving an item, which a change of its {GROUP} by OData does,"));
        }
        Ok(())
    }

    pub(super) fn set_attributes(&self, item: &Item, given: &ItemBody) -> Result<Item> {
        self.edit(item, &self.with_attributes(draft_for(item, Action::Edit), &given.attributes, Some(item))?)
    }

    /// Applies an edit, and deletes the Files of the binary attributes that it has replaced or removed.
    pub(super) fn edit(&self, item: &Item, draft: &Draft) -> Result<Item> {
        let files = self.binary_files(item)?;
        let edited = self.session.save(&item.kind, draft, None)?;
        let kept = HashSet::<Seq>::from_iter(self.binary_files(&edited)?);
        files.into_iter().filter(|file| !kept.contains(file)).try_for_each(|file| self.session.release_file(file))?;
        Ok(edited)
    }

    pub(super) fn delete(&self, kind: Kind, guid: Guid) -> Result<()> {
        let item = self.item(kind, guid)?;
        let mut files = HashSet::new();
        for generation in self.session.history_of(&item)? {
            files.extend(self.binary_files(&self.session.load_bare(generation)?)?);
        }
        self.session.delete(&item)?;
        files.into_iter().try_for_each(|file| self.session.release_file(file))
    }
}

/// Fails if a body has what only a model can hold.
pub fn refuse_content(given: &ItemBody) -> Result<()> {
    if !given.occurrences.is_empty() || !given.connections.is_empty() {
        return bad_request("only a model has modelobjects and modelconnections");
    }
    Ok(())
}
