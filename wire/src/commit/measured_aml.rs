//! The AML of a SOAP commit together with the vault's measurements, and how those complete its Files.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::{FileId, VaultId};

use super::aml_files::{is_new_file, item_id, located_rows};
use super::{DIGEST_ELEMENT, Measured, Measurements};
use crate::xml::{Document, Element};
use crate::{Result, soap, too_deep, weight, xml};

/// The Envelope, its Body, and the element named for the action, which are put around AML that came without them.
const LEVELS_OF_AN_ENVELOPE: usize = 3;

/// A fact that a new File's Item lacks.
#[derive(Clone, Copy)]
enum Gap {
    Size,
    Checksum,
    Digest,
    /// It has a `Relationships` element, with no Located row in that.
    LocatedRow,
    /// It has no `Relationships` element, or one that is written as an empty tag.
    Relationships,
}

/// Where in a File's Item a gap is filled. A number is that of one of the Item's children.
#[derive(Clone, Copy)]
enum Place {
    AtTheEnd,
    InPlaceOf(usize),
    AtTheEndOf(usize),
}

/// A gap in the text of the AML.
struct Splice {
    /// The text that the filling replaces.
    range: Range<usize>,
    file: FileId,
    gap: Gap,
}

/// The AML of a commit, checked and ready for the item server but for the measurements.
/// It keeps the text and not the tree, which takes many times the memory.
pub(crate) struct CheckedAml {
    text: String,
    /// Where the root element stands in the text.
    root: Range<usize>,
    has_envelope: bool,
    action: &'static str,
    /// In the order of the text.
    splices: Vec<Splice>,
    vault: VaultId,
}

impl CheckedAml {
    pub fn new(document: Document, vault: VaultId) -> Self {
        let Document { text, root } = document;
        let mut splices = Vec::new();
        find_splices(&root, &mut splices);
        splices.sort_by_key(|splice| splice.range.start);
        Self {
            text,
            has_envelope: root.name == "Envelope",
            action: if soap::items(&root).len() > 1 { "ApplyAML" } else { "ApplyItem" },
            root: root.span,
            splices,
            vault,
        }
    }

    pub fn length(&self) -> usize {
        self.text.len()
    }

    fn text_in(&self, range: Range<usize>) -> &str {
        self.text.get(range).unwrap_or_default()
    }
}

/// A SOAP commit with the vault's measurements. Its clones share both.
#[derive(Clone)]
pub struct MeasuredAml {
    checked: Arc<CheckedAml>,
    measured: Arc<Measurements>,
}

impl MeasuredAml {
    pub(crate) fn new(checked: Arc<CheckedAml>, measured: &Measurements) -> Self {
        Self { checked, measured: Arc::new(measured.clone()) }
    }

    /// Returns the SOAPAction under which it is sent.
    pub fn action(&self) -> &'static str {
        self.checked.action
    }

    /// Returns its length in bytes, before it is completed.
    pub fn length(&self) -> usize {
        self.checked.length()
    }

    /// Returns about how many bytes long it would be if it were completed and written out.
    pub fn completed_length(&self) -> usize {
        self.length() + self.gaps_to_fill().map(Gap::text_bytes).sum::<usize>()
    }

    /// Returns the bytes of memory that [`Self::tree`] takes.
    pub fn weight_of_tree(&self) -> usize {
        let element_bytes = weight::of_element(&Element::default());
        let added_elements: usize = self.gaps_to_fill().map(Gap::weight_in_elements).sum();
        weight::of_xml(self.root_text().as_bytes()) + added_elements * element_bytes
    }

    fn root_text(&self) -> &str {
        self.checked.text_in(self.checked.root.clone())
    }

    fn gaps_to_fill(&self) -> impl Iterator<Item = Gap> {
        let is_filled =
            |splice: &&Splice| self.measured.get(&splice.file).is_some_and(|file| splice.gap.is_known(file));
        self.checked.splices.iter().filter(is_filled).map(|splice| splice.gap)
    }

    /// Writes the envelope for an item server in another process: the client's own text, with the gaps filled.
    pub fn write(&self) -> Bytes {
        let checked = &*self.checked;
        let mut aml = String::new();
        let mut copied_until = checked.root.start;
        for splice in &checked.splices {
            let Some(measured) = self.measured.get(&splice.file) else { continue };
            let Some(filling) = splice.gap.as_text(measured, checked.vault) else { continue };
            aml.push_str(checked.text_in(copied_until..splice.range.start));
            aml.push_str(&filling);
            copied_until = splice.range.end;
        }
        aml.push_str(checked.text_in(copied_until..checked.root.end));

        if checked.has_envelope {
            return aml.into();
        }
        let action = checked.action;
        soap::envelope(&format!("<{action}>{aml}</{action}>")).into()
    }

    /// Builds the root element with the gaps filled, for an item server in this process.
    /// It fails if that has become too deep, as it would if it were written out and parsed.
    pub fn tree(&self, max_nesting: usize) -> Result<Element> {
        let mut root = xml::parse(self.root_text().as_bytes(), max_nesting)?.root;
        self.fill_gaps(&mut root);
        let levels_around = if self.checked.has_envelope { 0 } else { LEVELS_OF_AN_ENVELOPE };
        if levels_around + levels_of(&root) > max_nesting {
            return too_deep("the XML", max_nesting);
        }
        Ok(root)
    }

    fn fill_gaps(&self, element: &mut Element) {
        for child in &mut element.children {
            self.fill_gaps(child);
        }
        let Some(measured) = new_file_id(element).and_then(|id| self.measured.get(&id)) else { return };
        for (gap, place) in gaps_in(element) {
            let Some(filling) = gap.as_element(measured, self.checked.vault) else { continue };
            match place {
                Place::AtTheEnd => append(element, filling),
                Place::InPlaceOf(child) => element.children[child] = filling,
                Place::AtTheEndOf(child) => append(&mut element.children[child], filling),
            }
        }
    }
}

