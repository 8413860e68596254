//! Groups, which are the vault's folders.

use chunkvault_wire::aris::{AttributeType, AttributeValue, Guid, ItemBody, Kind, without_markup};
use chunkvault_wire::folders::requests::{Delete, Move};

use super::Aris;
use super::objects_and_models::{absent, refuse_content};
use crate::error::{Result, bad_request, forbidden, not_implemented};
use crate::model::{ENTRY, Folder, Item, text_of};
use crate::protocols::adapters::Object;

const MAIN_GROUP_NAME: &str = "Main group";

/// Returns the GUID of a folder.
pub fn guid_of_group(group: &Folder) -> Guid {
    group.id().and_then(|id| id.parse().ok()).unwrap_or(Guid::MAIN_GROUP)
}

/// Fails for an attribute that a folder has no place for.
pub fn only_a_name<T>() -> Result<T> {
    not_implemented("a group with other attributes than AT_NAME, or without that,")
}

impl Aris<'_> {
    pub(super) fn group(&self, guid: Guid) -> Result<Folder> {
        if guid == Guid::MAIN_GROUP {
            return Ok(Folder::root());
        }
        self.session.folder_with_id(&guid.id())?.ok_or_else(|| absent(Kind::Group.word(), guid))
    }

    /// Returns the group that a new item is to be in.
    pub(super) fn parent_group(&self) -> Result<Folder> {
        match self.request.parameter("parent") {
            Some(guid) => self.group(guid.parse()?),
            None => bad_request("parent must be the GUID of a group, such as the database's maingroup_guid"),
        }
    }

    pub(super) fn render_group(&self, group: &Folder) -> Result<Object> {
        let item = match group.generation() {
            Some(seq) => self.session.load(seq)?,
            None => main_group_item(),
        };
        let mut object = self.render_head(Kind::Group.word(), guid_of_group(group), &item)?;
        let path = if group.path().is_root() { "/" } else { group.path().as_str() };
        self.session.set_member(&mut object, "path", path)?;
        if let Some(parent) = self.session.folder_above(group)? {
            self.session.set_member(&mut object, "group_guid", guid_of_group(&parent).to_string())?;
        }
        self.session.set_member(&mut object, "attributes", self.render_attributes(&item)?)?;
        Ok(object)
    }

    pub(super) fn create_group(&self, given: &ItemBody) -> Result<Object> {
        let Some(name) = name_in(given)? else { return bad_request("a new group needs the attribute AT_NAME") };
        self.render_group(&self.session.add_folder(&self.parent_group()?, &name)?)
    }

    pub(super) fn rename_group(&self, guid: Guid, given: &ItemBody) -> Result<Object> {
        let group = self.group(guid)?;
        if given.group.is_some() && given.group != self.session.folder_above(&group)?.as_ref().map(guid_of_group) {
            return not_implemented("moving a group, which `chunkvault mv` does,");
        }
        if let Some(name) = name_in(given)?.filter(|name| name != group.path().name()) {
            let Some(parent) = self.session.folder_above(&group)? else {
                return forbidden("you may not rename this group");
            };
            self.session.move_entry(&Move {
                path: group.path().clone(),
                to: self.session.free_path_in(&parent, &name, Some(&group))?,
            })?;
        }
        self.render_group(&self.group(guid)?)
    }

    /// Puts a group into the folders' trash.
    pub(super) fn delete_group(&self, guid: Guid) -> Result<()> {
        self.session.delete_entry(&Delete { path: self.group(guid)?.path().clone() }).map(drop)
    }
}

/// Returns what stands for the root folder, which is not stored.
fn main_group_item() -> Item {
    let mut item = Item { id: Guid::MAIN_GROUP.id(), kind: ENTRY.into(), ..Item::default() };
    item.props.insert("name".into(), MAIN_GROUP_NAME.into());
    item
}

fn name_in(given: &ItemBody) -> Result<Option<String>> {
    refuse_content(given)?;
    let mut name = None;
    for attribute in &given.attributes {
        let text = match &attribute.value {
            _ if attribute.kind != AttributeType::name() => return only_a_name(),
            AttributeValue::Plain(value) => text_of(value),
            AttributeValue::Styled(html) => Some(without_markup(html)),
            AttributeValue::File(_) => return only_a_name(),
        };
        if name.is_some() && name != text {
            return not_implemented("a group with a name for each language");
        }
        name = text;
    }
    Ok(name)
}
