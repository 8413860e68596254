//! The ARIS API, as a translation to the model.
//!
//! A group is a folder. Objects and models are items that are filed in one, and their attributes are properties. A
//! model's occurrences, the connections that leave an occurrence, and an object's assignments are relationship rows.

mod assignments;
mod attributes;
mod content;
mod find;
mod graph;
mod graphic;
mod groups;
mod objects_and_models;
mod rows;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use bytes::Bytes;
use chunkvault_wire::adapters::{Answer, Request};
use chunkvault_wire::aris::{self, Call, Guid, ItemBody, Kind, Language, Route, Shown, Walk};
use chunkvault_wire::text::{excerpt, fold_case};
use serde_json::{Value, json};

use self::content::Content;
use super::adapters::{FileMarker, wrong_method};
use crate::Items;
use crate::error::{ItemError, Result};
use crate::model::{Authority, Seq, Session};

/// One request, in one run of its work.
struct Aris<'a> {
    session: &'a Session<'a>,
    request: &'a Request,
    shown: &'a Shown,
    marker: FileMarker,
    /// The models that a graph query has come to, by their row numbers.
    read_models: RefCell<HashMap<Seq, Rc<Content>>>,
}

/// The items of a reply.
#[derive(Default)]
struct Found {
    items: Vec<Value>,
    next_page: Option<String>,
}

impl Found {
    fn one(item: impl Into<Value>) -> Self {
        Self { items: vec![item.into()], next_page: None }
    }
}

impl Items {
    /// Answers a request whose caller the vault has signed in.
    pub(super) async fn aris(&self, mut who: Authority, request: Request, body: Bytes) -> Result<Answer> {
        let Some(Route { database, call }) = Route::parse(&request.method, &request.path)? else {
            return Err(ItemError::NotFound(
                "there is no such path; databases, groups, objects and models exist".into(),
            ));
        };
        let own = &self.context.database;
        if let Some(named) = database.filter(|named| fold_case(named) != fold_case(own)) {
            return Err(ItemError::NotFound(format!(
                "there is no database {}; this server's is {own}",
                excerpt(&named)
            )));
        }
        let Some(call) = call else { return wrong_method(&request) };
        let shown = Shown::parse(&request)?;
        who.language.clone_from(&shown.language.code);

        let only_reads = matches!(request.method.as_str(), "GET" | "HEAD") || matches!(call, Call::Query(_));
        let work = move |session: &Session<'_>| {
            session.reserve_for_options(&request)?;
            let marker = FileMarker::new(session);
            Aris { session, request: &request, shown: &shown, marker, read_models: RefCell::default() }
                .answer(call, &body)
        };
        if only_reads { self.read(&who, work).await } else { self.write(&who, work).await }
    }
}

impl Aris<'_> {
    fn answer(&self, call: Call, body: &[u8]) -> Result<Answer> {
        let Found { items, next_page } = self.run(call, body)?;
        let mut answer = self.marker.mark(Answer::json(200, &aris::result(call.name(), items, next_page)));
        if matches!(call, Call::Graphic(_)) {
            let max_width = self.request.count("maxwidth")?.unwrap_or(u32::MAX);
            let max_height = self.request.count("maxheight")?.unwrap_or(u32::MAX);
            answer.picture_bounds = Some((max_width, max_height));
        }
        Ok(answer)
    }

    fn run(&self, call: Call, body: &[u8]) -> Result<Found> {
        let json = self.session.parse_body(body)?;
        let given = || ItemBody::parse(&json);
        let nothing = |()| Found::default();
        match call {
            Call::Databases => Ok(Found::one(self.database())),
            Call::Database => Ok(Found::one(self.database_in_detail())),
            Call::Find => self.find(),
            Call::Children(group) => self.children(group),
            Call::Query(kind) => self.walk(kind, &Walk::parse(&json)?),
            Call::Graphic(model) => self.graphic(model).map(Found::one),

            Call::Get(Kind::Group, guid) => self.render_group(&self.group(guid)?).map(Found::one),
            Call::Create(Kind::Group) => self.create_group(&given()?).map(Found::one),
            Call::Update(Kind::Group, guid) => self.rename_group(guid, &given()?).map(Found::one),
            Call::Delete(Kind::Group, guid) => self.delete_group(guid).map(nothing),
            Call::DeleteAttributes(Kind::Group, _) => groups::only_a_name(),

            Call::Get(kind, guid) => self.get(kind, guid).map(Found::one),
            Call::Create(kind) => self.create(kind, &given()?).map(Found::one),
            Call::Update(kind, guid) => self.update(kind, guid, &given()?).map(Found::one),
            Call::Delete(kind, guid) => self.delete(kind, guid).map(nothing),
            Call::DeleteAttributes(kind, guid) => self.delete_attributes(&self.item(kind, guid)?).map(nothing),
            Call::Assign { object, model } => self.assign(object, model).map(Found::one),
            Call::Unassign { object, model } => self.unassign(object, model).map(nothing),
            Call::DeleteOccurrences(model) => self.delete_occurrences(model).map(nothing),
            Call::DeleteConnections(model) => self.delete_connections(model).map(nothing),
        }
    }

    fn database(&self) -> Value {
        json!({
            "kind": "DATABASE",
            "name": self.session.context.database,
            "isversioned": false,
            "maingroup_guid": Guid::MAIN_GROUP.to_string(),
        })
    }

    /// There are no method filters and no change lists. Any language can be written, and the one listed is the default.
    fn database_in_detail(&self) -> Value {
        let mut database = self.database();
        database["methodfilters"] = json!([]);
        database["languages"] = json!([{ "kind": "LANGUAGE", "language": Language::english().tag, "isdefault": true }]);
        database["changelists"] = json!([]);
        database
    }
}
