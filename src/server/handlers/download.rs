//! Serves downloads, with ranges and conditional requests. `vault::access` asks the item server who may read a file.

use std::ops::Range;

use chunkvault_storage::ByteStream;
use chunkvault_storage::store::LinkHeaders;
use chunkvault_wire::disposition;
use chunkvault_wire::etag::{self, Comparison};
use http::Method;

use super::ranges::Selection;
use crate::client::peers::PEER_HEADER;
use crate::server::app::App;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::upstream::http_client::full;
use crate::vault::{Code, Download, Error, Recipient, Result};

/// Access can be taken away, so a cache has to ask each time.
const CACHE_CONTROL: &str = "private, no-cache";
/// A longer name would make a link that a bucket or a proxy refuses.
const MAX_LINKED_NAME_BYTES: usize = 1000;

/// Answers GET or HEAD for the file that the query names. Its ETag is the digest of its bytes.
pub async fn handle(app: &App, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    let id = call.file_id()?;
    let recipient = if call.header(PEER_HEADER).is_some() {
        app.check_vault_id(call.header("vaultid"))?;
        Recipient::Region
    } else {
        Recipient::Client
    };
    let download = vault.downloads.open(call.access()?, id, recipient).await?;
    serve_or_redirect(app, call, download).await
}

/// Answers with a file that the caller has been granted, or under `--direct-downloads` with a link to it in the bucket.
pub async fn serve_or_redirect(app: &App, call: &mut Call, download: Download) -> Result<Response> {
    let Some(link) = direct_link(app, call, &download).await? else { return serve(app, call, download).await };

    let grant = &download.grant;
    tracing::info!(
        target: "audit", event = "download", file = %grant.key.id, user = ?grant.user, login = grant.login,
        bytes = download.size, direct = true
    );
    Ok(reply::empty(302)
        .with("location", link)
        .with("etag", format!("\"{}\"", download.xxh3))
        .with("cache-control", "no-store")
        .with("referrer-policy", "no-referrer"))
}

/// Returns the link with which the call is answered, unless this node has to send the bytes.
async fn direct_link(app: &App, call: &mut Call, download: &Download) -> Result<Option<String>> {
    if !app.settings.direct_downloads || needs_this_node(call) {
        return Ok(None);
    }
    let content_disposition = disposition::attachment(&download.name);
    if content_disposition.len() > MAX_LINKED_NAME_BYTES {
        return Ok(None);
    }
    let content_type = mime_guess::from_path(&download.name).first_or_octet_stream();
    let headers = LinkHeaders { content_disposition: &content_disposition, content_type: content_type.as_ref() };
    Ok(app.vault()?.downloads.direct_link(download, &headers).await)
}

/// Whether the bucket could not answer the request as this node would. It has ETags of its own, its links are for GET, and
/// it lets no page of another origin read a reply.
fn needs_this_node(call: &Call) -> bool {
    let has_any = |names: &[&str]| names.iter().any(|name| call.header(name).is_some());
    call.head.method != Method::GET
        || has_any(&["if-match", "if-none-match", "if-range", "origin"])
        || call.query("direct").as_deref() == Some("false")
}

/// Answers with a file that the caller has been granted.
pub async fn serve(app: &App, call: &mut Call, download: Download) -> Result<Response> {
    let digest = download.xxh3.to_string();
    let etag = format!("\"{digest}\"");
    if fails_if_match(call, &digest) {
        return Code::PreconditionFailed.fail(format!("the file's ETag is {etag}, which If-Match does not name"));
    }
    if is_cached_by_client(call, &digest) {
        return Ok(reply::empty(304).with("etag", &etag).with("cache-control", CACHE_CONTROL));
    }
    let Some(selection) = Selection::of(range_to_honour(call, &etag), download.size) else {
        return Ok(range_not_satisfiable(download.size));
    };

    let body = if call.head.method == Method::HEAD {
        // Reading no bytes still fails where GET would, if the stored bytes are missing.
        drop(app.vault()?.downloads.read(&download, 0..0).await?);
        full("")
    } else {
        reply::streamed(read_audited(app, &download, selection.range.clone()).await?)
    };
    Ok(as_attachment(selection.reply(body), &download).with("etag", etag))
}

/// Starts to read some bytes of a file for a client, and notes that in the audit log.
pub async fn read_audited(app: &App, download: &Download, range: Range<u64>) -> Result<ByteStream> {
    let bytes = range.end - range.start;
    let pieces = app.vault()?.downloads.read(download, range).await?;
    let grant = &download.grant;
    tracing::info!(target: "audit", event = "download", file = %grant.key.id, user = ?grant.user, login = grant.login, bytes);
    Ok(pieces)
}

fn fails_if_match(call: &Call, digest: &str) -> bool {
    call.header_list("if-match").is_some_and(|tags| !etag::lists(&tags, digest, Comparison::Strong))
}

fn is_cached_by_client(call: &Call, digest: &str) -> bool {
    call.header_list("if-none-match").is_some_and(|tags| etag::lists(&tags, digest, Comparison::Weak))
}

/// Returns the `Range` header, unless HTTP says to ignore it: for any method but GET, and when `If-Range` does not hold.
fn range_to_honour(call: &Call, etag: &str) -> Option<String> {
    let is_for_other_bytes = call.header("if-range").is_some_and(|tag| tag != etag);
    if call.head.method != Method::GET || is_for_other_bytes {
        return None;
    }
    call.header("range")
}

/// Refuses a `Range` that lies outside a file of this size.
pub(super) fn range_not_satisfiable(size: u64) -> Response {
    reply::odata_error(&outside_of(size)).with("content-range", format!("bytes */{size}"))
}

/// Returns the error for such a `Range`.
pub(super) fn outside_of(size: u64) -> Error {
    Code::RangeNotSatisfiable.because(format!("the file has {size} bytes, and the Range lies outside them"))
}

/// Adds the headers that make a browser save the file under its name.
fn as_attachment(response: Response, download: &Download) -> Response {
    response
        .with("content-type", mime_guess::from_path(&download.name).first_or_octet_stream())
        .with("content-disposition", disposition::attachment(&download.name))
        .with("accept-ranges", "bytes")
        .with("cache-control", CACHE_CONTROL)
        // An uploaded page or SVG must not run on this origin.
        .with("content-security-policy", reply::SANDBOX_POLICY)
        .with("referrer-policy", "no-referrer")
}
