//! Finding the new Files in the AML of a commit, and refusing what the vault cannot vouch for.

use chunkvault_base::VaultId;

use super::declared::{DeclaredFile, FileProperties, LocatedLinks, not_vouched};
use crate::text::excerpt;
use crate::xml::Element;
use crate::{Result, malformed};

/// Returns an Item's id, which may be an attribute or a child.
pub fn item_id(item: &Element) -> Option<&str> {
    let id = match item.attribute("id") {
        Some(attribute) => attribute,
        None => &item.child("id")?.text,
    };
    Some(id.trim())
}

fn has_attribute(item: &Element, name: &str, value: &str) -> bool {
    item.attribute(name).is_some_and(|found| found.trim().eq_ignore_ascii_case(value))
}

fn has_action(item: &Element, action: &str) -> bool {
    has_attribute(item, "action", action)
}

fn is_item(element: &Element, kind: &str) -> bool {
    element.name == "Item" && has_attribute(element, "type", kind)
}

pub(super) fn is_new_file(element: &Element) -> bool {
    is_item(element, "File") && has_action(element, "add")
}

pub(super) fn located_rows(file: &Element) -> impl Iterator<Item = &Element> {
    file.children_named("Relationships").flat_map(|rows| &rows.children).filter(|row| is_item(row, "Located"))
}

/// Returns the new Files anywhere under `root`.
pub(crate) fn find_files(root: &Element, vault: VaultId) -> Result<Vec<DeclaredFile>> {
    let mut files = Vec::new();
    collect_files(root, None, vault, &mut files)?;
    Ok(files)
}

/// `checked_row` is the Located row of the new File that `element` is inside.
fn collect_files<'a>(
    element: &'a Element,
    mut checked_row: Option<&'a Element>,
    vault: VaultId,
    files: &mut Vec<DeclaredFile>,
) -> Result<()> {
    let only_reads = element.attribute("action").is_none() || has_action(element, "get");
    let is_checked_row = checked_row.is_some_and(|row| std::ptr::eq(row, element));
    if is_new_file(element) {
        files.push(read_file(element, vault)?);
        checked_row = located_rows(element).next();
    } else if is_item(element, "File") && !only_reads && !has_action(element, "delete") {
        let action = element.attribute("action").unwrap_or_default();
        return not_vouched(&format!("a File with the action {}", excerpt(action)));
    } else if is_item(element, "Located") && !only_reads && !is_checked_row {
        return not_vouched("Located outside a new File");
    }

    for child in &element.children {
        collect_files(child, checked_row, vault, files)?;
    }
    Ok(())
}

fn read_file(item: &Element, vault: VaultId) -> Result<DeclaredFile> {
    let id = item_id(item).unwrap_or_default();
    if let Some(child) = plain_text(item, "id")?
        && !child.trim().eq_ignore_ascii_case(id)
    {
        return malformed(format!("the File {} has a second, different id", excerpt(id)));
    }
    let file = DeclaredFile::from_properties(FileProperties {
        id,
        filename: plain_text(item, "filename")?,
        file_size: plain_text(item, "file_size")?,
        checksum: plain_text(item, "checksum")?,
    })?;

    for (index, row) in located_rows(item).enumerate() {
        // Clients write `merge` here too. Under a new File it can only add.
        let adds = has_action(row, "add") || has_action(row, "merge");
        if index > 0 || !adds {
            return not_vouched("more than one Located row, or a change to one");
        }
        let links = LocatedLinks { related_id: linked_id(row, "related_id")?, source_id: linked_id(row, "source_id")? };
        file.check_located(vault, &links)?;
    }
    Ok(file)
}

/// Returns an Item's property. A second one, or one in other letters, is refused, since the item server might read that.
fn single_property<'a>(item: &'a Element, name: &str) -> Result<Option<&'a Element>> {
    let mut found = item.children.iter().filter(|child| child.name.eq_ignore_ascii_case(name));
    let Some(first) = found.next() else { return Ok(None) };
    if first.name != name || found.next().is_some() {
        return malformed(format!("an Item must give {name} once, in lower case"));
    }
    Ok(Some(first))
}

fn plain_text(file: &Element, name: &str) -> Result<Option<String>> {
    let Some(property) = single_property(file, name)? else { return Ok(None) };
    if !property.children.is_empty() {
        return malformed(format!("a File's {name} must be plain text"));
    }
    Ok(Some(property.text.clone()))
}

/// Returns the id in an item property, which holds either an Item or the bare id.
fn linked_id<'a>(row: &'a Element, name: &str) -> Result<Option<&'a str>> {
    let Some(link) = single_property(row, name)? else { return Ok(None) };
    Ok(Some(link.child("Item").and_then(item_id).unwrap_or(&link.text)))
}
