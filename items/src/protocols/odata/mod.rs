//! The OData interface.
//!
//! A request is parsed into an `Operation`, and its path is resolved to a `Resource`. Then `read` answers a GET, and
//! `write` turns any other method into a draft for the model. `batch` does that for several requests in turn.

mod batch;
mod body;
mod entity;
mod metadata;
mod method;
mod operation;
mod preconditions;
mod read;
mod render;
mod replies;
mod resource;
mod write;

use bytes::Bytes;
use chunkvault_wire::odata::path;
use http::Request;

use self::operation::Unparsed;
use self::read::Got;
use self::replies::versioned;
use self::resource::References;
use super::reply::Reply;
use crate::Items;
use crate::error::Result;
use crate::model::{Authority, Session};

impl Items {
    /// Answers a request for `resource`, which is its path below the service root.
    pub(super) async fn odata(&self, who: &Authority, resource: &str, request: &Request<Bytes>) -> Reply {
        let reply = self.route_odata(who, resource.trim_start_matches('/'), request).await;
        versioned(reply.unwrap_or_else(Reply::from))
    }

    /// Answers a GET of a URL that comes from this process.
    pub(crate) async fn odata_get(&self, who: &Authority, url: &str) -> Result<Reply> {
        self.perform(who, Unparsed::get(url)).await
    }

    async fn route_odata(&self, who: &Authority, resource: &str, request: &Request<Bytes>) -> Result<Reply> {
        if matches!(&path::parse(resource)?[..], [only] if only.is("$batch")) {
            return self.batch(who, request).await;
        }
        self.perform(who, Unparsed::from_request(resource, request)).await
    }

    /// Runs one request in a transaction of its own.
    async fn perform(&self, who: &Authority, request: Unparsed) -> Result<Reply> {
        let who = &Authority { body_bytes: request.length(), ..who.clone() };
        if request.is_read() {
            return match self.read(who, move |session| session.reply_to_get(&request.parse(session)?)).await? {
                Got::Reply(reply) => Ok(reply),
                Got::Download(file) => self.redirect(who, *file).await,
            };
        }
        if request.calls_method() {
            return self.call_odata_method(who, request).await;
        }
        let change = move |session: &Session<'_>| session.change(&request.parse(session)?, &References::new());
        Ok(self.write(who, change).await?.reply)
    }
}
