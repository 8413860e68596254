//! Objects and models, which are called **things** here: finding, showing, changing and deleting one.

use std::collections::HashSet;

use chunkvault_base::FileId;
use chunkvault_wire::aris::{Guid, ItemBody, Kind};
use serde_json::Value;

use super::Aris;
use super::groups::guid_of_group;
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model::{
    ARIS_MODEL, ARIS_OBJECT, Action, Draft, Field, Folder, GRAPHIC, GROUP, Item, Link, RELATED, Seq, media_type,
    text_of,
};
use crate::protocols::adapters::{Object, draft_for, lasting_id};

/// The type of an object's row that leads to a model.
pub const ASSIGNMENT: &str = "ARIS_Assignment";
const PNG: &str = "image/png";

/// Returns the GUID of an item or a row.
pub fn guid_of(item: &Item) -> Guid {
    Guid(lasting_id(item).parse().unwrap_or(FileId(0)))
}

/// Returns the type of the items of this kind. It is not for groups.
pub fn type_of(kind: Kind) -> &'static str {
    if kind == Kind::Model { ARIS_MODEL } else { ARIS_OBJECT }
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
    pub(super) fn thing(&self, kind: Kind, guid: Guid) -> Result<Item> {
        let item = self.session.find(Some(type_of(kind)), &guid.id())?.ok_or_else(|| absent(kind.word(), guid))?;
        self.session.current_generation(item)
    }

    pub(super) fn get(&self, kind: Kind, guid: Guid) -> Result<Object> {
        self.render_in_detail(&self.thing(kind, guid)?, self.request.has_flag("withcontent")?)
    }

    /// Starts the object of a reply with the members that say what it is.
    pub(super) fn render_head(&self, kind: &str, guid: Guid, item: &Item) -> Result<Object> {
        self.session.count_item_in_reply(item)?;
        let mut object = Object::new();
        self.session.set_member(&mut object, "kind", kind)?;
        self.session.set_member(&mut object, "guid", guid.to_string())?;
        let stored_type = item.props.get("type").filter(|kind| !kind.is_null()).cloned().unwrap_or(0.into());
        self.session.set_member(&mut object, "typename", text_of(&stored_type))?;
        self.session.set_member(&mut object, "type", stored_type)?;
        Ok(object)
    }

    /// Returns an object or a model with its attributes.
    pub(super) fn render_thing(&self, item: &Item) -> Result<Object> {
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
        let mut object = self.render_thing(item)?;
        if item.is(ARIS_OBJECT) {
            let mut assignments = Vec::new();
            for (row, model) in self.rows_with_targets(item, ASSIGNMENT, ARIS_MODEL)? {
                assignments.push(Value::from(self.render_assignment(&row, item, &model)?));
            }
            self.session.set_member(&mut object, "assignments", assignments)?;
        } else if with_content {
            self.render_content(item, &mut object)?;
        }
        Ok(object)
    }

    pub(super) fn render_assignment(&self, row: &Item, object: &Item, model: &Item) -> Result<Object> {
        let mut assignment = self.render_head("ASSIGNMENT", guid_of(row), row)?;
        self.session.set_member(&mut assignment, "object_guid", guid_of(object).to_string())?;
        self.session.set_member(&mut assignment, "model_guid", guid_of(model).to_string())?;
        Ok(assignment)
    }

    /// Returns an item's rows of one relationship, each with the item that it leads to. A row is left out unless the
    /// caller may read both, and the second has the type `target`.
    pub(super) fn rows_with_targets(
        &self,
        source: &Item,
        relationship: &str,
        target: &str,
    ) -> Result<Vec<(Item, Item)>> {
        let mut pairs = Vec::new();
        for seq in self.session.readable_rows(source, relationship)? {
            let row = self.session.load(seq)?;
            if let Some(related) = self.linked(&row, RELATED, target)? {
                pairs.push((row, related));
            }
        }
        Ok(pairs)
    }

    /// Follows a link to an item of this type, and charges for keeping that and the link's owner.
    pub(super) fn linked(&self, item: &Item, name: &str, kind: &str) -> Result<Option<Item>> {
        match self.session.link(item, name)? {
            Link::To(target) if target.is(kind) => {
                self.session.reserve_for_item(item)?;
                self.session.reserve_for_item(&target)?;
                Ok(Some(*target))
            }
            _ => Ok(None),
        }
    }

    pub(super) fn graphic(&self, guid: Guid) -> Result<Object> {
        let Some(file) = self.picture_of(&self.thing(Kind::Model, guid)?)? else {
            return Err(ItemError::NotFound(format!("the model has no picture; link a PNG File as its {GRAPHIC}")));
        };
        let mut graphic = Object::new();
        graphic.insert("kind".into(), "GRAPHIC".into());
        graphic.insert("guid".into(), guid.to_string().into());
        graphic.insert("format".into(), "PNG".into());
        graphic.insert("graphic".into(), self.marker.place_of(&file).into());
        graphic.insert("file_id".into(), file.id.into());
        Ok(graphic)
    }

    /// Returns the File that a model links as its graphic, or else any PNG that it links and that is no attribute.
    fn picture_of(&self, model: &Item) -> Result<Option<Item>> {
        if let Some(file) = self.file_behind(model, GRAPHIC)? {
            return Ok(Some(file));
        }
        let attributes = self.binary_files(model)?;
        for name in self.session.link_names(model)? {
            if let Some(file) = self.file_behind(model, &name)?
                && media_type(&file.text("filename").unwrap_or_default()) == PNG
                && !attributes.contains(&file.seq)
            {
                return Ok(Some(file));
            }
        }
        Ok(None)
    }
}

