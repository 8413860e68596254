//! Ordinary items in folders, as the objects and models of ARIS are.
//!
//! An item is **filed** in the folder that its `group_id` links to. That needs the right to write there. Unless it has a
//! Permission of its own, it has the folder's, and follows that. A folder in which something is filed cannot be deleted.

use chunkvault_wire::folders::VaultPath;
use chunkvault_wire::folders::requests::Placement;

use super::paths::Found;
use crate::database::{Moment, ROOT_NODE};
use crate::error::{Result, bad_request, conflict};
use crate::item::names::{ENTRY, GROUP, item_id};
use crate::item::{Item, Seq};
use crate::model::draft::Draft;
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
    pub fn free_path_in(&self, folder: &Folder, name: &str) -> Result<VaultPath> {
        let mut candidate = name.to_string();
        let mut number = 0;
        while self.child(&folder.0, &candidate, Moment::Now)?.is_some() {
            self.db.check()?;
            number += 1;
            candidate = format!("{name}({number})");
        }
        Ok(folder.path().join(&candidate)?)
    }

    /// Makes a folder, under a name that [`Self::free_path_in`] gives.
    pub fn add_folder(&self, parent: &Folder, name: &str) -> Result<Folder> {
        let path = self.free_path_in(parent, name)?;
        self.put_folder(&Placement { path: path.clone(), ..Placement::default() })?;
        Ok(Folder(self.readable_at(&path)?))
    }

    fn readable_folder(&self, node: Option<Seq>) -> Result<Option<Folder>> {
        let found = node.map(|node| self.locate(node)).transpose()?.flatten();
        Ok(self.if_readable(found)?.filter(|found| found.is_present() && found.entry.is_folder).map(Folder))
    }

    fn node_holding(&self, item: &Item) -> Result<Seq> {
        let link = self.db.stored_link(item.seq, GROUP)?;
        Ok(link.map(|link| self.db.node_of(link.target)).transpose()?.flatten().unwrap_or(ROOT_NODE))
    }
}

/// The rules.
impl Session<'_> {
    /// Checks an item whose links are about to be stored, and gives it the Permission of a folder that it is entering.
    pub(in crate::model) fn file_in_folder(&self, item: &mut Item, draft: &Draft, links: &[PlannedLink]) -> Result<()> {
        let Some(planned) = links.iter().rfind(|link| link.name == GROUP) else { return Ok(()) };
        let entry =
            planned.target().map(|target| self.load_bare(target)).transpose()?.filter(|target| target.is(ENTRY));
        let Some(node) = entry.map(|entry| self.db.node_of(entry.seq)).transpose()?.flatten() else { return Ok(()) };
        let earlier_node = self.node_holding(item)?;
        if node == earlier_node {
            return Ok(());
        }

        let Some(Folder(folder)) = self.readable_folder(Some(node))? else {
            return bad_request(format!("{GROUP} must be a folder that is not in the trash"));
        };
        self.require_write(&folder)?;
        let inherited = self.db.current_entry(earlier_node)?.and_then(|earlier| earlier.permission);
        if item.permission == inherited && draft.text("permission_id").is_none() {
            item.permission = folder.entry.permission;
        }
        Ok(())
    }

    /// Fails for a folder that holds items, which have no place in the trash.
    pub(super) fn refuse_filed_items(&self, found: &Found) -> Result<()> {
        if found.entry.is_folder && self.db.has_filed_items_below(found.entry.node)? {
            return conflict(format!(
                "{} holds items that are no files, such as the objects of ARIS; delete them or change their {GROUP} first",
                found.path
            ));
        }
        Ok(())
    }
}
