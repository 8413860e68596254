//! The commit of the SOAP route. Its AML goes on as it came, with only the missing facts filled in.

use std::sync::Arc;

use chunkvault_base::VaultId;

pub use super::commit::aml_files::item_id;
use super::commit::declared::{empty_commit, require_distinct_files};
use super::commit::measured_aml::CheckedAml;
use super::commit::{CommitBody, DeclaredFile, Forward, MeasuredAml, Measurements, aml_files};
use super::xml::Element;
use super::{Result, malformed, soap, xml};

/// The most text that is spliced into a File's Item.
const SPLICED_BYTES: usize = 300;
/// The text itself, the completed text, and the envelope around that.
const COPIES_OF_THE_TEXT: usize = 3;

/// The AML of a commit, checked to hold nothing that the vault cannot vouch for.
pub struct AmlCommit {
    checked: Arc<CheckedAml>,
    files: Vec<DeclaredFile>,
}

impl AmlCommit {
    /// Reads the `XMLdata` of an upload form. Its Located rows may name only `vault`.
    pub fn parse(bytes: &[u8], vault: VaultId, max_nesting: usize) -> Result<Self> {
        let document = xml::parse(bytes, max_nesting)?;
        let files = aml_files::find_files(&document.root, vault)?;
        require_distinct_files(&files)?;
        require_items_in_their_place(&document.root)?;
        if soap::items(&document.root).is_empty() {
            return empty_commit();
        }
        Ok(Self { checked: Arc::new(CheckedAml::new(document, vault)), files })
    }
}

/// A File that stood anywhere else would be verified by the vault, and then passed over by the item server.
fn require_items_in_their_place(root: &Element) -> Result<()> {
    let has_other_than_items = soap::items(root).iter().any(|item| item.name != "Item");
    let has_item_beside_body =
        root.name == "Envelope" && root.children.iter().any(|child| child.name != "Body" && holds_item(child));
    if has_other_than_items || has_item_beside_body {
        return malformed("the AML must be Envelope > Body > ApplyItem > Item, or AML > Item");
    }
    Ok(())
}

fn holds_item(element: &Element) -> bool {
    element.name == "Item" || element.children.iter().any(holds_item)
}

impl CommitBody for AmlCommit {
    fn files(&self) -> &[DeclaredFile] {
        &self.files
    }

    fn length(&self) -> usize {
        self.checked.length()
    }

    fn weight(&self) -> usize {
        COPIES_OF_THE_TEXT * (self.length() + self.files.len() * SPLICED_BYTES)
    }

    fn forward(&self, measured: &Measurements) -> Forward {
        Forward::Aml(MeasuredAml::new(self.checked.clone(), measured))
    }
}

#[cfg(test)]
mod tests {
    use chunkvault_base::{FileId, Md5, Xxh3};

    use super::*;
    use crate::commit::Measured;

    /// Clears where each element stood in its text.
    fn without_positions(element: Element) -> Element {
        let children = element.children.into_iter().map(without_positions).collect();
        Element { children, span: 0..0, end_tag: None, ..element }
    }

    fn items_of(root: Element) -> Vec<Element> {
        soap::into_items(root).into_iter().map(without_positions).collect()
    }

    #[test]
    fn the_completed_tree_is_what_the_written_envelope_parses_into() {
        let id = FileId(7);
        let vault = VaultId(9);
        let own_row = format!(r#"<Item type="Located" action="merge"><related_id>{vault}</related_id></Item>"#);
        let contents = [
            String::new(),
            "<file_size> </file_size><checksum/><Relationships/>".into(),
            "<Relationships> </Relationships><file_size>5</file_size>".into(),
            format!("<chunkvault.xxh3>forged</chunkvault.xxh3><Relationships>{own_row}</Relationships>"),
        ];
        let all_facts = Measured { size: 5, md5: Some(Md5(1)), xxh3: Some(Xxh3(2)) };
        let size_only = Measured { size: 5, md5: None, xxh3: None };

        for content in contents {
            let file = format!(r#"<Item type="File" action="add" id="{id}">{content}<filename>a</filename></Item>"#);
            let nested =
                format!(r#"<AML><Item type="CAD" action="add"><native_file>{file}</native_file></Item></AML>"#);
            let enveloped = format!("<?xml version='1.0'?>{}", soap::envelope(&file));
            for text in [file, nested, enveloped] {
                for facts in [all_facts, size_only] {
                    let commit = AmlCommit::parse(text.as_bytes(), vault, 64).unwrap();
                    let aml = MeasuredAml::new(commit.checked, &Measurements::from([(id, facts)]));
                    // The low limits are those that only the completed AML breaks.
                    for max_nesting in 4..12 {
                        let written = xml::parse(&aml.write(), max_nesting).map(|document| items_of(document.root));
                        assert_eq!(aml.tree(max_nesting).map(items_of), written, "{text}");
                    }
                }
            }
        }
    }
}
