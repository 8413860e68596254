//! The entries of a bulk request that land together. The vault sends those that are to land alone one at a time.

use chunkvault_wire::adapters::Answer;
use chunkvault_wire::json::Json;
use chunkvault_wire::maximo::{BulkEntry, Route, Set, Verb};
use serde_json::Value;

use super::Maximo;
use super::drafts::OtherRows;
use super::write::{Changed, Report};
use crate::error::{ItemError, Result, bad_request};
use crate::protocols::adapters::Object;

impl Maximo<'_> {
    pub(super) fn bulk(&self, set: &Set, body: &Json) -> Result<Answer> {
        let Json::Array(entries) = body else { return bad_request("the body of a bulk request is a JSON array") };
        let mut outcomes = Vec::new();
        for (index, entry) in entries.iter().enumerate() {
            outcomes.push(match self.apply_entry(set, entry) {
                Err(error) if entries.len() > 1 => return Err(error.within(&format!("entry {}", index + 1))),
                outcome => outcome?,
            });
        }
        Ok(Answer::json(200, &outcomes))
    }

    fn apply_entry(&self, set: &Set, json: &Json) -> Result<Object> {
        let entry = BulkEntry::parse(json, Verb::asks_for_merge(self.request))?;
        let properties = entry.properties.as_deref().or(self.request.header("properties"));
        let Report { status, headers, shown } = self.report(self.change_for(set, &entry)?, properties)?;

        let mut meta = Object::new();
        self.session.set_member(&mut meta, "status", status.to_string())?;
        for (name, value) in headers {
            self.session.set_member(&mut meta, name, value)?;
        }
        let mut outcome = Object::new();
        self.session.set_member(&mut outcome, "_responsemeta", meta)?;
        outcome.extend(shown.map(|shown| ("_responsedata".into(), Value::from(shown))));
        Ok(outcome)
    }

    /// An entry names its record by an address, or else by its key.
    fn change_for(&self, set: &Set, BulkEntry { verb, uri, record: given, .. }: &BulkEntry) -> Result<Changed> {
        let may_create = matches!(verb, Verb::Post | Verb::Sync { .. });
        if let Some(href) = uri.as_ref().or(given.href.as_ref().filter(|_| !may_create)) {
            return self.apply(&Route::of_link(href)?, *verb, given);
        }
        if may_create {
            return self.apply(&Route::Set(set.clone()), *verb, given);
        }
        match self.record_like(set, given)? {
            Some(record) if *verb == Verb::Delete => self.delete(record, given),
            Some(record) => self.update(record, given, OtherRows::of(*verb)),
            None => Err(ItemError::NotFound("the entry has no href, and no record has its key".into())),
        }
    }
}
