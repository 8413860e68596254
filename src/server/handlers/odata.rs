//! Serves the OData form of an upload: begin a transaction, send chunks, then commit or roll back.

use bytes::Bytes;
use chunkvault_base::{TransactionId, cpu};
use chunkvault_wire::batch::{self, Message, Part};
use chunkvault_wire::commit_batch::BatchCommit;
use chunkvault_wire::odata::{error_body, prefers_minimal, read_error};
use chunkvault_wire::text::url_escape;
use chunkvault_wire::weight;
use serde_json::{Value, json};

use super::commit::parse_within_budget;
use super::upload::{self, Md5};
use crate::server::app::App;
use crate::server::forward;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::{Call, add_to_log_lines};
use crate::upstream::{Caller, Reply};
use crate::vault::{Outcome, Result};

/// Of a refusal that is no OData error, this much is quoted to the client.
const MAX_QUOTED_CHARS: usize = 500;

/// What a client can do in a transaction that it has begun.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Upload,
    Commit,
    Rollback,
    /// Ask which bytes have arrived, in order to resume.
    Progress,
}

/// Begins a transaction, which this node then owns.
pub async fn begin(app: &App, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    let caller = identify(app, call).await?;

    let id = vault.transactions.begin(&caller).await?;
    add_to_log_lines(id);
    Ok(reply::json(200, &json!({ "transactionId": id })))
}

/// Does an action in the transaction that the call names, or passes the call on to the node that owns it.
pub async fn handle(app: &App, action: Action, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    let caller = identify(app, call).await?;
    let id = call.transaction_id()?;
    add_to_log_lines(id);

    // All but the upload is boxed, so that its future does not carry room for the rest.
    if let Some(owner_url) = vault.nodes.owner_url(id).await? {
        return Box::pin(forward::to_owner(app, &owner_url, call)).await;
    }
    match action {
        Action::Upload => {
            upload::receive(app, &caller, call, Md5::NotExpected).await?;
            Ok(reply::empty(200))
        }
        Action::Commit => Box::pin(commit(app, &caller, id, call)).await,
        Action::Rollback => {
            Box::pin(vault.commits.rollback(&caller, id)).await?;
            Ok(reply::empty(200))
        }
        Action::Progress => Box::pin(progress(app, &caller, id, call)).await,
    }
}

/// Checks that the call is meant for this vault, and finds out who is calling.
async fn identify(app: &App, call: &mut Call) -> Result<Caller> {
    app.check_vault_id(call.header("vaultid"))?;
    let mut caller = app.caller(call.credentials(), &call.memory).await?;
    caller.proxied_url = call.origin.proxied_url(app);
    Ok(caller)
}

async fn progress(app: &App, caller: &Caller, id: TransactionId, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    // A report takes less memory than the transaction that it reports on, so that much is enough.
    let charge = call.memory.charge(vault.transactions.memory_of(caller, id))?;
    let with_digests = matches!(call.query("digests").as_deref(), Some("1" | "true"));
    let progress = vault.transactions.progress(caller, id, with_digests).await?;

    let memory = call.memory.clone();
    let write_report = move || reply::charged_json(&memory, &progress);
    let response = cpu::run_by_size(charge.bytes(), write_report).await??;
    Ok(response.with("cache-control", "no-store"))
}

async fn commit(app: &App, caller: &Caller, id: TransactionId, call: &mut Call) -> Result<Response> {
    let mut buffer = app.buffer(&call.memory);
    let body = call.body.read_into(&mut buffer).await?;

    let content_type = call.header("content-type").unwrap_or_default();
    let wants_minimal = call.header("prefer").is_some_and(|prefer| prefers_minimal(&prefer));
    let vault_id = app.settings.vault_id;
    let max_nesting = app.max_nesting();
    let weigh = |body: &[u8]| weight::of_batch(body) + weight::of_json_within(body);
    let parse = move |body: &Bytes| BatchCommit::parse(&content_type, body, vault_id, wants_minimal, max_nesting);
    let batch = parse_within_budget(&call.memory, body, weigh, parse).await?;

    let response = match app.vault()?.commits.commit(caller, id, batch).await? {
        Outcome::Accepted(reply) => reply::passed_on(&call.memory, reply),
        Outcome::Refused(reply) => refusal(&reply),
        Outcome::Settled(files) if wants_minimal => minimal_reply(app, call, &files),
        Outcome::Settled(files) => batch_reply(app, call, &files),
    };
    Ok(response.with("odata-version", "4.0"))
}

/// Writes the item server's refusal of a commit as an OData error that keeps the item server's own words.
pub(super) fn refusal(reply: &Reply) -> Response {
    let status = reply.status;
    let mut error = match read_error(&reply.body) {
        Some((code, message)) => error_body(status, &code, &message, "items"),
        None => {
            let quoted: String = String::from_utf8_lossy(&reply.body).trim().chars().take(MAX_QUOTED_CHARS).collect();
            let message = format!("the item server refused the commit with {status}: {quoted}");
            error_body(status, "item_server_refused", &message, "items")
        }
    };
    copy_error_fields(&reply.body, &mut error);

    let response = reply::json(status, &error);
    if status == 503 { reply::with_advice(response) } else { response }
}

/// Copies the fields of the item server's error to both of the places where clients look for them: the top level, and
/// the object `error`.
fn copy_error_fields(item_server_body: &[u8], error: &mut Value) {
    let body: Value = serde_json::from_slice(item_server_body).unwrap_or_default();
    let original = if body["error"].is_object() { &body["error"] } else { &body };

    for field in ["code", "message", "target", "details"] {
        let value = &original[field];
        let is_well_formed = if field == "details" { value.is_object() } else { value.is_string() };
        if is_well_formed {
            error[field] = value.clone();
            error["error"][field] = value.clone();
        }
    }
}

/// Stands in for the item server's lost reply to a commit that has landed, when the client wants no body.
fn minimal_reply(app: &App, call: &Call, files: &[Value]) -> Response {
    let response = reply::empty(204);
    match files.first() {
        Some(file) => response.with("location", file_url(&item_server_url(app, call), file)),
        None => response,
    }
}

/// Stands in for the item server's lost reply to a commit that has landed, with a part for each File.
fn batch_reply(app: &App, call: &Call, files: &[Value]) -> Response {
    let item_server_url = item_server_url(app, call);
    let mut parts = Vec::new();
    for file in files {
        let headers = vec![
            ("Content-Type".into(), "application/json".into()),
            ("Location".into(), file_url(&item_server_url, file)),
        ];
        parts.push(Part::Message(Message {
            content_id: None,
            first_line: "HTTP/1.1 201 Created".into(),
            headers,
            body: file.to_string().into(),
        }));
    }

    let (content_type, body) = batch::write(&parts);
    reply::typed(200, &content_type, call.memory.cover(body.into()))
}

/// Returns the URL at which this client reaches the item server.
fn item_server_url(app: &App, call: &Call) -> String {
    if let Some(url) = &app.settings.item_server {
        return url.clone();
    }
    match call.origin.proxied_url(app) {
        Some(proxied) => format!("{}/Server", proxied.url),
        None => format!("{}/Server", app.public_url),
    }
}

fn file_url(item_server_url: &str, file: &Value) -> String {
    let id = file["id"].as_str().unwrap_or_default();
    format!("{item_server_url}/odata/File('{}')", url_escape(id))
}
