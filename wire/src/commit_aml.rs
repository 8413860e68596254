//! The commit of the SOAP route. Its AML is forwarded as it came, with only the missing facts spliced in.

use std::ops::Range;

use chunkvault_base::{FileId, VaultId};

use super::commit::{
    CommitBody, DIGEST_ELEMENT, DeclaredFile, Forward, Measured, Measurements, check_list, not_vouched,
};
use super::text::excerpt;
use super::xml::{Document, Element};
use super::{Result, malformed, soap, xml};

/// What is spliced into a File's Item at most.
const SPLICED_BYTES: usize = 300;

/// It keeps the text and not the tree, which takes many times the memory.
pub struct AmlCommit {
    text: String,
    /// Where the root element stands in the text.
    root: Range<usize>,
    has_envelope: bool,
    action: &'static str,
    files: Vec<DeclaredFile>,
    gaps: Vec<(Range<usize>, FileId, Gap)>,
    vault: VaultId,
}

/// A fact that a new File's Item lacks.
#[derive(Clone, Copy)]
enum Gap {
    Size,
    Checksum,
    Digest,
    LocatedRow,
    Relationships,
}

fn has(item: &Element, attribute: &str, value: &str) -> bool {
    item.attribute(attribute).is_some_and(|found| found.trim().eq_ignore_ascii_case(value))
}

fn is_item(element: &Element, kind: &str) -> bool {
    element.name == "Item" && has(element, "type", kind)
}

fn is_new_file(element: &Element) -> bool {
    is_item(element, "File") && has(element, "action", "add")
}

fn located_rows(file: &Element) -> impl Iterator<Item = &Element> {
    file.all("Relationships").flat_map(|rows| &rows.children).filter(|row| is_item(row, "Located"))
}

/// An item's id may be an attribute or a child.
pub fn item_id(item: &Element) -> Option<&str> {
    item.attribute("id").or(item.child("id").map(|id| id.text.as_str())).map(str::trim)
}

impl AmlCommit {
    pub fn parse(bytes: &[u8], vault: VaultId, max_nesting: usize) -> Result<Self> {
        let Document { text, root } = xml::parse(bytes, max_nesting)?;
        let mut files = Vec::new();
        find_files(&root, &[], vault, &mut files)?;
        check_list(&files)?;
        let mut beside_body = root.children.iter().filter(|child| root.name == "Envelope" && child.name != "Body");
        let items = soap::items(&root);
        if items.iter().any(|item| item.name != "Item") || beside_body.any(holds_item) {
            return malformed("the AML must be Envelope > Body > ApplyItem > Item, or AML > Item");
        }
        let action = if items.len() > 1 { "ApplyAML" } else { "ApplyItem" };
        let mut gaps = Vec::new();
        find_gaps(&root, &mut gaps);
        gaps.sort_by_key(|(range, ..)| range.start);
        Ok(Self { text, root: root.span.clone(), has_envelope: root.name == "Envelope", action, files, gaps, vault })
    }

    fn filling(&self, gap: Gap, facts: &Measured) -> Option<String> {
        let vault = self.vault;
        let row = || {
            format!(
                r#"<Item type="Located" action="add"><file_version>1</file_version><related_id>{vault}</related_id></Item>"#
            )
        };
        Some(match gap {
            Gap::Size => format!("<file_size>{}</file_size>", facts.size),
            Gap::Checksum => format!("<checksum>{}</checksum>", facts.md5?),
            Gap::Digest => format!("<{DIGEST_ELEMENT}>{}</{DIGEST_ELEMENT}>", facts.xxh3?),
            Gap::LocatedRow => row(),
            Gap::Relationships => format!("<Relationships>{}</Relationships>", row()),
        })
    }
}

