//! IBM Maximo's REST interface, as a translation to the model.
//!
//! A record is an item whose type is its set, a child row is a relationship row, and an attachment is a row of the type
//! `Doclinks` that holds a File.

mod account;
mod address;
mod attachment_drafts;
mod attachments;
mod bulk;
mod drafts;
mod read;
mod render;
mod write;

use bytes::Bytes;
use chunkvault_wire::adapters::{Answer, Request};
use chunkvault_wire::maximo::{Form, Query, Record, Route, Upload, Verb};

use super::adapters::{FileMarker, wrong_method};
use crate::Items;
use crate::error::{ItemError, Result};
use crate::model::{Authority, Session};

/// One request, in one run of its work.
struct Maximo<'a> {
    session: &'a Session<'a>,
    request: &'a Request,
    form: Form,
    query: Query,
    marker: FileMarker,
}

impl Items {
    /// Answers a request whose caller the vault has signed in.
    pub(super) async fn maximo(&self, who: &Authority, request: Request, body: Bytes) -> Result<Answer> {
        let Some(route) = Route::parse(&request.path)? else {
            return Err(ItemError::NotFound("there is no such path; a set is at os/NAME".into()));
        };
        let verb = Verb::of(&request)?;
        let is_about_the_caller = matches!(route, Route::Home | Route::Login | Route::Profile);
        let only_reads = verb == Verb::Get || request.is_trial || is_about_the_caller;

        let work = move |session: &Session<'_>| {
            session.reserve_for_options(&request)?;
            let query = match verb {
                Verb::Get => Query::parse(&request, session.context.max_nesting)?,
                _ => Query::of_change(&request)?,
            };
            let form = Form::lean_if(request.is_lean);
            Maximo { session, request: &request, form, query, marker: FileMarker::new(session) }
                .answer(&route, verb, &body)
        };
        if only_reads { self.read(who, work).await } else { self.write(who, work).await }
    }
}

impl Maximo<'_> {
    fn answer(&self, route: &Route, verb: Verb, body: &[u8]) -> Result<Answer> {
        match (route, verb) {
            (Route::Home | Route::Login, Verb::Get | Verb::Post) => Ok(self.home()),
            (Route::Profile, Verb::Get) => self.profile(),
            (Route::CreateKey, Verb::Post) => self.create_key(&Record::parse(&self.session.parse_body(body)?)?),
            (Route::RevokeKey, Verb::Post) => self.revoke_key(&Record::parse(&self.session.parse_body(body)?)?),
            (Route::Set(set), Verb::Get) => self.get_set(set),
            (Route::Record(set, id, part), Verb::Get) => self.get_part(self.record(set, id)?, part),
            (Route::Set(_) | Route::Record(..), _) if verb != Verb::Other => self.change(route, verb, body),
            _ => wrong_method(self.request),
        }
    }

    fn change(&self, route: &Route, verb: Verb, body: &[u8]) -> Result<Answer> {
        match self.request.header("transactionid") {
            Some(id) if self.request.is_trial => self.session.refuse_repeat(id)?,
            Some(id) => self.session.name_this_change(id)?,
            None => {}
        }
        if let Route::Record(set, id, _) = route
            && let Some(upload) = Upload::of(self.request, route, verb)
        {
            return self.upload(self.record(set, id)?, &upload);
        }

        let json = self.session.parse_body(body)?;
        match route {
            Route::Set(set) if verb == Verb::Bulk => self.bulk(set, &json),
            _ => self.change_one(route, verb, &json),
        }
    }
}
