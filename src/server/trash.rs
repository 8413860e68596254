//! The trash's routes. Operators reach them under `/admin/`, and users reach their own files under `/vault/`.

use std::sync::Arc;

use chunkvault_wire::text::{excerpt, url_escape};
use serde_json::json;

use super::reply;
use super::reply::{Response, WithHeader};
use super::request::{Call, parse_id};
use crate::settings::values;
use crate::upstream::Caller;
use crate::vault::{Code, Requester, Result, TrashQuery, Vault};

/// A query option, read as people type it.
fn option<T>(call: &Call, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
    let Some(text) = call.query(name) else { return Ok(None) };
    parse(&text).map(Some).map_err(|why| Code::BadRequest.because(format!("{name}={}: {why}", excerpt(&text))))
}

pub async fn list(vault: &Arc<Vault>, who: &Requester, call: &mut Call) -> Result<Response> {
    let query = TrashQuery {
        id: call.query("fileId").map(|id| parse_id("the fileId in the query", Some(id))).transpose()?,
        since_unix: option(call, "since", |text| values::moment(text, vault.environment.now_unix()))?,
        after: call.query("after"),
        limit: option(call, "limit", values::count)?,
    };
    let page = vault.trash.page(who, &query).await?;
    let response = reply::charged_json(&call.memory, &page.entries)?.with("cache-control", "no-store");
    let Some(next) = page.next else { return Ok(response) };
    let mut link = format!("?after={}", url_escape(&next));
    for name in ["fileId", "since", "limit"] {
        link.extend(call.query(name).map(|value| format!("&{name}={}", url_escape(&value))));
    }
    Ok(response.with("link", format!("<{link}>; rel=\"next\"")))
}

/// `caller` is None for the holder of the admin token.
pub async fn restore(
    vault: &Arc<Vault>,
    who: &Requester,
    caller: Option<&Caller>,
    call: &mut Call,
) -> Result<Response> {
    let xxh3 = call.query("xxh3").map(|digest| parse_id("the xxh3 in the query", Some(digest))).transpose()?;
    let id = call.file_id()?;
    let name = vault.restores.restore(who, caller, id, xxh3).await?;
    Ok(reply::json(200, &json!({ "name": name })))
}
