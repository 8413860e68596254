//! Joins partial uploads into one file. A load balancer may have spread them over several nodes, so each part is read
//! here or fetched from its node, with the caller's own credentials.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::{TransactionId, Xxh3};
use chunkvault_storage::{Error as StorageError, verified};
use chunkvault_wire::tus::VERSION;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, Request};
use http_body_util::BodyExt;

use super::ROOT;
use crate::server::app::App;
use crate::server::forward::{FORWARDED_HEADER, node_unavailable};
use crate::server::reply::{self, Response, WithHeader};
use crate::upstream::Caller;
use crate::vault::{Append, Bytestream, Code, NewUpload, Result, Role, Step};

/// One complete partial upload.
#[derive(Clone)]
struct Part {
    id: TransactionId,
    size: u64,
    /// Its address at its own node, if that is another.
    remote_url: Option<String>,
}

/// Answers another node's GET of a complete part. The ETag is the digest of its bytes.
pub async fn serve(app: &App, caller: &Caller, id: TransactionId) -> Result<Response> {
    let part = app.vault()?.resumable.read_part(caller, id).await?;
    Ok(reply::of(200, reply::streamed(part.bytes))
        .with("content-length", part.size.to_string())
        .with("content-type", "application/octet-stream")
        .with("content-security-policy", reply::SANDBOX_POLICY)
        .with("etag", format!("\"{}\"", part.xxh3)))
}

/// Creates and commits the upload that the parts make, and then drops them. `header` is the `Upload-Concat` that has
/// named them.
pub async fn join(
    app: &Arc<App>,
    caller: &Caller,
    ids: &[TransactionId],
    header: String,
    metadata: String,
) -> Result<Step> {
    let mut parts = Vec::new();
    for id in ids {
        parts.push(find(app, caller, *id).await?);
    }
    let length = parts.iter().map(|part| part.size).fold(0, u64::saturating_add);
    let mut seen = BTreeSet::new();
    let distinct: Vec<_> = parts.iter().filter(|part| seen.insert(part.id)).cloned().collect();
    let local_sizes = distinct.iter().filter(|part| part.remote_url.is_none()).map(|part| part.size);
    let role = Role::Joined { parts: header, staged_bytes: local_sizes.fold(0, u64::saturating_add) };

    let (reader_app, reader) = (app.clone(), caller.clone());
    let open = move |part| read(reader_app.clone(), reader.clone(), part);
    let body = stream::iter(parts).then(open).try_flatten().boxed();
    let first_bytes = Some(Append { offset: 0, length: None, body_bytes: Some(length), checksum: None, body });
    let new = NewUpload { length: Some(length), metadata, role };
    let step = app.vault()?.resumable.create(caller, new, first_bytes).await;

    // After any other failure, the client can try again with the same parts.
    let is_infected = step.as_ref().is_err_and(|error| error.code == Code::FileInfected);
    if is_infected || matches!(step, Ok(Step::Reached(_))) {
        for part in &distinct {
            // Expiry ends it if this fails.
            _ = terminate(app, caller, part).await;
        }
    }
    step
}

async fn find(app: &App, caller: &Caller, id: TransactionId) -> Result<Part> {
    let vault = app.vault()?;
    let remote_url = vault.nodes.owner_url(id).await?.map(|node| format!("{node}{ROOT}/{id}"));
    let (is_part, offset, length) = match &remote_url {
        Some(url) => {
            let headers = call_node(app, caller, Method::HEAD, url).await?.into_parts().0.headers;
            let is_part = header_text(&headers, "upload-concat").as_deref() == Some("partial");
            (is_part, number_in(&headers, "upload-offset"), number_in(&headers, "upload-length"))
        }
        None => {
            let standing = vault.resumable.standing(caller, id).await?;
            (standing.is_part, Some(standing.offset), standing.length)
        }
    };
    match length {
        Some(size) if is_part && offset == length => Ok(Part { id, size, remote_url }),
        _ => Code::BadRequest.fail(format!("upload {id} is not a complete partial upload")),
    }
}

/// Returns a part's bytes, which end in an error if they are not those that it has accepted.
async fn read(app: Arc<App>, caller: Caller, part: Part) -> Result<Bytestream> {
    let Some(url) = part.remote_url else {
        let local = app.vault()?.resumable.read_part(&caller, part.id).await?;
        return Ok(verified(local.bytes, part.size, local.xxh3).err_into().boxed());
    };

    let (head, body) = call_node(&app, &caller, Method::GET, &url).await?.into_parts();
    let etag = header_text(&head.headers, "etag").unwrap_or_default();
    let xxh3: Xxh3 = etag.trim_matches('"').parse().map_err(|error| node_unavailable(&url, &error))?;
    let bytes = body.into_data_stream().map_err(|error| StorageError::Damaged(error.to_string()));
    Ok(verified(bytes.boxed(), part.size, xxh3).map_err(move |error| node_unavailable(&url, &error)).boxed())
}

async fn terminate(app: &App, caller: &Caller, part: &Part) -> Result<()> {
    match &part.remote_url {
        Some(url) => call_node(app, caller, Method::DELETE, url).await.map(drop),
        None => app.vault()?.resumable.terminate(caller, part.id).await,
    }
}

/// Makes a call of this protocol to another node, and fails unless it succeeds.
async fn call_node(app: &App, caller: &Caller, method: Method, url: &str) -> Result<Response> {
    let request =
        Request::builder().method(method).uri(url).header("tus-resumable", VERSION).header(FORWARDED_HEADER, "1");
    let mut request = request.body(Bytes::new()).map_err(|error| node_unavailable(url, &error))?;
    caller.credentials.apply(request.headers_mut());

    let sent = app.node.client.without_proxy().fetch_start(request, app.settings.limits.body_timeout).await;
    let response = sent.map_err(|error| node_unavailable(url, &error))?;
    match response.status().as_u16() {
        200..300 => Ok(response),
        404 => Code::TransactionNotFound.fail("you have no upload at the address of one of the parts"),
        status => Err(node_unavailable(url, &format!("it answers {status}"))),
    }
}

fn number_in(headers: &HeaderMap, name: &str) -> Option<u64> {
    header_text(headers, name)?.parse().ok()
}
