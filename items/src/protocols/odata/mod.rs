//! The OData interface: a request becomes an [`Operation`], which reads or changes one resource.

mod batch;
mod body;
mod entity;
mod preconditions;
mod read;
mod render;
mod resource;
mod write;

use bytes::Bytes;
use chunkvault_base::credentials::header_list;
use chunkvault_wire::batch::{Message, header};
use chunkvault_wire::json::{Checked, Json};
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::odata::path::Segment;
use chunkvault_wire::odata::{path, preference};
use chunkvault_wire::text::strip_prefix_any_case;
use chunkvault_wire::weight;
use http::Request;

use super::reply::Reply;
use crate::Items;
use crate::error::{Result, not_implemented};
use crate::model::{Authority, Session};

/// The headers that an operation reads.
const HEADERS: [&str; 3] = ["prefer", "if-match", "if-none-match"];
/// A JSON body becomes a tree, and then a draft.
const COPIES_OF_A_BODY: usize = 2;

pub struct Operation {
    method: String,
    /// Relative to the service root, with its query.
    url: String,
    path: Vec<Segment>,
    options: Options,
    prefer: String,
    if_match: Option<String>,
    if_none_match: Option<String>,
    body: Bytes,
    json: Option<Json>,
}

/// A request whose URL and body are not parsed yet. That waits for its turn, so that a change set of thousands
/// has only one tree in memory at a time.
struct Unparsed {
    method: String,
    /// Relative to the service root, with its query.
    url: String,
    /// Its first line is not used.
    message: Message,
}

impl Unparsed {
    fn is_read(&self) -> bool {
        self.method == "GET" || self.method == "HEAD"
    }

    fn parse(&self, session: &Session<'_>) -> Result<Operation> {
        let Self { method, url, message } = self;
        let header = |name| header(&message.headers, name).map(str::to_string);
        let max_nesting = session.context.max_nesting;
        session.reserve(weight::of_names(url))?;
        let (resource, query) = path::split_query(url);
        let (path, prefer) = (path::parse(resource)?, header("prefer").unwrap_or_default());
        for segment in &path {
            if ["$all", "$crossjoin", "$metadata", "$entity"].iter().any(|name| segment.is(name)) {
                return not_implemented(&segment.name);
            }
            if strip_prefix_any_case(&segment.name, "method.").is_some() {
                return not_implemented("calling a server method");
            }
        }
        if let Some(wish) =
            ["respond-async", "odata.track-changes"].into_iter().find(|wish| preference(&prefer, wish).is_some())
        {
            return not_implemented(&format!("Prefer: {wish}"));
        }
        let options = Options::parse(query, max_nesting)?;
        let is_raw = path.last().is_some_and(|last| last.is("$value"));
        let mut json = None;
        if !self.is_read() && !is_raw && !message.body.trim_ascii().is_empty() {
            let checked = Checked::new(&message.body, max_nesting)?;
            session.reserve(COPIES_OF_A_BODY * checked.weight())?;
            json = Some(checked.build()?);
        } else {
            session.reserve(COPIES_OF_A_BODY * message.body.len())?;
        }
        Ok(Operation {
            method: method.clone(),
            url: url.clone(),
            path,
            options,
            prefer,
            if_match: header("if-match"),
            if_none_match: header("if-none-match"),
            body: message.body.clone(),
            json,
        })
    }
}

impl Items {
    pub(super) async fn odata(&self, who: &Authority, resource: &str, request: &Request<Bytes>) -> Result<Reply> {
        let resource = resource.trim_start_matches('/');
        if matches!(&path::parse(resource)?[..], [only] if only.is("$batch")) {
            return self.batch(who, request).await;
        }
        let url = request.uri().query().map_or_else(|| resource.into(), |query| format!("{resource}?{query}"));
        let given = |name: &str| Some((name.to_string(), header_list(request.headers(), name)?));
        let headers = HEADERS.into_iter().filter_map(given).collect();
        let message = Message { headers, body: request.body().clone(), ..Message::default() };
        self.perform(who, Unparsed { method: request.method().to_string(), url, message }).await
    }

    async fn perform(&self, who: &Authority, request: Unparsed) -> Result<Reply> {
        let who = &Authority { body_bytes: request.url.len() + request.message.body.len(), ..who.clone() };
        if !request.is_read() {
            let change = move |session: &Session<'_>| session.change(&request.parse(session)?, &Default::default());
            return Ok(self.write(who, change).await?.reply);
        }
        match self.read(who, move |session| session.reply_to_get(&request.parse(session)?)).await? {
            read::Got::Reply(reply) => Ok(reply),
            read::Got::Download(file) => self.redirect(who, *file).await,
        }
    }
}
