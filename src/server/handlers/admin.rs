//! Serves the operator's routes under `/admin/`, among them the live feed behind `status --watch` and the web page.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::Credentials;
use chunkvault_base::credentials::sha256;
use futures_util::{StreamExt, stream};
use multipart_stream::Part;
use serde_json::json;

use super::status::Question;
use super::{backup, transactions, trash, usage};
use crate::client::ACTIVITY_BOUNDARY;
use crate::server::app::App;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::upstream::Caller;
use crate::vault::{CheckOptions, Code, Requester, Result};

/// The time between two frames of the live feed.
const FRAME_INTERVAL: Duration = Duration::from_secs(1);

/// The routes under `/admin/`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Status,
    Activity,
    Check,
    Trash,
    Restore,
    EmptyTrash,
    Replicate,
    Usage,
    Transactions,
    Abort,
    Backup(backup::Route),
}

/// Answers a call to an operator's route, if it comes from an admin.
pub async fn handle(app: &Arc<App>, route: Route, call: &mut Call) -> Result<Response> {
    let admin = require_admin(app, call.credentials()).await?;

    // With the signing keys in the copy, the key's holder could make tokens for ever.
    let uses_api_key = admin.as_ref().is_some_and(|admin| admin.uses_api_key);
    if uses_api_key && route == Route::Backup(backup::Route::Items) {
        return Code::Forbidden
            .fail("an API key cannot copy the item database; use an admin's password or CHUNKVAULT_ADMIN_TOKEN");
    }

    let response = match route {
        Route::Status => reply::json(200, &Question::of(call).answer(app).await?),
        Route::Activity => activity_feed(app, Question::of(call))?,
        Route::Check => check(app, call).await?,
        Route::Trash => trash::list(app.vault()?, &Requester::Operator, call).await?,
        Route::Restore => trash::restore(app.vault()?, &Requester::Operator, admin.as_ref(), call).await?,
        Route::EmptyTrash => trash::empty(app.vault()?, admin.as_ref()).await?,
        Route::Replicate => replicate(app).await?,
        Route::Usage => usage::of_all(app, admin.as_ref(), call).await?,
        Route::Transactions => transactions::list(app, call).await?,
        Route::Abort => transactions::abort(app, admin.as_ref(), call).await?,
        Route::Backup(route) => backup::handle(app, route, call).await?,
    };
    Ok(response.with("cache-control", "no-store"))
}

/// Fails unless the credentials are an admin's. Returns that user, or `None` for the admin token, which is no user's.
async fn require_admin(app: &App, credentials: Option<Credentials>) -> Result<Option<Caller>> {
    // Digests are compared, so the time taken says nothing about the token.
    if let Some(Credentials::Bearer(token)) = &credentials
        && app.admin_token == Some(sha256(token.as_bytes()))
    {
        return Ok(None);
    }

    let caller = app.caller_now(credentials).await?;
    if !caller.is_admin {
        return Code::Forbidden
            .fail("this needs an admin of the built-in item server, or the server's CHUNKVAULT_ADMIN_TOKEN");
    }
    Ok(Some(caller))
}

async fn check(app: &App, call: &mut Call) -> Result<Response> {
    let mut buffer = app.buffer(&call.memory);
    let body = call.body.read_into(&mut buffer).await?;
    let options = parse_check_options(&body)?;

    let report = app.vault()?.checker.check(&options).await?;
    Ok(reply::json(200, &report))
}

fn parse_check_options(body: &[u8]) -> Result<CheckOptions> {
    if body.is_empty() {
        return Ok(CheckOptions::default());
    }
    serde_json::from_slice(body)
        .map_err(|error| Code::BadRequest.because(format!("the options are unreadable: {error}")))
}

async fn replicate(app: &App) -> Result<Response> {
    let files = app.vault()?.copy_queue.add_all_stored_files().await?;
    Ok(reply::json(200, &json!({ "files": files })))
}

/// Streams the vault's status as a multipart reply, one frame after another, until the server stops.
fn activity_feed(app: &Arc<App>, question: Question) -> Result<Response> {
    // A server without a vault says so at once, and not in the middle of the stream.
    app.vault()?;

    let stopped = app.stopping.clone().cancelled_owned();
    let app = app.clone();
    let frames = stream::iter(0..).then(move |index| activity_frame(app.clone(), question.clone(), index));
    let body = multipart_stream::serialize(frames.take_until(stopped), ACTIVITY_BOUNDARY);

    Ok(reply::of(200, reply::streamed(body))
        .with("content-type", format!("multipart/x-mixed-replace; boundary={ACTIVITY_BOUNDARY}"))
        // nginx would otherwise hold frames back until its buffer is full.
        .with("x-accel-buffering", "no"))
}

async fn activity_frame(app: Arc<App>, question: Question, index: u64) -> Result<Part> {
    let pause = if index == 0 { Duration::ZERO } else { FRAME_INTERVAL };
    tokio::time::sleep(pause).await;

    // The feed ends when the caller loses the right to it, but not with an outage of the item server.
    if let Err(error) = require_admin(&app, question.credentials.clone()).await
        && error.code.status() < 500
    {
        return Err(error);
    }

    // A frame is one line with its end, so that a page can read the feed without a multipart parser.
    let status = question.answer(&app).await?;
    let line = serde_json::to_string(&status).unwrap_or_default() + "\n";

    // These header types are those of an older `http`, which only multipart_stream depends on, so they are not named.
    let mut part = Part { headers: Default::default(), body: line.into() };
    if let Ok(json) = "application/json".parse() {
        part.headers.insert("content-type", json);
    }
    Ok(part)
}
