//! The OData interface: a request becomes an [`Operation`], which reads or changes one resource.

mod batch;
mod body;
mod preconditions;
mod read;
mod render;
mod resource;
mod write;

use bytes::Bytes;
use http::Request;

use super::Items;
use super::access::Authority;
use super::answer::Answer;
use super::database::Lane;
use super::error::{ItemError, Result, not_implemented};
use crate::upstream::credentials::header_list;
use crate::wire::json::Json;
use crate::wire::odata::options::Options;
use crate::wire::odata::path::{self, Segment};
use crate::wire::odata::preference;
use crate::wire::text::strip_prefix_any_case;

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

impl Operation {
    fn parse(
        method: &str,
        url: &str,
        header: impl Fn(&str) -> Option<String>,
        body: Bytes,
        max_nesting: usize,
    ) -> Result<Self> {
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
        let method = if method == "HEAD" { "GET" } else { method };
        let has_json =
            method != "GET" && !body.trim_ascii().is_empty() && !path.last().is_some_and(|last| last.is("$value"));
        Ok(Self {
            method: method.into(),
            url: url.into(),
            path,
            options: Options::parse(query, max_nesting)?,
            prefer,
            if_match: header("if-match"),
            if_none_match: header("if-none-match"),
            json: has_json.then(|| Json::parse(&body, max_nesting)).transpose()?,
            body,
        })
    }

    fn lane(&self) -> Lane {
        let is_narrow = |(name, nested): &(String, Options)| {
            name == "Located" && nested.filter.is_none() && nested.expand.len() <= 1
        };
        let by_key = self.path.first().is_some_and(|first| first.key.is_some()) && self.options.filter.is_none();
        if by_key && self.options.order.is_empty() && self.options.expand.iter().all(is_narrow) {
            Lane::ByKey
        } else {
            Lane::Query
        }
    }
}

/// Parsing a large body would hold up every other connection on this thread.
async fn parse_aside<T: Send + 'static>(bytes: usize, parse: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    crate::cpu::sized(bytes, parse).await.map_err(ItemError::from)?
}

impl Items {
    pub(super) async fn odata(&self, who: &Authority, resource: &str, request: &Request<Bytes>) -> Result<Answer> {
        let resource = resource.trim_start_matches('/');
        if matches!(&path::parse(resource)?[..], [only] if only.is("$batch")) {
            return self.batch(who, request).await;
        }
        let url = request.uri().query().map_or_else(|| resource.into(), |query| format!("{resource}?{query}"));
        let (method, headers, body) = (request.method().clone(), request.headers().clone(), request.body().clone());
        let max_nesting = self.context.max_nesting;
        let bytes = body.len();
        let parse =
            move || Operation::parse(method.as_str(), &url, |name| header_list(&headers, name), body, max_nesting);
        self.perform(who, parse_aside(bytes, parse).await?).await
    }

    async fn perform(&self, who: &Authority, operation: Operation) -> Result<Answer> {
        if operation.method != "GET" {
            return self.write(who, move |session| Ok(session.change(&operation, &Default::default())?.answer)).await;
        }
        match self.read(who, operation.lane(), move |session| session.answer_get(&operation)).await? {
            read::Got::Answer(answer) => Ok(answer),
            read::Got::Download(file) => self.redirect(who, *file).await,
        }
    }
}
