//! From the attachments in a request to the drafts of their rows.
//!
//! One that is sent back is edited in place. So it keeps its number, its access, and what other protocols have put on it.

use std::collections::HashSet;

use chunkvault_wire::maximo::{Attachment, Content, Record, SentBack};

use super::Maximo;
use super::attachments::Stored;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{Action, Draft, Field, Item, RELATED};
use crate::protocols::adapters::{draft_for, lasting_id, new_file};

fn text(text: &str) -> Field {
    Field::Value(text.into())
}

impl Maximo<'_> {
    /// Returns the drafts for a new record, or for the `stored` one.
    pub(super) fn attachment_drafts(&self, given: &Record, stored: Option<&Item>) -> Result<Vec<Draft>> {
        let mut drafts = Vec::new();
        let mut edited = HashSet::new();
        for sent in &given.sent_back_attachments {
            match (self.own_attachment(sent, stored)?, &sent.copy) {
                (Some(own), _) if !edited.insert(own.row.seq) => {
                    return bad_request(format!("the attachment {} is given twice", sent.number));
                }
                (Some(own), _) => drafts.extend(self.changes_to(&own, sent)?),
                (None, Some(copy)) => drafts.push(self.attachment_draft(copy)?),
                (None, None) => return bad_request("to copy another record's attachment, read it with inlinedoc=1"),
            }
        }
        for attachment in &given.new_attachments {
            drafts.push(self.attachment_draft(attachment)?);
        }
        Ok(drafts)
    }

    pub(super) fn attachment_draft(&self, attachment: &Attachment) -> Result<Draft> {
        let mut draft = Draft { action: Some(Action::Add), ..Draft::default() }
            .with("title", text(&attachment.title))
            .with("description", text(&attachment.description))
            .with("doctype", text(&attachment.folder));
        if let Some(media_type) = &attachment.media_type {
            draft = draft.with("content_type", text(media_type));
        }
        Ok(match &attachment.content {
            Content::File(id) => draft.with(RELATED, Field::Item(new_file(self.request, *id)?)),
            Content::Url(url) => draft.with("url", text(url)),
        })
    }

    /// It gives none for one that was read from another record, and fails for one that this record has lost since.
    fn own_attachment(&self, sent: &SentBack, record: Option<&Item>) -> Result<Option<Stored>> {
        let Some(record) = record else { return Ok(None) };
        match self.record(&sent.record.0, &sent.record.1) {
            Ok(source) if lasting_id(&source.item) == lasting_id(record) => {
                self.attachment(record, &source.href, sent.number).map(Some)
            }
            Ok(_) | Err(ItemError::NotFound(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// It gives none if nothing differs, so that needs no right to the row.
    fn changes_to(&self, stored: &Stored, sent: &SentBack) -> Result<Option<Draft>> {
        let mut draft = draft_for(&stored.row, Action::Edit);
        if let Some(title) = sent.titles.iter().find(|title| **title != stored.title()) {
            draft = draft.with("title", text(title));
        }
        for (name, given) in [("description", &sent.description), ("doctype", &sent.folder)] {
            if let Some(given) = given.as_ref().filter(|given| **given != stored.text(name)) {
                draft = draft.with(name, text(given));
            }
        }

        let new_name = sent.name.as_ref().filter(|name| **name != stored.name());
        match (&stored.file, sent.copy.as_ref().map(|copy| &copy.content), new_name) {
            (Some(earlier), Some(Content::File(id)), _) => {
                draft = draft.with(RELATED, Field::Item(self.session.file_in_place_of(earlier, self.request, *id)?));
                if new_name.is_some() {
                    draft = draft.with("content_type", text(""));
                }
            }
            (Some(_), None, Some(_)) => return bad_request("a file gets a new urlname only with its documentdata"),
            (Some(_), Some(Content::Url(_)), _) | (None, Some(Content::File(_)), _) => {
                return bad_request("the urltype of an attachment cannot change");
            }
            (None, _, Some(url)) => draft = draft.with("url", text(url)),
            (_, _, None) => {}
        }
        Ok((!draft.fields.is_empty()).then_some(draft))
    }
}
