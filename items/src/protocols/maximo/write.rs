//! Creating, changing and deleting one record or row. A change to a row is an edit of its record.

use std::collections::HashMap;

use chunkvault_wire::adapters::Answer;
use chunkvault_wire::etag::{self, Comparison};
use chunkvault_wire::json::Json;
use chunkvault_wire::maximo::{Part, Record, RecordAction, Route, Selection, Set, Verb};

use super::Maximo;
use super::address::{Addressed, keyed, row_type};
use super::drafts::OtherRows;
use super::render::Shown;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{Action, Draft, Field, Item, capitalised, text_of, type_name};
use crate::protocols::adapters::{Object, draft_for, wrong_method};

/// What a change has come to.
pub enum Changed {
    Created(Addressed),
    Updated(Addressed),
    Deleted,
}

/// What a reply says of a change.
pub struct Report {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub shown: Option<Object>,
}

impl Maximo<'_> {
    pub(super) fn change_one(&self, route: &Route, verb: Verb, body: &Json) -> Result<Answer> {
        let changed = self.apply(route, verb, &Record::parse(body)?)?;
        let Report { status, headers, shown } = self.report(changed, self.request.header("properties"))?;
        let answer = shown.map_or(Answer::empty(status), |shown| Answer::json(status, &shown));
        Ok(Answer { headers, ..answer })
    }

    /// `properties` says what is to be shown of the record.
    pub(super) fn report(&self, changed: Changed, properties: Option<&str>) -> Result<Report> {
        let mut headers = Vec::new();
        let (status, addressed) = match changed {
            Changed::Deleted => return Ok(Report { status: 200, headers, shown: None }),
            Changed::Updated(addressed) => (if properties.is_some() { 200 } else { 204 }, addressed),
            Changed::Created(addressed) => {
                headers.push(("Location".into(), addressed.href.clone()));
                (201, addressed)
            }
        };
        headers.push(("ETag".into(), self.rowstamp(&addressed.item)?));
        let selection = properties.map(|text| Selection::parse("properties", text, self.session.context.max_nesting));
        let shown = selection.transpose()?.map(|selection| self.render(Shown::of(&addressed), &selection));
        Ok(Report { status, headers, shown: shown.transpose()? })
    }

    pub(super) fn apply(&self, route: &Route, verb: Verb, given: &Record) -> Result<Changed> {
        let (record, part) = match (route, verb) {
            (Route::Set(set), Verb::Post) if given.action.is_none_or(|action| action == RecordAction::Add) => {
                return self.create(set, given);
            }
            (Route::Set(set), Verb::Sync { .. }) => return self.sync(set, given, OtherRows::of(verb)),
            (Route::Set(_), Verb::Post) => return bad_request("this _action needs x-method-override: SYNC or BULK"),
            (Route::Record(set, id, part), _) => (self.record(set, id)?, part),
            _ => return wrong_method(self.request),
        };
        match (part, verb) {
            (Part::Row(steps), Verb::Delete) => self.delete(self.row(record, steps)?, given),
            (Part::Row(steps), Verb::Patch | Verb::Merge | Verb::Sync { .. }) => {
                self.update(self.row(record, steps)?, given, OtherRows::of(verb))
            }
            (Part::Rows(steps, child), Verb::Post) => self.add_row(self.row(record, steps)?, child, given),
            (Part::Attachment(number), Verb::Delete) => {
                self.require_match_of_attachment(&record, *number)?;
                self.delete_attachment(&record.item, *number)?;
                Ok(Changed::Deleted)
            }
            _ => wrong_method(self.request),
        }
    }

    /// Returns the record that has the `href` which a request gives, or else its key or its id.
    pub(super) fn record_like(&self, set: &Set, given: &Record) -> Result<Option<Addressed>> {
        let mut defaults = HashMap::new();
        for name in set.keys {
            defaults.insert(*name, self.session.declared_default(&set.kind, name)?.as_ref().and_then(text_of));
        }
        let value_of = |name: &str| given.text(name).or_else(|| defaults.get(name)?.clone());
        let key = keyed(set).join(value_of);
        match given.href.as_deref().map(|href| self.record_at(href)) {
            // The link may be one of another server or set, from which the record is being copied.
            Some(Err(ItemError::NotFound(_))) if key.is_some() => {}
            Some(Ok(other)) if key.is_some() && !other.item.is(&set.kind) => {}
            Some(found) => return found.map(Some),
            None => {}
        }
        let found = match key {
            Some(key) => {
                self.session.find_by_key(keyed(set), &key)?.filter(|item| keyed(set).has_values(item, value_of))
            }
            None => self.record_with_id(set, given.text("id"))?,
        };
        found.map(|item| self.addressed(set, item)).transpose()
    }

    fn record_at(&self, href: &str) -> Result<Addressed> {
        match Route::of_link(href)? {
            Route::Record(set, id, Part::Row(steps)) => self.row(self.record(&set, &id)?, &steps),
            _ => bad_request("href must be that of a record"),
        }
    }

    fn create(&self, set: &Set, given: &Record) -> Result<Changed> {
        if !given.deleted_attachments.is_empty() {
            return bad_request("a new record has no attachment to delete");
        }
        let mut draft = self.draft(given, None, OtherRows::Kept)?;
        // A record that was copied from another has that one's id.
        draft.id.take_if(|_| given.href.is_some());
        if let Some(first) = set.keys.first().filter(|first| given.text(first).is_none()) {
            draft = draft.with(first, Field::Value(self.session.next_key_number(keyed(set))?.into()));
        }
        let item = self.session.save(&type_name(&set.kind)?, &draft, None)?;
        if !set.keys.is_empty() {
            self.session.require_unique_key(keyed(set), &item)?;
        }
        Ok(Changed::Created(self.addressed(set, self.session.load(item.seq)?)?))
    }

    fn sync(&self, set: &Set, given: &Record, others: OtherRows) -> Result<Changed> {
        let has_read_it =
            given.rowstamp.is_some() || self.request.header("if-match").is_some_and(|tags| !etag::is_any(tags));
        match (self.record_like(set, given)?, given.action) {
            (_, Some(RecordAction::Add)) => self.create(set, given),
            (Some(record), _) => self.update(record, given, others),
            (None, _) if has_read_it => {
                Err(ItemError::PreconditionFailed("the record that had this stamp is gone".into()))
            }
            (None, Some(RecordAction::Change | RecordAction::Replace | RecordAction::Delete)) => {
                Err(ItemError::NotFound("no record has this key".into()))
            }
            (None, _) => self.create(set, given),
        }
    }

    pub(super) fn update(&self, target: Addressed, given: &Record, others: OtherRows) -> Result<Changed> {
        if given.action == Some(RecordAction::Delete) {
            return self.delete(target, given);
        }
        self.require_match(&target.item)?;
        if !target.above.is_empty() {
            let draft = self.row_draft(given, Some(&target.item), others)?;
            let item = self.edit(&target, draft)?;
            return Ok(Changed::Updated(Addressed { item, ..target }));
        }

        let may_replace_files = !given.sent_back_attachments.is_empty();
        let earlier_files = may_replace_files.then(|| self.attached_files(&target.item)).transpose()?;
        let item = self.edit(&target, self.draft(given, Some(&target.item), others)?)?;
        self.require_same_key(&target, &item)?;
        if let Some(earlier_files) = earlier_files {
            for file in earlier_files.difference(&self.attached_files(&item)?) {
                self.session.release_file(*file)?;
            }
        }
        for number in &given.deleted_attachments {
            self.delete_attachment(&item, *number)?;
        }
        let item = self.session.current_generation(self.session.load(item.seq)?)?;
        Ok(Changed::Updated(Addressed { item, ..target }))
    }

    /// Only a record that another protocol has left without a key may get one.
    fn require_same_key(&self, target: &Addressed, edited: &Item) -> Result<()> {
        let keyed = keyed(&target.set);
        match (keyed.key_of(&target.item), keyed.key_of(edited)) {
            (None, None) => Ok(()),
            (None, Some(_)) => self.session.require_unique_key(keyed, edited),
            (Some(_), Some(_)) if keyed.has_values(edited, |name| target.item.text(name)) => Ok(()),
            (Some(_), _) => bad_request(format!("the key of a record, {}, cannot change", keyed.names.join(" and "))),
        }
    }

    fn add_row(&self, source: Addressed, child: &str, given: &Record) -> Result<Changed> {
        if given.action.is_some_and(|action| action != RecordAction::Add) {
            return bad_request("a POST to a child adds a row; this _action needs a PATCH of the record");
        }
        let id = self.session.new_id();
        let row = Draft { id: Some(id.clone()), ..self.row_draft(given, None, OtherRows::Kept)? };
        self.edit(&source, draft_for(&source.item, Action::Edit).with(&row_type(child)?, Field::Rows(vec![row])))?;

        Ok(Changed::Created(source.down_to(child, self.session.get(None, &id)?)))
    }

    pub(super) fn delete(&self, target: Addressed, given: &Record) -> Result<Changed> {
        self.require_match(&target.item)?;
        self.require_rowstamp(given, &target.item)?;
        if !target.above.is_empty() {
            self.edit_record(&target, draft_for(&target.item, Action::Delete))?;
            return Ok(Changed::Deleted);
        }
        let files = self.attached_files(&target.item)?;
        self.session.delete(&target.item)?;
        for file in files {
            self.session.release_file(file)?;
        }
        Ok(Changed::Deleted)
    }

    /// Applies the draft of a record or a row, and returns that as it is afterwards.
    fn edit(&self, target: &Addressed, draft: Draft) -> Result<Item> {
        self.edit_record(target, draft)?;
        self.session.latest_in_this_change(self.session.load(target.item.seq)?)
    }

    /// Applies the draft of a record or a row as an edit of the record.
    fn edit_record(&self, target: &Addressed, mut draft: Draft) -> Result<()> {
        let mut kind = &target.item.kind;
        for source in target.above.iter().rev() {
            draft = draft_for(source, Action::Edit).with(&capitalised(kind), Field::Rows(vec![draft]));
            kind = &source.kind;
        }
        self.session.count_edit(&self.session.save(kind, &draft, None)?)
    }

    /// Fails if the request has an If-Match that does not name the item as it is.
    pub(super) fn require_match(&self, item: &Item) -> Result<()> {
        match self.request.header("if-match") {
            Some(tags) if !etag::lists(tags, &self.rowstamp(item)?, Comparison::Weak) => Err(
                ItemError::PreconditionFailed("the record has changed since it had this ETag; read it again".into()),
            ),
            _ => Ok(()),
        }
    }
}
