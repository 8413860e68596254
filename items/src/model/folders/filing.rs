//! The objects and models of ARIS, which are ordinary items in folders.
//!
//! Such an item is **filed** in the folder that its `group_id` links to, or else in the root. That needs the right to write
//! there. It **inherits** the folder's Permission until it is given one of its own, and again once that is cleared. A folder
//! in which something is filed cannot be deleted.

use chunkvault_wire::folders::VaultPath;
use chunkvault_wire::folders::requests::Placement;

use super::paths::Found;
use crate::database::{Moment, ROOT_NODE};
use crate::error::{Result, bad_request, conflict};
use crate::item::names::{GROUP, INHERITS_NOTE, is_of_aris, item_id};
use crate::item::{Item, Seq};
use crate::model::links::PlannedLink;
use crate::model::session::Session;

/// How many entries of a folder are looked at in one go.
const LOT_ENTRIES: u32 = 500;

/// A folder that is present, and that the caller may read.
#[derive(Clone)]
pub struct Folder(Found);

impl Folder {
    /// Returns the root folder.
    pub fn root() -> Self {
        Self(Found::root())
    }

    /// Returns the id that its generations share. The root has none.
    pub fn id(&self) -> Option<&str> {
        (!self.0.path.is_root()).then_some(&self.0.entry.id)
    }

    /// Returns the row number of its current generation. The root has none.
    pub fn generation(&self) -> Option<Seq> {
        self.id().map(|_| self.0.entry.item)
    }

    /// Returns where it is.
    pub fn path(&self) -> &VaultPath {
        &self.0.path
    }
}

/// Finding folders.
impl Session<'_> {
    /// Returns the folder that has this id.
    pub fn folder_with_id(&self, id: &str) -> Result<Option<Folder>> {
        self.readable_folder(self.db.node_with_id(&item_id(id)?)?)
    }

    /// Returns the folder that an entry is a generation of.
    pub fn folder_of_generation(&self, generation: Seq) -> Result<Option<Folder>> {
        self.readable_folder(self.db.node_of(generation)?)
    }

    /// Returns the folder that holds another, unless that is the root.
    pub fn folder_above(&self, folder: &Folder) -> Result<Option<Folder>> {
        self.readable_folder(folder.id().map(|_| folder.0.entry.folder))
    }

    /// Returns the folder that an item is filed in, unless the caller may not read that. Any other item is in the root.
    pub fn folder_holding(&self, item: &Item) -> Result<Option<Folder>> {
        self.readable_folder(Some(self.node_holding(item)?))
    }

    /// Returns the folders in a folder that the caller may read.
    pub fn folders_in(&self, folder: &Folder) -> Result<Vec<Folder>> {
        let mut folders = Vec::new();
        let mut last_name = String::new();
        loop {
            let lot = self.db.readable_entries_in(folder.0.entry.node, &last_name, Moment::Now, LOT_ENTRIES)?;
            let Some(last) = lot.last() else { return Ok(folders) };
            last_name.clone_from(&last.name);
            for entry in lot.into_iter().filter(|entry| entry.is_folder) {
                let found = self.found_in(&folder.0, entry)?;
                self.reserve(size_of::<Folder>() + 2 * found.path.as_str().len())?;
                folders.push(Folder(found));
            }
        }
    }

    /// Returns a path in a folder at which nothing is. If the name is taken, it becomes `name(1)`, `name(2)` and so on.
    /// The path of a folder that is being `renamed` counts as free.
    pub fn free_path_in(&self, folder: &Folder, name: &str, renamed: Option<&Folder>) -> Result<VaultPath> {
        let is_another = |found: Found| renamed.is_none_or(|renamed| *renamed.path() != found.path);
        let mut candidate = name.to_string();
        let mut number = 0;
        while self.child(&folder.0, &candidate, Moment::Now)?.is_some_and(is_another) {
            self.db.check()?;
            number += 1;
            candidate = format!("{name}({number})");
        }
        Ok(folder.path().join(&candidate)?)
    }

    /// Makes a folder, under a name that [`Self::free_path_in`] gives.
    pub fn add_folder(&self, parent: &Folder, name: &str) -> Result<Folder> {
        let path = self.free_path_in(parent, name, None)?;
        self.put_folder(&Placement { path: path.clone(), ..Placement::default() })?;
        Ok(Folder(self.readable_at(&path)?))
    }

    fn readable_folder(&self, node: Option<Seq>) -> Result<Option<Folder>> {
        let found = node.map(|node| self.locate(node)).transpose()?.flatten();
        Ok(self.if_readable(found)?.filter(|found| found.is_present() && found.entry.is_folder).map(Folder))
    }

    fn node_holding(&self, item: &Item) -> Result<Seq> {
        self.node_behind(self.db.stored_link(item.seq, GROUP)?.map(|link| link.target))
    }

    fn node_behind(&self, link: Option<Seq>) -> Result<Seq> {
        Ok(link.map(|generation| self.db.node_of(generation)).transpose()?.flatten().unwrap_or(ROOT_NODE))
    }
}

/// The rules.
impl Session<'_> {
    /// Checks an item whose fields have just been applied, and gives it the Permission that it inherits.
    pub(in crate::model) fn file_in_folder(
        &self,
        item: &mut Item,
        permission_before: Option<Seq>,
        links: &[PlannedLink],
    ) -> Result<()> {
        if !is_of_aris(&item.kind) {
            return Ok(());
        }
        let earlier_node = self.node_holding(item)?;
        let node = match links.iter().rfind(|link| link.name == GROUP) {
            Some(planned) => self.node_behind(planned.target())?,
            None => earlier_node,
        };
        if node != earlier_node {
            let Some(Folder(folder)) = self.readable_folder(Some(node))? else {
                return bad_request(format!("{GROUP} must be a folder that is not in the trash"));
            };
            self.require_write(&folder)?;
        }

        let has_inherited = item.permission == permission_before && item.props.contains_key(INHERITS_NOTE);
        item.props.shift_remove(INHERITS_NOTE);
        if item.permission.is_some() && !has_inherited {
            return Ok(());
        }
        item.props.insert(INHERITS_NOTE.into(), true.into());
        if node != ROOT_NODE || !self.context.unattached_files_are_private {
            item.permission = self.db.current_entry(node)?.and_then(|folder| folder.permission);
        } else if !item.is_stored() || node != earlier_node || item.permission != permission_before {
            // On such a server nothing at the top is open to everyone unless someone says so, as with files.
            item.permission = Some(self.private_permission()?);
        }
        Ok(())
    }

    /// Files an earlier generation as the current one is, whose place it is about to take. They share their Permission.
    pub(in crate::model) fn hand_filing_down(&self, current: &Item, heir: Seq) -> Result<()> {
        if !is_of_aris(&current.kind) {
            return Ok(());
        }
        let mut heir = self.load(heir)?;
        heir.props.shift_remove(INHERITS_NOTE);
        if self.load(current.seq)?.props.contains_key(INHERITS_NOTE) {
            heir.props.insert(INHERITS_NOTE.into(), true.into());
        }
        self.db.update_item(&heir)?;
        self.db.set_link(heir.seq, GROUP, self.db.stored_link(current.seq, GROUP)?)
    }

    /// Fails for a folder that holds items, which have no place in the trash.
    pub(super) fn refuse_filed_items(&self, found: &Found) -> Result<()> {
        if found.entry.is_folder && self.db.has_filed_items_below(found.entry.node)? {
            return conflict(format!(
                "{} holds objects or models of ARIS; delete them or change their {GROUP} first",
                found.path
            ));
        }
        Ok(())
    }
}
