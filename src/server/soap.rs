//! The SOAP route: the same calls as on the OData route, in other words.

use std::sync::Arc;

use chunkvault_storage::TransactionId;
use serde_json::Value;

use super::form::Form;
use super::reply::{self, Response};
use super::request::{Call, logged, transaction_id};
use super::{App, forward, upload};
use crate::upstream::Caller;
use crate::vault::{Code, Outcome, Result};
use crate::wire::commit::CommitBody;
use crate::wire::commit_aml::AmlCommit;
use crate::wire::text::excerpt;
use crate::wire::{soap, xml};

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
        credentials => Some(app.caller(credentials).await?),
    };
    let action = action_of(call.header("soapaction"));
    if action != "begintransaction"
        && let Ok(id) = call.transaction_id().map(logged)
        && let Some(owner) = vault.owner_url(id).await?
    {
        return forward::to_owner(app, &owner, call).await;
    }
    if let ("uploadfile", Some(caller)) = (action.as_str(), &caller) {
        // These clients declare an MD5 at commit, so it is computed on the way.
        return upload::receive(app, caller, call, true).await.map(|()| result(""));
    }
    let mut form = Form::read(app, call, caller).await?;
    let caller = form.identify(app).await?;
    app.check_vault_id(form.value("vaultid"))?;
    let named = form.value("transactionid");
    match action_of(form.value("soapaction")).as_str() {
        "begintransaction" => Ok(result(&vault.begin(&caller).await?.to_string())),
        "rollbacktransaction" => vault.rollback(&caller, transaction_id(named)?).await.map(|()| result("")),
        "applyitem" | "applyaml" if named.is_none() => apply_at_once(app, &caller, form).await,
        "applyitem" | "applyaml" | "committransaction" => {
            let (id, aml) = (transaction_id(named)?, parse(app, &mut form).await?);
            commit(app, &caller, id, form, aml).await.map(answer)
        }
        "" => Code::BadRequest.fail("the SOAPAction header is missing"),
        "uploadfile" => Code::BadRequest.fail("UploadFile takes its SOAPAction and credentials as headers"),
        other => Code::BadRequest.fail(format!("the vault has no SOAPAction {}", excerpt(other))),
    }
}

async fn parse(app: &App, form: &mut Form) -> Result<Arc<AmlCommit>> {
    let aml = form.aml.take().ok_or_else(|| Code::BadRequest.because("the form has no XMLData field"))?;
    let (vault_id, max_nesting) = (app.settings.vault_id, app.max_nesting());
    Ok(Arc::new(crate::cpu::sized(aml.len(), move || AmlCommit::parse(&aml, vault_id, max_nesting)).await??))
}

async fn commit(app: &App, caller: &Caller, id: TransactionId, mut form: Form, aml: Arc<AmlCommit>) -> Result<Outcome> {
    for (file, spooled) in std::mem::take(&mut form.files) {
        match app.vault()?.adopt(caller, id, file, spooled).await {
            // A repeat, which the commit answers.
            Err(error) if error.code == Code::TransactionCommitted => break,
            other => other?,
        }
    }
    app.vault()?.commit(caller, id, aml).await
}

async fn apply_at_once(app: &App, caller: &Caller, mut form: Form) -> Result<Response> {
    let (vault, aml) = (app.vault()?, parse(app, &mut form).await?);
    // The client has no transaction id to repeat, so a repeat is known by its files.
    let digests: Vec<_> = form.files.iter().map(|(id, spooled)| (*id, spooled.xxh3)).collect();
    let as_repeat = async || {
        let Some(first) = aml.files().first() else { return Ok(None) };
        match vault.earlier_attempt(caller, first.id, &digests).await? {
            Some(earlier) => vault.commit(caller, earlier, aml.clone()).await.map(Some),
            None => Ok(None),
        }
    };
    if let Some(outcome) = as_repeat().await? {
        return Ok(answer(outcome));
    }
    let id = logged(vault.begin(caller).await?);
    let outcome = commit(app, caller, id, form, aml.clone()).await;
    let is_doubt =
        outcome.as_ref().is_err_and(|error| matches!(error.code, Code::CommitInDoubt | Code::CommitTimedOut));
    if !is_doubt && !matches!(outcome, Ok(Outcome::Accepted(_) | Outcome::Settled(_))) {
        // Nobody else knows its id. Expiry ends it if this fails.
        _ = vault.rollback(caller, id).await;
    }
    match outcome {
        // The first attempt may have been only just ahead of this one.
        Err(error) if error.code == Code::FileIdTaken => as_repeat().await?.ok_or(error).map(answer),
        other => other.map(answer),
    }
}

fn answer(outcome: Outcome) -> Response {
    match outcome {
        Outcome::Accepted(reply) => reply::passed_on(reply),
        Outcome::Refused(reply) if memchr::memmem::find(&reply.body, b"faultcode").is_some() => reply::passed_on(reply),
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
