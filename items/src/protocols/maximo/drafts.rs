//! From a record in a request to a [`Draft`]. Its child rows are matched with those that are stored.

use std::collections::{HashMap, HashSet, VecDeque};

use chunkvault_wire::maximo::{Part, Record, RecordAction, Route, Verb, child_keys};
use chunkvault_wire::text::{excerpt, fold_case};
use serde_json::Value;

use super::Maximo;
use super::address::{Spellings, id_in, row_type};
use super::attachments::ATTACHMENT;
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model::{Action, Draft, Field, Item, Seq};
use crate::protocols::adapters::draft_for;

/// The memory in which one stored row is known by one key, besides that key's text.
const KEY_BYTES: usize = 200;

/// What becomes of the rows that a request leaves out of a child which it gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OtherRows {
    Kept,
    Deleted,
}

impl OtherRows {
    /// Returns what a request that changes a record asks for.
    pub fn of(verb: Verb) -> Self {
        if matches!(verb, Verb::Merge | Verb::Sync { merges: true }) { Self::Kept } else { Self::Deleted }
    }
}

/// The stored rows of one child. Each is matched at most once, so rows that share a key are not folded into one.
#[derive(Default)]
struct StoredRows {
    all: Vec<Seq>,
    /// By the name of a key field and its folded value.
    by_key: HashMap<(String, String), VecDeque<Seq>>,
    matched: HashSet<Seq>,
}

impl Maximo<'_> {
    /// Returns the draft that makes a record or a row, or that changes the `stored` one.
    pub(super) fn draft(&self, given: &Record, stored: Option<&Item>, others: OtherRows) -> Result<Draft> {
        let mut draft = match stored {
            Some(item) => {
                self.require_rowstamp(given, item)?;
                draft_for(item, Action::Edit)
            }
            None => Draft { id: given.text("id"), action: Some(Action::Add), ..Draft::default() },
        };
        let spellings = stored.map(Spellings::of).unwrap_or_default();
        for (name, value) in &given.fields {
            draft = draft.with(spellings.stored(name), Field::Value(value.clone()));
        }

        let merges = matches!(given.action, Some(RecordAction::Change | RecordAction::AddChange));
        let others = if merges { OtherRows::Kept } else { others };
        for (child, rows) in &given.children {
            // An empty array may also mean a field that holds a list.
            if rows.is_empty() && stored.is_some_and(|item| item.props.contains_key(spellings.stored(child))) {
                draft = draft.with(spellings.stored(child), Field::Value(Value::Array(Vec::new())));
            }
            draft = draft.with(&row_type(child)?, Field::Rows(self.row_drafts(child, rows, stored, others)?));
        }
        let attachments = self.attachment_drafts(given, stored)?;
        if !attachments.is_empty() {
            draft = draft.with(ATTACHMENT, Field::Rows(attachments));
        }
        Ok(draft)
    }

    /// Does the same for a row.
    pub(super) fn row_draft(&self, given: &Record, stored: Option<&Item>, others: OtherRows) -> Result<Draft> {
        if given.has_attachments() {
            return not_implemented("an attachment on a child row");
        }
        self.draft(given, stored, others)
    }

    /// Fails if a client has sent the stamp that it read, and the item has changed since.
    pub(super) fn require_rowstamp(&self, given: &Record, stored: &Item) -> Result<()> {
        match &given.rowstamp {
            Some(stamp) if *stamp != self.rowstamp(stored)? => Err(ItemError::PreconditionFailed(
                "the record has changed since it had this _rowstamp; read it again".into(),
            )),
            _ => Ok(()),
        }
    }

    fn row_drafts(
        &self,
        child: &str,
        given: &[Record],
        source: Option<&Item>,
        others: OtherRows,
    ) -> Result<Vec<Draft>> {
        let mut stored = source.map(|source| self.stored_rows(source, child)).transpose()?.unwrap_or_default();
        // An address is surer than a key, so those rows are matched first.
        let mut matches = Vec::new();
        for row in given {
            let found = source.map(|source| self.addressed_row(source, child, row)).transpose()?.flatten();
            stored.matched.extend(found);
            matches.push(found);
        }

        let mut drafts = Vec::new();
        for (row, found) in given.iter().zip(matches) {
            let found = found.or_else(|| stored.take_by_key(child, row));
            let found = found.map(|seq| self.session.load(seq)).transpose()?;
            drafts.push(match (row.action, found) {
                (Some(RecordAction::Delete), Some(found)) => {
                    self.require_rowstamp(row, &found)?;
                    draft_for(&found, Action::Delete)
                }
                (Some(RecordAction::Delete), None) => {
                    return bad_request(format!(
                        "a row to delete from {} matches none by its key or href",
                        excerpt(child)
                    ));
                }
                (_, Some(found)) => self.row_draft(row, Some(&found), others)?,
                // A row that was copied from another record has that one's id.
                (_, None) if row.href.is_some() => Draft { id: None, ..self.row_draft(row, None, others)? },
                (_, None) => self.row_draft(row, None, others)?,
            });
        }

        for seq in stored.all.iter().filter(|seq| others == OtherRows::Deleted && !stored.matched.contains(seq)) {
            self.session.reserve(size_of::<Draft>() + KEY_BYTES)?;
            drafts.push(draft_for(&self.session.load_bare(*seq)?, Action::Delete));
        }
        Ok(drafts)
    }

    fn stored_rows(&self, source: &Item, child: &str) -> Result<StoredRows> {
        let mut stored =
            StoredRows { all: self.session.readable_rows(source, &row_type(child)?)?, ..StoredRows::default() };
        let keys = child_keys(child);
        for seq in &stored.all {
            let row = self.session.load(*seq)?;
            for name in &keys {
                let Some(value) = row.text(name) else { continue };
                self.session.reserve(KEY_BYTES + name.len() + value.len())?;
                stored.by_key.entry((name.clone(), fold_case(&value))).or_default().push_back(*seq);
            }
        }
        Ok(stored)
    }

    /// Returns the stored row that a given one names by its `href` or its id.
    fn addressed_row(&self, source: &Item, child: &str, given: &Record) -> Result<Option<Seq>> {
        let Some(href) = &given.href else {
            let id = given.text("id").and_then(|id| id_in(&id));
            return Ok(self.row_with_id(source, child, id)?.map(|row| row.seq));
        };
        let id = match Route::of_link(href)? {
            Route::Record(_, _, Part::Row(steps)) => steps.last().and_then(|last| id_in(&last.id)),
            _ => None,
        };
        match self.row_with_id(source, child, id)? {
            Some(row) => Ok(Some(row.seq)),
            None => bad_request(format!("an href in {} names no row of this record; read it again", excerpt(child))),
        }
    }
}

impl StoredRows {
    fn take_by_key(&mut self, child: &str, given: &Record) -> Option<Seq> {
        if given.action == Some(RecordAction::Add) {
            return None;
        }
        let (name, value) =
            child_keys(child).into_iter().find_map(|name| given.text(&name).map(|value| (name, value)))?;
        let rows = self.by_key.get_mut(&(name, fold_case(&value)))?;
        std::iter::from_fn(|| rows.pop_front()).find(|seq| self.matched.insert(*seq))
    }
}
