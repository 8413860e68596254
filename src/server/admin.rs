//! The operator's routes, and the live feed behind `status --watch` and the web page.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::Credentials;
use chunkvault_base::credentials::sha256;
use chunkvault_storage::{blocking, durable};
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::reply::{Response, WithHeader};
use super::request::Call;
use super::{App, backup, reply, trash};
use crate::client::ACTIVITY_BOUNDARY;
use crate::upstream::Caller;
use crate::vault::{CheckOptions, Code, Requester, Result, Vault};

const FRAME_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Status,
    Activity,
    Check,
    Trash,
    Restore,
    Replicate,
    Backup(backup::Route),
}

/// None for the holder of the admin token, who is no user.
async fn require_admin(app: &App, credentials: Option<Credentials>) -> Result<Option<Caller>> {
    // Digests are compared, so the time taken says nothing about the token.
    if matches!(&credentials, Some(Credentials::Bearer(token)) if app.admin_token == Some(sha256(token.as_bytes()))) {
        return Ok(None);
    }
    let caller = app.caller_now(credentials).await?;
    match caller.is_admin {
        true => Ok(Some(caller)),
        false => Code::Forbidden
            .fail("this needs an admin of the built-in item server, or the server's CHUNKVAULT_ADMIN_TOKEN"),
    }
}

pub async fn handle(app: &Arc<App>, route: Route, call: &mut Call) -> Result<Response> {
    let admin = require_admin(app, call.credentials()).await?;
    let response = match route {
        // With the signing keys in the copy, the key's holder could make tokens for ever.
        Route::Backup(backup::Route::Items) if admin.as_ref().is_some_and(|admin| admin.uses_api_key) => {
            return Code::Forbidden
                .fail("an API key cannot copy the item database; use an admin's password or CHUNKVAULT_ADMIN_TOKEN");
        }
        Route::Status => reply::json(200, &app.vault()?.monitor.status().await?),
        Route::Activity => activity(app.clone(), app.vault()?.clone(), call.credentials()),
        Route::Check => {
            let mut buffer = app.buffer(call);
            let body = call.body.read_into(&mut buffer).await?;
            let options = if body.is_empty() { Ok(CheckOptions::default()) } else { serde_json::from_slice(&body) };
            let options =
                options.map_err(|error| Code::BadRequest.because(format!("the options are unreadable: {error}")))?;
            reply::json(200, &app.vault()?.checker.check(&options).await?)
        }
        Route::Trash => trash::list(app.vault()?, &Requester::Operator, call).await?,
        Route::Restore => trash::restore(app.vault()?, &Requester::Operator, admin.as_ref(), call).await?,
        Route::Replicate => {
            reply::json(200, &json!({ "files": app.vault()?.copy_queue.add_all_stored_files().await? }))
        }
        Route::Backup(route) => backup::handle(app, route, call).await?,
    };
    Ok(response.with("cache-control", "no-store"))
}

fn activity(app: Arc<App>, vault: Arc<Vault>, credentials: Option<Credentials>) -> Response {
    let stopped = app.stopping.clone().cancelled_owned();
    let frame = move |index: u64| {
        let (app, vault, credentials) = (app.clone(), vault.clone(), credentials.clone());
        async move {
            tokio::time::sleep(if index == 0 { Duration::ZERO } else { FRAME_EVERY }).await;
            // The feed ends with the right to it, but not with an outage of the item server.
            require_admin(&app, credentials)
                .await
                .or_else(|error| if error.code.status() < 500 { Err(error) } else { Ok(None) })?;
            // One line with its end, so that a page can read the feed without a multipart parser.
            let body = (serde_json::to_string(&vault.monitor.status().await?).unwrap_or_default() + "\n").into();
            let mut part = multipart_stream::Part { headers: Default::default(), body };
            if let Ok(json) = "application/json".parse() {
                part.headers.insert("content-type", json);
            }
            Result::<_>::Ok(part)
        }
    };
    let frames = stream::iter(0..).then(frame).take_until(stopped);
    reply::of(200, reply::streamed(multipart_stream::serialize(frames, ACTIVITY_BOUNDARY)))
        .with("content-type", format!("multipart/x-mixed-replace; boundary={ACTIVITY_BOUNDARY}"))
        .with("x-accel-buffering", "no")
}

pub async fn metrics(app: &App) -> Result<Response> {
    app.node.metrics.request_memory_bytes.set(app.node.memory.used_bytes() as i64);
    if let Some(vault) = &app.node.vault {
        // Brings the gauges up to date. Stale ones are better than no scrape.
        _ = vault.monitor.status().await;
    } else {
        let data = app.settings.data.clone();
        if let Ok(free_bytes) = blocking(move || durable::free_bytes(&data)).await {
            app.node.metrics.free_bytes.set(free_bytes.try_into().unwrap_or(i64::MAX));
        }
    }
    Ok(reply::typed(200, "application/openmetrics-text; version=1.0.0; charset=utf-8", app.node.metrics.render()))
}
