//! Lists the trash, restores files from it, and empties it.
//!
//! Operators reach all of it under `/admin/`, and users reach their own files under `/vault/`.

use chunkvault_wire::text::url_escape;
use serde_json::json;

use crate::server::app::App;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::{Call, parse_optional_id};
use crate::settings::values;
use crate::upstream::Caller;
use crate::vault::{Requester, Result, TrashQuery, Vault};

/// Serves `/vault/trash`.
pub async fn list_for_user(app: &App, call: &mut Call) -> Result<Response> {
    let caller = identify(app, call).await?;
    list(app.vault()?, &requester_for(&caller), call).await
}

/// Serves `/vault/restore`.
pub async fn restore_for_user(app: &App, call: &mut Call) -> Result<Response> {
    let caller = identify(app, call).await?;
    restore(app.vault()?, &requester_for(&caller), Some(&caller), call).await
}

async fn identify(app: &App, call: &mut Call) -> Result<Caller> {
    let caller = app.caller_now(call.credentials()).await?;
    call.memory.assign(&caller.user);
    Ok(caller)
}

/// An admin is an operator on the users' routes too.
fn requester_for(caller: &Caller) -> Requester {
    if caller.is_admin { Requester::Operator } else { Requester::User(caller.clone()) }
}

/// Answers with one page of the entries that `requester` may see. A `Link` header leads to the next page.
pub async fn list(vault: &Vault, requester: &Requester, call: &mut Call) -> Result<Response> {
    let now_unix = vault.environment.now_unix();
    let query = TrashQuery {
        id: parse_optional_id("the fileId in the query", call.query("fileId"))?,
        since_unix: call.query_option("since", |text| values::moment(text, now_unix))?,
        after: call.query("after"),
        limit: call.query_option("limit", values::count)?,
    };
    let page = vault.trash.page(requester, &query).await?;

    let response = reply::charged_json(&call.memory, &page.entries)?.with("cache-control", "no-store");
    match page.next {
        Some(cursor) => Ok(response.with("link", next_page_link(call, &cursor))),
        None => Ok(response),
    }
}

fn next_page_link(call: &Call, cursor: &str) -> String {
    let mut url = format!("?after={}", url_escape(cursor));
    for name in ["fileId", "since", "limit"] {
        if let Some(value) = call.query(name) {
            url.push_str(&format!("&{name}={}", url_escape(&value)));
        }
    }
    format!("<{url}>; rel=\"next\"")
}

/// Restores the file that the query names. `caller` is `None` for the holder of the admin token, who is no user.
pub async fn restore(
    vault: &Vault,
    requester: &Requester,
    caller: Option<&Caller>,
    call: &mut Call,
) -> Result<Response> {
    let xxh3 = parse_optional_id("the xxh3 in the query", call.query("xxh3"))?;
    let id = call.file_id()?;

    let name = vault.restores.restore(requester, caller, id, xxh3).await?;
    Ok(reply::json(200, &json!({ "name": name })))
}

/// Serves `/admin/trash/empty`. `admin` is `None` for the holder of the admin token.
pub async fn empty(vault: &Vault, admin: Option<&Caller>) -> Result<Response> {
    let (user, login) = admin.map(|admin| (&admin.user, admin.login.as_ref())).unzip();
    // First, so that the line is there even if the caller hangs up halfway.
    tracing::info!(target: "audit", event = "empty_trash", user, login = login.flatten());
    Ok(reply::json(200, &vault.purge.empty().await?))
}
