//! The OData route.

use bytes::Bytes;
use chunkvault_wire::batch::{Message, Part};
use chunkvault_wire::commit_batch::BatchCommit;
use chunkvault_wire::odata::{error_body, prefers_minimal, read_error};
use chunkvault_wire::{batch, weight};
use serde_json::{Value, json};

use super::reply::{Response, WithHeader};
use super::request::{Call, logged};
use super::router::Route;
use super::{App, forward, reply, upload};
use crate::upstream::{Caller, Reply};
use crate::vault::{Outcome, Result};

pub async fn handle(app: &App, route: Route, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    app.check_vault_id(call.header("vaultid"))?;
    let caller =
        Caller { proxied_url: call.origin.proxied_url(app), ..app.caller(call.credentials(), &call.memory).await? };
    if route == Route::Begin {
        return Ok(reply::json(200, &json!({ "transactionId": logged(vault.transactions.begin(&caller).await?) })));
    }
    let id = logged(call.transaction_id()?);
    if let Some(owner) = vault.nodes.owner_url(id).await? {
        return Box::pin(forward::to_owner(app, &owner, call)).await;
    }
    match route {
        Route::Upload => upload::receive(app, &caller, call, false).await.map(|()| reply::empty(200)),
        Route::Commit => Box::pin(commit(app, &caller, call)).await,
        Route::Rollback => Box::pin(vault.commits.rollback(&caller, id)).await.map(|()| reply::empty(200)),
        _ => Box::pin(progress(app, &caller, call)).await,
    }
}

async fn progress(app: &App, caller: &Caller, call: &mut Call) -> Result<Response> {
    let (vault, id) = (app.vault()?, call.transaction_id()?);
    // A report takes less memory than what it reports on.
    let charge = call.memory.charge(vault.transactions.memory_of(caller, id))?;
    let progress = vault.transactions.progress(caller, id).await?;
    let memory = call.memory.clone();
    let response =
        chunkvault_base::cpu::sized(charge.bytes(), move || reply::charged_json(&memory, &progress)).await??;
    Ok(response.with("cache-control", "no-store"))
}

async fn commit(app: &App, caller: &Caller, call: &mut Call) -> Result<Response> {
    let mut buffer = app.buffer(call);
    let body = call.body.read_into(&mut buffer).await?;
    let content_type = call.header("content-type").unwrap_or_default();
    let minimal = call.header("prefer").is_some_and(|prefer| prefers_minimal(&prefer));
    let (vault_id, max_nesting) = (app.settings.vault_id, app.max_nesting());
    let weigh = |body: &[u8]| weight::of_batch(body) + weight::of_json_within(body);
    let parse = move |body: &Bytes| BatchCommit::parse(&content_type, body, vault_id, minimal, max_nesting);
    let batch = super::commit::parse(&call.memory, body, weigh, parse).await?;
    let response = match app.vault()?.commits.commit(caller, call.transaction_id()?, batch).await? {
        Outcome::Accepted(reply) => reply::passed_on(&call.memory, reply),
        Outcome::Refused(reply) => refusal(&reply),
        Outcome::Settled(files) => settled(app, call, &files, minimal),
    };
    Ok(response.with("odata-version", "4.0"))
}

/// The item server's own error, in both of the places where clients look for one.
fn refusal(Reply { status, body, .. }: &Reply) -> Response {
    let (code, message) = read_error(body).unwrap_or_else(|| {
        let text = String::from_utf8_lossy(body).trim().chars().take(500).collect::<String>();
        ("item_server_refused".into(), format!("the item server refused the commit with {status}: {text}"))
    });
    let mut error = error_body(*status, &code, &message, "items");
    let own: Value = serde_json::from_slice(body).unwrap_or_default();
    let own = own.get("error").filter(|error| error.is_object()).unwrap_or(&own);
    for field in ["code", "message", "target", "details"] {
        if let Some(value) =
            own.get(field).filter(|value| if field == "details" { value.is_object() } else { value.is_string() })
        {
            error[field] = value.clone();
            error["error"][field] = value.clone();
        }
    }
    let response = reply::json(*status, &error);
    if *status == 503 { response.with("retry-after", "2") } else { response }
}

fn settled(app: &App, call: &Call, files: &[Value], minimal: bool) -> Response {
    let own_url = call.origin.proxied_url(app).map_or_else(|| app.public_url.clone(), |proxied| proxied.url);
    let base = app.settings.item_server.clone().unwrap_or_else(|| format!("{own_url}/Server"));
    let location = |file: &Value| {
        format!("{base}/odata/File('{}')", chunkvault_wire::text::url_escape(file["id"].as_str().unwrap_or_default()))
    };
    if minimal {
        return files
            .iter()
            .take(1)
            .fold(reply::empty(204), |response, file| response.with("location", location(file)));
    }
    let part = |file: &Value| {
        let headers = vec![("Content-Type".into(), "application/json".into()), ("Location".into(), location(file))];
        Part::Message(Message {
            content_id: None,
            first_line: "HTTP/1.1 201 Created".into(),
            headers,
            body: file.to_string().into(),
        })
    };
    let (content_type, body) = batch::write(&files.iter().map(part).collect::<Vec<_>>());
    reply::typed(200, &content_type, call.memory.cover(body.into()))
}