impl Gap {
    /// Tells whether the vault has measured what fills it.
    fn is_known(self, measured: &Measured) -> bool {
        match self {
            Self::Checksum => measured.md5.is_some(),
            Self::Digest => measured.xxh3.is_some(),
            Self::Size | Self::LocatedRow | Self::Relationships => true,
        }
    }

    fn as_text(self, measured: &Measured, vault: VaultId) -> Option<String> {
        Some(match self {
            Self::Size => format!("<file_size>{}</file_size>", measured.size),
            Self::Checksum => format!("<checksum>{}</checksum>", measured.md5?),
            Self::Digest => format!("<{DIGEST_ELEMENT}>{}</{DIGEST_ELEMENT}>", measured.xxh3?),
            Self::LocatedRow => format!(
                r#"<Item type="Located" action="add"><file_version>1</file_version><related_id>{vault}</related_id></Item>"#
            ),
            Self::Relationships => {
                format!("<Relationships>{}</Relationships>", Self::LocatedRow.as_text(measured, vault)?)
            }
        })
    }

    /// Returns the element that [`Self::as_text`] would be parsed into.
    fn as_element(self, measured: &Measured, vault: VaultId) -> Option<Element> {
        Some(match self {
            Self::Size => property("file_size", measured.size.to_string()),
            Self::Checksum => property("checksum", measured.md5?.to_string()),
            Self::Digest => property(DIGEST_ELEMENT, measured.xxh3?.to_string()),
            Self::LocatedRow => Element {
                name: "Item".into(),
                attributes: vec![("type".into(), "Located".into()), ("action".into(), "add".into())],
                children: vec![property("file_version", "1".into()), property("related_id", vault.to_string())],
                ..Element::default()
            },
            Self::Relationships => Element {
                name: "Relationships".into(),
                children: vec![Self::LocatedRow.as_element(measured, vault)?],
                ..Element::default()
            },
        })
    }

    /// Returns about how long its filling is as text.
    fn text_bytes(self) -> usize {
        match self {
            Self::Size | Self::Checksum | Self::Digest => 50,
            Self::LocatedRow | Self::Relationships => 150,
        }
    }

    /// Returns how many elements its filling has. The two attributes of a row weigh as much as one more.
    fn weight_in_elements(self) -> usize {
        match self {
            Self::Size | Self::Checksum | Self::Digest => 1,
            Self::LocatedRow => 4,
            Self::Relationships => 5,
        }
    }
}

fn property(name: &str, text: String) -> Element {
    Element { name: name.into(), text, ..Element::default() }
}

/// Adds a child without the spare room that a growing list would keep in each of thousands of Files.
fn append(parent: &mut Element, child: Element) {
    parent.children.reserve_exact(1);
    parent.children.push(child);
}

fn levels_of(element: &Element) -> usize {
    1 + element.children.iter().map(levels_of).max().unwrap_or(0)
}

fn new_file_id(element: &Element) -> Option<FileId> {
    if is_new_file(element) { item_id(element)?.parse().ok() } else { None }
}

/// Returns what a new File's Item lacks, in the order in which it is added.
fn gaps_in(file: &Element) -> impl Iterator<Item = (Gap, Place)> + use<> {
    let size = place_of_property(file, "file_size").map(|place| (Gap::Size, place));
    let checksum = place_of_property(file, "checksum").map(|place| (Gap::Checksum, place));
    // It comes after any that the client has sent, and the item server takes the last one.
    let digest = Some((Gap::Digest, Place::AtTheEnd));
    [size, checksum, digest, gap_of_located_row(file)].into_iter().flatten()
}

/// Returns none if the File has a value for the property.
fn place_of_property(file: &Element, name: &str) -> Option<Place> {
    let Some(index) = file.children.iter().position(|child| child.name == name) else { return Some(Place::AtTheEnd) };
    let is_blank = file.children[index].text.trim().is_empty();
    is_blank.then_some(Place::InPlaceOf(index))
}

fn gap_of_located_row(file: &Element) -> Option<(Gap, Place)> {
    if located_rows(file).next().is_some() {
        return None;
    }
    Some(match file.children.iter().position(|child| child.name == "Relationships") {
        Some(index) if file.children[index].end_tag.is_some() => (Gap::LocatedRow, Place::AtTheEndOf(index)),
        Some(index) => (Gap::Relationships, Place::InPlaceOf(index)),
        None => (Gap::Relationships, Place::AtTheEnd),
    })
}

fn find_splices(element: &Element, splices: &mut Vec<Splice>) {
    for child in &element.children {
        find_splices(child, splices);
    }
    let Some(file) = new_file_id(element) else { return };
    for (gap, place) in gaps_in(element) {
        let range = match place {
            Place::AtTheEnd => before_end_tag(element),
            Place::InPlaceOf(child) => Some(element.children[child].span.clone()),
            Place::AtTheEndOf(child) => before_end_tag(&element.children[child]),
        };
        if let Some(range) = range {
            splices.push(Splice { range, file, gap });
        }
    }
}

fn before_end_tag(element: &Element) -> Option<Range<usize>> {
    element.end_tag.map(|at| at..at)
}