/// Each gap comes with the text that its filling replaces.
fn find_gaps(element: &Element, gaps: &mut Vec<(Range<usize>, FileId, Gap)>) {
    element.children.iter().for_each(|child| find_gaps(child, gaps));
    let id = item_id(element).and_then(|id| id.parse().ok()).filter(|_| is_new_file(element));
    let (Some(id), Some(end)) = (id, element.end_tag) else { return };
    let in_place_of = |blank: Option<&Element>| blank.map_or(end..end, |blank| blank.span.clone());
    for (name, gap) in [("file_size", Gap::Size), ("checksum", Gap::Checksum)] {
        match element.child(name) {
            Some(present) if !present.text.trim().is_empty() => {}
            blank => gaps.push((in_place_of(blank), id, gap)),
        }
    }
    // It comes last, and the item server takes the last one.
    gaps.push((end..end, id, Gap::Digest));
    if located_rows(element).next().is_none() {
        gaps.push(match element.child("Relationships") {
            Some(Element { end_tag: Some(at), .. }) => (*at..*at, id, Gap::LocatedRow),
            empty => (in_place_of(empty), id, Gap::Relationships),
        });
    }
}

fn holds_item(element: &Element) -> bool {
    element.name == "Item" || element.children.iter().any(holds_item)
}

impl CommitBody for AmlCommit {
    fn files(&self) -> &[DeclaredFile] {
        &self.files
    }

    fn length(&self) -> usize {
        self.text.len()
    }

    fn weight(&self) -> usize {
        3 * (self.text.len() + self.files.len() * SPLICED_BYTES)
    }

    fn forward(&self, measured: &Measurements) -> Forward {
        let mut aml = String::new();
        let mut copied = self.root.start;
        for (range, id, gap) in &self.gaps {
            if let Some(filling) = measured.get(id).and_then(|facts| self.filling(*gap, facts)) {
                aml.extend([self.text.get(copied..range.start).unwrap_or_default(), &filling]);
                copied = range.end;
            }
        }
        aml.push_str(self.text.get(copied..self.root.end).unwrap_or_default());
        let action = self.action;
        let body = if self.has_envelope { aml } else { soap::envelope(&format!("<{action}>{aml}</{action}>")) };
        Forward::Aml { action, body: body.into() }
    }
}

/// `checked` holds the Located rows of the File that `element` is inside.
fn find_files(element: &Element, checked: &[&Element], vault: VaultId, files: &mut Vec<DeclaredFile>) -> Result<()> {
    let reads = element.attribute("action").is_none() || has(element, "action", "get");
    let mut rows = checked.to_vec();
    if is_new_file(element) {
        files.push(declared(element, vault)?);
        rows = located_rows(element).collect();
    } else if is_item(element, "File") && !reads && !has(element, "action", "delete") {
        return not_vouched(&format!(
            "a File with the action {}",
            excerpt(element.attribute("action").unwrap_or_default())
        ));
    } else if is_item(element, "Located") && !reads && !checked.iter().any(|row| std::ptr::eq(*row, element)) {
        return not_vouched("Located outside a new File");
    }
    element.children.iter().try_for_each(|child| find_files(child, &rows, vault, files))
}

fn single<'a>(item: &'a Element, name: &'a str) -> Result<Option<&'a Element>> {
    let mut found = item.children.iter().filter(|child| child.name.eq_ignore_ascii_case(name));
    match (found.next(), found.next()) {
        (first, None) if first.is_none_or(|first| first.name == name) => Ok(first),
        _ => malformed(format!("an Item must give {name} once, in lower case")),
    }
}

fn declared(item: &Element, vault: VaultId) -> Result<DeclaredFile> {
    let text = |name| match single(item, name)? {
        Some(property) if !property.children.is_empty() => malformed(format!("a File's {name} must be plain text")),
        property => Ok(property.map(|property| property.text.clone())),
    };
    let id = item_id(item).unwrap_or_default();
    if text("id")?.is_some_and(|child| !child.trim().eq_ignore_ascii_case(id)) {
        return malformed(format!("the File {} has a second, different id", excerpt(id)));
    }
    let file = DeclaredFile::from_text(id, text("filename")?, text("file_size")?, text("checksum")?)?;
    for (index, row) in located_rows(item).enumerate() {
        // Clients write `merge` here too. Under a new File it can only add.
        if index > 0 || !has(row, "action", "add") && !has(row, "action", "merge") {
            return not_vouched("more than one Located row, or a change to one");
        }
        let link = |name| Ok(single(row, name)?.map(|link| link.child("Item").and_then(item_id).unwrap_or(&link.text)));
        file.check_located(vault, link("related_id")?, link("source_id")?)?;
    }
    Ok(file)
}
