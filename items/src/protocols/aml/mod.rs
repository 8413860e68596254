//! `InnovatorServer.aspx`: AML over SOAP, on the same items and access rules as OData.
//!
//! Each Item of a request becomes a statement of a `script`: a `query` for a get, a `draft` for a change, and a
//! `method` for any other action. `render` writes the items of the reply.

mod conditions;
mod draft;
mod elements;
mod method;
mod query;
mod render;
mod script;
mod select;
mod view;
mod window;

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_base::credentials::header_text;
use chunkvault_wire::commit::MeasuredAml;
use chunkvault_wire::language::ENGLISH;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::{soap, xml};
use http::Request;

use self::method::MethodItem;
use self::script::{Call, Script};
use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model::{Authority, Session};

/// The fault code by which clients know an empty result.
const NOTHING_MATCHED: &str = "0";

/// Writes an error as a SOAP fault. It goes under status 200, as clients expect, unless the status itself tells them
/// what to do.
pub fn fault(error: &ItemError) -> Reply {
    let (http_status, _) = error.status_and_code();
    let (status, code) = match http_status {
        401 | 429 => (http_status, "SOAP-ENV:Server.Authentication"),
        404 if matches!(error, ItemError::NotFound(_)) => (200, NOTHING_MATCHED),
        502 => (http_status, "SOAP-ENV:Server"),
        503 if matches!(error, ItemError::Unavailable(_)) => (http_status, "SOAP-ENV:Server.item_database_unavailable"),
        507 if matches!(error, ItemError::QuotaExceeded(_)) => (http_status, "SOAP-ENV:Server.quota_exceeded"),
        500.. => (200, "SOAP-ENV:Server"),
        _ => (200, "SOAP-ENV:Client"),
    };
    Reply::new(status, soap::CONTENT_TYPE, soap::fault(code, &error.to_string())).explaining(error)
}

fn success(envelope: String) -> Reply {
    Reply::new(200, soap::CONTENT_TYPE, envelope)
}

impl Items {
    /// Answers a SOAP request.
    pub(super) async fn soap(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        let header = header_text(request.headers(), "soapaction").unwrap_or_default();
        let action = soap::action(&header);
        match action.to_ascii_lowercase().as_str() {
            "validateuser" => Ok(success(soap::result(&self.describe_user(who)))),
            // Tokens end by themselves, and there is no session to close.
            "logoff" => Ok(success(soap::result(""))),
            "applyitem" | "applyaml" | "applymethod" => self.apply_aml(who, Call::Apply, request).await,
            "promoteitem" => self.apply_aml(who, Call::Promote, request).await,
            "getnextsequence" => self.apply_aml(who, Call::NextNumber, request).await,
            "" => bad_request("the SOAPAction header is missing"),
            _ => not_implemented(&format!("the SOAPAction {}", excerpt(action))),
        }
    }

    /// Runs a commit from the vault in this process. Its reply is that of a SOAP request with the same AML.
    pub(crate) async fn commit_aml(&self, who: &Authority, commit: &MeasuredAml) -> Result<Reply> {
        let who = &Authority { body_bytes: commit.completed_length(), ..who.clone() };
        let commit = commit.clone();
        let max_nesting = self.context.max_nesting;
        let memory = who.memory.clone();
        let script =
            cpu::run_by_size(who.body_bytes, move || Script::from_commit(&commit, max_nesting, &memory)).await??;
        self.run_script(who, script).await
    }

    async fn apply_aml(&self, who: &Authority, call: Call, request: &Request<Bytes>) -> Result<Reply> {
        let body = request.body().clone();
        let max_nesting = self.context.max_nesting;
        let memory = who.memory.clone();
        let script = cpu::run_by_size(body.len(), move || Script::parse(&body, call, max_nesting, &memory)).await??;
        self.run_script(who, script).await
    }

    async fn run_script(&self, who: &Authority, script: Script) -> Result<Reply> {
        if let Some(item) = script.only_method() {
            return self.call_aml_method(who, item).await;
        }
        let only_reads = script.only_reads();
        let run = move |session: &Session<'_>| script.run(session);
        let envelope = if only_reads { self.read(who, run).await? } else { self.write(who, run).await? };
        Ok(success(envelope))
    }

    async fn call_aml_method(&self, who: &Authority, item: Arc<MethodItem>) -> Result<Reply> {
        let call = self.read(who, move |session| item.prepare(session)).await?;
        let result = self.methods.call(who, &call).await?;
        let write = move || match &result.json {
            Some(json) => method::as_result(json, &call.kind).map_err(|why| call.unusable_answer(&why.to_string())),
            None => Ok(String::new()),
        };
        Ok(success(soap::result(&cpu::off_thread(write).await??)))
    }

    fn describe_user(&self, who: &Authority) -> String {
        let id = &who.actor.id;
        let login = xml::escape(&who.actor.login);
        let database = xml::escape(&self.context.database);
        let language = &who.language;
        let suffix = if language == ENGLISH { String::new() } else { format!("_{language}") };
        let user_type = if who.actor.is_admin { "admin" } else { "user" };
        format!(
            "<id>{id}</id><login_name>{login}</login_name><database>{database}</database><user_type>{user_type}</user_type>\
             <i18nsessioncontext><default_language_code>en</default_language_code>\
             <default_language_suffix></default_language_suffix><language_code>{language}</language_code>\
             <language_suffix>{suffix}</language_suffix><locale>en-US</locale><time_zone>UTC</time_zone></i18nsessioncontext>"
        )
    }
}
