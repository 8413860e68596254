//! The commit of the SOAP route. Its AML is forwarded as it came, with only the missing facts spliced in.

use std::ops::Range;

use chunkvault_storage::VaultId;

use super::commit::{CommitBody, DIGEST_ELEMENT, DeclaredFile, Forward, Measurements, check_list, not_vouched};
use super::text::excerpt;
use super::xml::{self, Document, Element};
use super::{Result, malformed, soap};

pub struct AmlCommit {
    document: Document,
    files: Vec<DeclaredFile>,
    vault: VaultId,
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
        let document = xml::parse(bytes, max_nesting)?;
        let mut files = Vec::new();
        find_files(&document.root, &[], vault, &mut files)?;
        check_list(&files)?;
        let root = &document.root;
        let mut beside_body = root.children.iter().filter(|child| root.name == "Envelope" && child.name != "Body");
        if soap::items(&document.root).iter().any(|item| item.name != "Item") || beside_body.any(holds_item) {
            return malformed("the AML must be Envelope > Body > ApplyItem > Item, or AML > Item");
        }
        Ok(Self { document, files, vault })
    }

    fn edits(&self, element: &Element, measured: &Measurements, edits: &mut Vec<(Range<usize>, String)>) {
        element.children.iter().for_each(|child| self.edits(child, measured, edits));
        let facts = item_id(element).and_then(|id| measured.get(&id.parse().ok()?)).filter(|_| is_new_file(element));
        let (Some(facts), Some(end)) = (facts, element.end_tag) else { return };
        let values = [("file_size", Some(facts.size.to_string())), ("checksum", facts.md5.map(|md5| md5.to_string()))];
        for (name, value) in values.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            match element.child(name) {
                Some(present) if !present.text.trim().is_empty() => {}
                blank => edits
                    .push((blank.map_or(end..end, |blank| blank.span.clone()), format!("<{name}>{value}</{name}>"))),
            }
        }
        if let Some(xxh3) = facts.xxh3 {
            // It comes last, and the item server takes the last one.
            edits.push((end..end, format!("<{DIGEST_ELEMENT}>{xxh3}</{DIGEST_ELEMENT}>")));
        }
        if located_rows(element).next().is_none() {
            let vault = self.vault;
            let row = format!(
                r#"<Item type="Located" action="add"><file_version>1</file_version><related_id>{vault}</related_id></Item>"#
            );
            edits.push(match element.child("Relationships") {
                Some(Element { end_tag: Some(at), .. }) => (*at..*at, row),
                empty => (
                    empty.map_or(end..end, |empty| empty.span.clone()),
                    format!("<Relationships>{row}</Relationships>"),
                ),
            });
        }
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
        self.document.text.len()
    }

    fn forward(&self, measured: &Measurements) -> Forward {
        let Document { text, root } = &self.document;
        let mut edits = Vec::new();
        self.edits(root, measured, &mut edits);
        edits.sort_by_key(|(range, _)| range.start);
        let (mut aml, mut copied) = (String::new(), root.span.start);
        for (range, replacement) in &edits {
            aml.extend([text.get(copied..range.start).unwrap_or_default(), replacement]);
            copied = range.end;
        }
        aml.push_str(text.get(copied..root.span.end).unwrap_or_default());
        let action = if soap::items(root).len() > 1 { "ApplyAML" } else { "ApplyItem" };
        let body = if root.name == "Envelope" { aml } else { soap::envelope(&format!("<{action}>{aml}</{action}>")) };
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
