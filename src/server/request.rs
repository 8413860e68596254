//! A request as handlers see it, and the values that they read from it.

use chunkvault_base::credentials::{header_list, header_text};
use chunkvault_base::memory::Budget;
use chunkvault_base::{Credentials, FileId, TransactionId, VaultId};
use chunkvault_wire::text::{excerpt, query_value};
use http::request::Parts;

use super::App;
use super::body::{Buffer, RequestBody};
use super::origin::Origin;
use crate::upstream::Caller;
use crate::vault::{Access, Code, Result};

/// One request, with what the router has prepared for its handler.
pub struct Call {
    pub head: Parts,
    pub body: RequestBody,
    pub origin: Origin,
    /// Whatever grows with this request's input is charged here.
    pub memory: Budget,
    /// The credentials of a request that has them in its form, and not in its headers.
    pub form_credentials: Option<Credentials>,
}

/// Parses an id that a request must have. `what` says in an error where it was looked for.
pub fn parse_id<Id: std::str::FromStr<Err = chunkvault_base::BadId>>(what: &str, text: Option<String>) -> Result<Id> {
    let Some(text) = text else { return Code::BadRequest.fail(format!("{what} is missing")) };
    text.trim().parse().map_err(|why| Code::BadRequest.because(format!("{what} {} {why}", excerpt(&text))))
}

/// Parses a transaction's id, wherever in the request it was found.
pub fn transaction_id(text: Option<String>) -> Result<TransactionId> {
    parse_id("the transactionid header", text)
}

/// Puts the id on the request's log lines.
pub fn logged(id: TransactionId) -> TransactionId {
    tracing::Span::current().record("transaction", tracing::field::display(id));
    id
}

impl Call {
    /// Returns the text of a header.
    pub fn header(&self, name: &str) -> Option<String> {
        header_text(&self.head.headers, name)
    }

    /// Returns all values of a header that may be repeated, with commas between.
    pub fn header_list(&self, name: &str) -> Option<String> {
        header_list(&self.head.headers, name)
    }

    /// Returns a value from the URL's query. An empty one counts as absent.
    pub fn query(&self, name: &str) -> Option<String> {
        query_value(self.head.uri.query()?, name).filter(|value| !value.is_empty())
    }

    /// Returns the file that the query names.
    pub fn file_id(&self) -> Result<FileId> {
        parse_id("the fileId in the query", self.query("fileId"))
    }

    /// Returns the transaction that a header names, or else the query.
    pub fn transaction_id(&self) -> Result<TransactionId> {
        transaction_id(self.header("transactionid").or_else(|| self.query("transactionid")))
    }

    /// Returns the credentials in the headers, which nobody has checked yet.
    pub fn credentials(&self) -> Option<Credentials> {
        Credentials::from_headers(&self.head.headers)
    }

    /// A download token if there is one, and otherwise credentials.
    pub fn access(&self) -> Result<Access> {
        let access = self.query("token").map(Access::Token).or_else(|| self.credentials().map(Access::Credentials));
        access.ok_or_else(|| Code::Unauthorized.because("send credentials, or a download token as token="))
    }
}

fn required(credentials: Option<Credentials>) -> Result<Credentials> {
    credentials.ok_or_else(|| {
        Code::Unauthorized.because("sign in first: send Authorization: Bearer, or AUTHUSER, AUTHPASSWORD and DATABASE")
    })
}

impl App {
    /// The caller, whose memory the request counts as from here on.
    pub(super) async fn caller(&self, credentials: Option<Credentials>, memory: &Budget) -> Result<Caller> {
        let caller = self.node.upstream.caller(required(credentials)?).await?;
        memory.assign(&caller.user);
        Ok(Caller { memory: Some(memory.clone()), ..caller })
    }

    /// For the routes where the vault acts on the caller's role, with no later word from the item server.
    pub(super) async fn caller_now(&self, credentials: Option<Credentials>) -> Result<Caller> {
        Ok(self.node.upstream.caller_now(required(credentials)?).await?)
    }

    /// Clients often leave VAULTID out, so only another vault's id is refused.
    pub(super) fn check_vault_id(&self, named: Option<String>) -> Result<()> {
        let own = self.settings.vault_id;
        match named.filter(|named| named.trim().parse::<VaultId>().is_ok_and(|named| named != own)) {
            Some(named) => Code::WrongVault.fail(format!("VAULTID names {named}, but this is vault {own}")),
            None => Ok(()),
        }
    }

    pub(super) fn buffer(&self, call: &Call) -> Buffer {
        Buffer::new(self.settings.limits.max_commit_size, &call.memory)
    }
}
