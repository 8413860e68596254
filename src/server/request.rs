//! A request as handlers see it, and the values that they read from it.

use std::str::FromStr;

use chunkvault_base::credentials::{header_list, header_text};
use chunkvault_base::memory::Budget;
use chunkvault_base::{BadId, Credentials, FileId, TransactionId};
use chunkvault_wire::text::{excerpt, query_value};
use http::request::Parts;

use super::body::RequestBody;
use super::origin::Origin;
use crate::vault::{Access, Code, Result};

/// One request, with what the router has prepared for its handler.
pub struct Call {
    pub head: Parts,
    pub body: RequestBody,
    pub origin: Origin,
    /// Whatever grows with this request's input is charged here.
    pub memory: Budget,
    /// The credentials of a request that has them elsewhere than in the usual headers. The audit log needs them.
    pub form_credentials: Option<Credentials>,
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
        let query = self.head.uri.query()?;
        query_value(query, name).filter(|value| !value.is_empty())
    }

    /// Reads an option of the query with the parser of a flag, so that it can be written as on the command line.
    pub fn query_option<T>(&self, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
        let Some(text) = self.query(name) else { return Ok(None) };
        match parse(&text) {
            Ok(value) => Ok(Some(value)),
            Err(why) => Code::BadRequest.fail(format!("{name}={}: {why}", excerpt(&text))),
        }
    }

    /// Returns the file that the query names.
    pub fn file_id(&self) -> Result<FileId> {
        parse_id("the fileId in the query", self.query("fileId"))
    }

    /// Returns the transaction that a header names, or else the query.
    pub fn transaction_id(&self) -> Result<TransactionId> {
        let text = self.header("transactionid").or_else(|| self.query("transactionid"));
        parse_transaction_id(text)
    }

    /// Returns the credentials in the headers, which nobody has checked yet.
    pub fn credentials(&self) -> Option<Credentials> {
        Credentials::from_headers(&self.head.headers)
    }

    /// Returns the caller's claim to a file: a download token if there is one, and otherwise credentials.
    pub fn access(&self) -> Result<Access> {
        if let Some(token) = self.query("token") {
            return Ok(Access::Token(token));
        }
        match self.credentials() {
            Some(credentials) => Ok(Access::Credentials(credentials)),
            None => Code::Unauthorized.fail("send credentials, or a download token as token="),
        }
    }
}

/// Parses an id that a request must have. `what` says in an error where it was looked for.
pub fn parse_id<Id: FromStr<Err = BadId>>(what: &str, text: Option<String>) -> Result<Id> {
    let Some(text) = text else {
        return Code::BadRequest.fail(format!("{what} is missing"));
    };
    text.trim().parse().map_err(|why| Code::BadRequest.because(format!("{what} {} {why}", excerpt(&text))))
}

/// Parses an id that a request may leave out.
pub fn parse_optional_id<Id: FromStr<Err = BadId>>(what: &str, text: Option<String>) -> Result<Option<Id>> {
    if text.is_none() {
        return Ok(None);
    }
    parse_id(what, text).map(Some)
}

/// Parses a transaction's id, wherever in the request it was found.
pub fn parse_transaction_id(text: Option<String>) -> Result<TransactionId> {
    parse_id("the transactionid header", text)
}

/// Puts a transaction's id on all further log lines of the request.
pub fn add_to_log_lines(id: TransactionId) {
    tracing::Span::current().record("transaction", tracing::field::display(id));
}
