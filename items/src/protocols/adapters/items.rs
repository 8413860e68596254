//! Naming stored items and new Files to the model.

use chunkvault_base::FileId;
use chunkvault_wire::adapters::Request;

use crate::error::{Result, bad_request};
use crate::model::{Action, Draft, FILE, Field, Item, LOCATED, RELATED, Scope, Seq, Session};

/// Returns the draft of a File whose bytes have come with the request.
pub fn new_file(request: &Request, id: FileId) -> Result<Draft> {
    let file = request.files.iter().find(|file| file.id == id);
    let Some((file, measured)) = file.and_then(|file| Some((file, file.measured?))) else {
        return bad_request("a file must come with its request, as base64");
    };
    let located = Draft::default().with(RELATED, Field::Value(file.vault.to_string().into()));
    let mut draft = Draft {
        kind: Some(FILE.into()),
        id: Some(id.to_string()),
        action: Some(Action::Add),
        xxh3: measured.xxh3,
        ..Draft::default()
    }
    .with("filename", Field::Value(file.name.as_str().into()))
    .with("file_size", Field::Value(measured.size.into()))
    .with(LOCATED, Field::Rows(vec![located]));
    if let Some(md5) = measured.md5 {
        draft = draft.with("checksum", Field::Value(md5.to_string().into()));
    }
    Ok(draft)
}

/// Returns the draft that does this to a stored item.
pub fn draft_for(item: &Item, action: Action) -> Draft {
    Draft { id: Some(item.id.clone()), action: Some(action), ..Draft::default() }
}

/// Returns the id that stays with an item or a row through all generations.
pub fn lasting_id(item: &Item) -> &str {
    item.config.as_ref().unwrap_or(&item.id)
}

impl Session<'_> {
    /// Does as [`new_file`], for one that replaces another. It gets that one's Permission, so it has no more readers.
    pub(in crate::protocols) fn file_in_place_of(
        &self,
        earlier: &Item,
        request: &Request,
        id: FileId,
    ) -> Result<Draft> {
        let draft = new_file(request, id)?;
        Ok(match earlier.permission {
            Some(seq) => draft.with("permission_id", Field::Item(Draft::reference(None, self.load_bare(seq)?.id))),
            None => draft,
        })
    }

    /// Returns the row numbers of those rows of one relationship that the caller may read.
    pub(in crate::protocols) fn readable_rows(&self, source: &Item, relationship: &str) -> Result<Vec<Seq>> {
        self.first_readable(&Scope { kind: relationship.into(), source: Some(source.seq) }, u32::MAX.into())
    }
}
