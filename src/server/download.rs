//! Downloads, with ranges and validators.

use chunkvault_wire::etag::Comparison;
use chunkvault_wire::range::{ContentRange, Wanted, wanted};
use chunkvault_wire::{disposition, etag};
use http::Method;

use super::reply::{Response, WithHeader};
use super::request::Call;
use super::{App, reply};
use crate::client::peers::PEER_HEADER;
use crate::vault::{Code, Download, Recipient, Result};

/// Access can be taken away, so a cache has to ask each time.
const CACHE_CONTROL: &str = "private, no-cache";

pub async fn handle(app: &App, call: &mut Call) -> Result<Response> {
    let (vault, id) = (app.vault()?, call.file_id()?);
    let is_for_peer = call.header(PEER_HEADER).is_some();
    if is_for_peer {
        app.check_vault_id(call.header("vaultid"))?;
    }
    let recipient = if is_for_peer { Recipient::Region } else { Recipient::Client };
    let download = vault.downloads.open(call.access()?, id, recipient).await?;
    let (size, digest) = (download.size, download.xxh3.to_string());
    let etag = format!("\"{digest}\"");
    if call.header_list("if-match").is_some_and(|tags| !etag::lists(&tags, &digest, Comparison::Strong)) {
        return Code::PreconditionFailed.fail(format!("the file's ETag is {etag}, which If-Match does not name"));
    }
    if call.header_list("if-none-match").is_some_and(|tags| etag::lists(&tags, &digest, Comparison::Weak)) {
        return Ok(reply::empty(304).with("etag", &etag).with("cache-control", CACHE_CONTROL));
    }
    // HTTP defines Range for GET alone.
    let takes_range = call.head.method == Method::GET && call.header("if-range").is_none_or(|tag| tag == etag);
    let range = call.header("range").filter(|_| takes_range);
    let (status, range) = match range.map_or(Wanted::Whole, |range| wanted(&range, size)) {
        Wanted::Whole => (200, 0..size),
        Wanted::Part(range) => (206, range),
        Wanted::Unsatisfiable => {
            let error = Code::RangeNotSatisfiable
                .because(format!("the file has {size} bytes, and the Range lies outside them"));
            return Ok(reply::odata_error(&error).with("content-range", format!("bytes */{size}")));
        }
    };
    let response = match call.head.method == Method::HEAD {
        true => vault.downloads.read(&download, 0..0).await.map(|_| reply::empty(status))?,
        false => {
            let bytes = vault.downloads.read(&download, range.clone()).await?;
            tracing::info!(target: "audit", event = "download", file = %id, user = ?download.user, login = download.login, bytes = range.end - range.start);
            reply::of(status, reply::streamed(bytes))
        }
    };
    let response =
        describe(response, &download).with("etag", etag).with("content-length", (range.end - range.start).to_string());
    Ok(if status == 206 {
        response.with("content-range", ContentRange { range, file_size: size }.to_string())
    } else {
        response
    })
}

fn describe(response: Response, download: &Download) -> Response {
    response
        .with("content-type", mime_guess::from_path(&download.name).first_or_octet_stream())
        .with("content-disposition", disposition::attachment(&download.name))
        .with("accept-ranges", "bytes")
        .with("cache-control", CACHE_CONTROL)
        // An uploaded page or SVG must not run on this origin.
        .with("content-security-policy", "sandbox; default-src 'none'")
        .with("referrer-policy", "no-referrer")
}
