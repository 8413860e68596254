//! The SOAP route: the same calls as on the OData route, in other words.

use std::sync::Arc;

use chunkvault_base::memory::Budget;
use chunkvault_wire::commit::CommitBody;
use chunkvault_wire::commit_aml::AmlCommit;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::{soap, weight, xml};
use serde_json::Value;

use super::form::Form;
use super::reply::Response;
use super::request::{Call, logged, transaction_id};
use super::{App, forward, reply, upload};
use crate::vault::{Code, Outcome, Result};

fn result(content: &str) -> Response {
    reply::typed(200, soap::CONTENT_TYPE, soap::result(content))
}

fn action_of(header: Option<String>) -> String {
    soap::action(&header.unwrap_or_default()).to_ascii_lowercase()
}

pub async fn handle(app: &App, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    app.check_vault_id(call.header("vaultid"))?;
    let caller = match call.credentials() {
        None => None,
        credentials => Some(app.caller(credentials, &call.memory).await?),
    };
    let action = action_of(call.header("soapaction"));
    if action != "begintransaction"
        && let Ok(id) = call.transaction_id().map(logged)
        && let Some(owner) = vault.nodes.owner_url(id).await?
    {
        return forward::to_owner(app, &owner, call).await;
    }
    if let ("uploadfile", Some(caller)) = (action.as_str(), &caller) {
        // These clients declare an MD5 at commit, so it is computed on the way.
        return upload::receive(app, caller, call, true).await.map(|()| result(""));
    }
    let mut form = Form::new(app, call, caller);
    let read = form.read(app, call).await;
    call.form_credentials = form.credentials();
    read?;
    let caller = form.identify(app).await?;
    app.check_vault_id(form.value("vaultid"))?;
    let named = form.value("transactionid");
    let answer = |outcome| answer(&call.memory, outcome);
    match action_of(form.value("soapaction")).as_str() {
        "begintransaction" => Ok(result(&vault.transactions.begin(&caller).await?.to_string())),
        "rollbacktransaction" => vault.commits.rollback(&caller, transaction_id(named)?).await.map(|()| result("")),
        "applyitem" | "applyaml" if named.is_none() => {
            let aml = parse(app, &mut form).await?;
            vault.one_step.commit_alone(&caller, std::mem::take(&mut form.files), aml).await.map(answer)
        }
        "applyitem" | "applyaml" | "committransaction" => {
            let (id, aml) = (transaction_id(named)?, parse(app, &mut form).await?);
            vault.one_step.commit_into(&caller, id, std::mem::take(&mut form.files), aml).await.map(answer)
        }
        "" => Code::BadRequest.fail("the SOAPAction header is missing"),
        "uploadfile" => Code::BadRequest.fail("UploadFile takes its SOAPAction and credentials as headers"),
        other => Code::BadRequest.fail(format!("the vault has no SOAPAction {}", excerpt(other))),
    }
}

async fn parse(app: &App, form: &mut Form) -> Result<Arc<dyn CommitBody>> {
    let aml = form.aml.take().ok_or_else(|| Code::BadRequest.because("the form has no XMLData field"))?;
    let (vault_id, max_nesting) = (app.settings.vault_id, app.max_nesting());
    super::commit::parse(&form.memory, aml, weight::of_xml, move |aml| AmlCommit::parse(aml, vault_id, max_nesting))
        .await
}

fn answer(memory: &Budget, outcome: Outcome) -> Response {
    match outcome {
        Outcome::Accepted(reply) => reply::passed_on(memory, reply),
        Outcome::Refused(reply) if memchr::memmem::find(&reply.body, b"faultcode").is_some() => {
            reply::passed_on(memory, reply)
        }
        Outcome::Refused(reply) => {
            let message = format!("the item server refused the commit with {}", reply.status);
            reply::typed(
                reply.status.max(400),
                soap::CONTENT_TYPE,
                soap::fault("SOAP-ENV:Client.item_server_refused", &message),
            )
        }
        Outcome::Settled(files) => result(&files.iter().map(file_item).collect::<String>()),
    }
}

fn file_item(file: &Value) -> String {
    let text = |name: &str| match &file[name] {
        Value::String(text) => Some(xml::escape(text)),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    };
    let properties = ["id", "filename", "file_size", "checksum"]
        .into_iter()
        .filter_map(|name| Some(format!("<{name}>{}</{name}>", text(name)?)));
    format!(r#"<Item type="File" id="{}">{}</Item>"#, text("id").unwrap_or_default(), properties.collect::<String>())
}