/// Changing.
impl Aris<'_> {
    pub(super) fn create(&self, kind: Kind, given: &ItemBody) -> Result<Object> {
        if kind == Kind::Model {
            return not_implemented(&format!("creating a model, which is an {ARIS_MODEL} that OData makes,"));
        }
        refuse_content(given)?;
        self.render_in_detail(&self.add_object(&self.parent_group()?, given)?, false)
    }

    pub(super) fn add_object(&self, group: &Folder, given: &ItemBody) -> Result<Item> {
        let Some(kind) = &given.kind else { return bad_request("a new object needs a type") };
        let mut draft = Draft::default().with("type", Field::Value(kind.clone()));
        if let Some(id) = group.id() {
            draft = draft.with(GROUP, link_to(id));
        }
        let draft = self.with_attributes(draft, &given.attributes, None)?;
        Ok(self.session.apply(ARIS_OBJECT, &draft, Action::Add, None)?.unwrap_or_default())
    }

    pub(super) fn update(&self, kind: Kind, guid: Guid, given: &ItemBody) -> Result<Object> {
        let item = self.set_attributes(&self.thing(kind, guid)?, given)?;
        if kind == Kind::Object {
            refuse_content(given)?;
            return self.render_in_detail(&item, false);
        }
        let new_occids = self.add_content(&item, given)?;
        let mut model = self.render_in_detail(&item, true)?;
        model.insert("new_occids".into(), new_occids.into());
        Ok(model)
    }

    pub(super) fn set_attributes(&self, item: &Item, given: &ItemBody) -> Result<Item> {
        self.edit(item, &self.with_attributes(draft_for(item, Action::Edit), &given.attributes, Some(item))?)
    }

    /// Applies an edit, and deletes the Files of the binary attributes that it has replaced or removed.
    pub(super) fn edit(&self, item: &Item, draft: &Draft) -> Result<Item> {
        let files = self.binary_files(item)?;
        let edited = self.session.apply(&item.kind, draft, Action::Edit, None)?.unwrap_or_default();
        let kept = HashSet::<Seq>::from_iter(self.binary_files(&edited)?);
        files.into_iter().filter(|file| !kept.contains(file)).try_for_each(|file| self.session.release_file(file))?;
        Ok(edited)
    }

    pub(super) fn delete(&self, kind: Kind, guid: Guid) -> Result<()> {
        let item = self.thing(kind, guid)?;
        let files = self.binary_files(&item)?;
        self.session.delete(&item)?;
        files.into_iter().try_for_each(|file| self.session.release_file(file))
    }

    pub(super) fn assign(&self, object: Guid, model: Guid) -> Result<Object> {
        let mut item = self.thing(Kind::Object, object)?;
        let model = self.thing(Kind::Model, model)?;
        self.session.require_may_edit(&item)?;
        if self.assignments_of(&item, &model)?.is_empty() {
            let row = Draft { action: Some(Action::Add), ..Draft::default() }.with(RELATED, link_to(&model.id));
            item = self.edit(&item, &draft_for(&item, Action::Edit).with(ASSIGNMENT, Field::Rows(vec![row])))?;
        }
        let row = self.assignments_of(&item, &model)?.pop().unwrap_or_default();
        self.render_assignment(&row, &item, &model)
    }

    pub(super) fn unassign(&self, object: Guid, model: Guid) -> Result<()> {
        let item = self.thing(Kind::Object, object)?;
        let rows = self.assignments_of(&item, &self.thing(Kind::Model, model)?)?;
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

/// Fails if a body has what only a model can hold.
pub fn refuse_content(given: &ItemBody) -> Result<()> {
    if !given.occurrences.is_empty() || !given.connections.is_empty() {
        return bad_request("only a model has modelobjects and modelconnections");
    }
    Ok(())
}
