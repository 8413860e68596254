//! Serves the SOAP form of an upload, which makes the same calls to the vault as the OData form.
//!
//! All of it has one URL, and `SOAPAction` says what is wanted. That, the credentials and the transaction's id may each
//! be a header or a field of the form in the body.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::memory::Budget;
use chunkvault_wire::commit::CommitBody;
use chunkvault_wire::commit_aml::AmlCommit;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::{soap, weight, xml};
use serde_json::Value;

use super::commit::parse_within_budget;
use super::form::Form;
use super::upload::{self, Md5};
use crate::server::app::App;
use crate::server::forward;
use crate::server::reply::{self, Response};
use crate::server::request::{Call, add_to_log_lines, parse_transaction_id};
use crate::upstream::{Caller, Reply};
use crate::vault::{Code, Outcome, Result};

/// Answers a SOAP call. Whatever the headers alone decide is done before the body is read as a form.
pub async fn handle(app: &App, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    app.check_vault_id(call.header("vaultid"))?;
    let header_caller = match call.credentials() {
        Some(credentials) => Some(app.caller(Some(credentials), &call.memory).await?),
        None => None,
    };
    let header_action = action_name(call.header("soapaction"));

    if header_action != "begintransaction"
        && let Ok(id) = call.transaction_id()
    {
        add_to_log_lines(id);
        if let Some(owner_url) = vault.nodes.owner_url(id).await? {
            return forward::to_owner(app, &owner_url, call).await;
        }
    }

    if header_action == "uploadfile"
        && let Some(caller) = &header_caller
    {
        upload::receive(app, caller, call, Md5::Expected).await?;
        return Ok(success(""));
    }

    let mut form = Form::new(app, call, header_caller);
    let outcome = form.read(app, call).await;
    // The audit log needs them most when reading has failed because they were wrong.
    call.form_credentials = form.credentials();
    outcome?;
    handle_form(app, &mut form).await
}

/// Does what a form asks for, once all of it has been read.
async fn handle_form(app: &App, form: &mut Form) -> Result<Response> {
    let vault = app.vault()?;
    let caller = form.identify(app).await?;
    app.check_vault_id(form.value("vaultid"))?;
    let transaction = form.value("transactionid");

    match action_name(form.value("soapaction")).as_str() {
        "begintransaction" => {
            let id = vault.transactions.begin(&caller).await?;
            Ok(success(&id.to_string()))
        }
        "rollbacktransaction" => {
            let id = parse_transaction_id(transaction)?;
            vault.commits.rollback(&caller, id).await?;
            Ok(success(""))
        }
        "applyitem" | "applyaml" if transaction.is_none() => commit_in_one_step(app, &caller, form).await,
        "applyitem" | "applyaml" | "committransaction" => {
            let id = parse_transaction_id(transaction)?;
            let aml = parse_aml(app, form).await?;
            let files = std::mem::take(&mut form.files);
            let outcome = vault.one_step.commit_into(&caller, id, files, aml).await?;
            Ok(commit_reply(&form.memory, outcome))
        }
        "" => Code::BadRequest.fail("the SOAPAction header is missing"),
        "uploadfile" => Code::BadRequest.fail("UploadFile takes its SOAPAction and credentials as headers"),
        other => Code::BadRequest.fail(format!("the vault has no SOAPAction {}", excerpt(other))),
    }
}

/// Commits a form that brings all its files with it, and names no transaction.
async fn commit_in_one_step(app: &App, caller: &Caller, form: &mut Form) -> Result<Response> {
    let aml = parse_aml(app, form).await?;
    let files = std::mem::take(&mut form.files);
    let outcome = app.vault()?.one_step.commit_alone(caller, files, aml).await?;
    Ok(commit_reply(&form.memory, outcome))
}

/// Returns the name in a `SOAPAction`, in lower case. It is empty if there is none.
fn action_name(soap_action: Option<String>) -> String {
    soap::action(&soap_action.unwrap_or_default()).to_ascii_lowercase()
}

async fn parse_aml(app: &App, form: &mut Form) -> Result<Arc<dyn CommitBody>> {
    let Some(aml) = form.aml.take() else {
        return Code::BadRequest.fail("the form has no XMLData field");
    };
    let vault_id = app.settings.vault_id;
    let max_nesting = app.max_nesting();
    let parse = move |aml: &Bytes| AmlCommit::parse(aml, vault_id, max_nesting);
    parse_within_budget(&form.memory, aml, weight::of_xml, parse).await
}

/// Makes a reply whose `Result` element holds `content`, which is XML.
fn success(content: &str) -> Response {
    reply::typed(200, soap::CONTENT_TYPE, soap::result(content))
}

/// Writes the outcome of a commit as SOAP.
fn commit_reply(memory: &Budget, outcome: Outcome) -> Response {
    match outcome {
        Outcome::Accepted(reply) => reply::passed_on(memory, reply),
        Outcome::Refused(reply) if is_fault(&reply) => reply::passed_on(memory, reply),
        Outcome::Refused(reply) => {
            let message = format!("the item server refused the commit with {}", reply.status);
            let fault = soap::fault("SOAP-ENV:Client.item_server_refused", &message);
            reply::typed(reply.status.max(400), soap::CONTENT_TYPE, fault)
        }
        Outcome::Settled(files) => {
            let items: String = files.iter().map(file_as_aml).collect();
            success(&items)
        }
    }
}

fn is_fault(reply: &Reply) -> bool {
    memchr::memmem::find(&reply.body, b"faultcode").is_some()
}

/// Writes a File's main properties as AML, for a commit that has landed and whose own reply was lost.
fn file_as_aml(file: &Value) -> String {
    let mut properties = String::new();
    for name in ["id", "filename", "file_size", "checksum"] {
        if let Some(text) = xml_text(&file[name]) {
            properties.push_str(&format!("<{name}>{text}</{name}>"));
        }
    }

    let id = xml_text(&file["id"]).unwrap_or_default();
    format!(r#"<Item type="File" id="{id}">{properties}</Item>"#)
}

fn xml_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(xml::escape(text)),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}
