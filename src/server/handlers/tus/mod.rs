//! Serves tus 1.0 under `/tus/`. An upload's address ends in the id of its transaction, which names its node.

mod parts;

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use chunkvault_base::TransactionId;
use chunkvault_wire::text::{excerpt, parse_unsigned, strip_prefix_any_case};
use chunkvault_wire::tus::{ALGORITHMS, BYTES_TYPE, Checksum, Concat, VERSION};
use http::Method;

use super::odata::refusal;
use crate::server::app::App;
use crate::server::body::LentBody;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::{Call, add_to_log_lines};
use crate::server::{cors, forward};
use crate::upstream::Caller;
use crate::vault::{Append, Code, NewUpload, Result, Role, Step, UploadStanding};

/// Where uploads are created.
const ROOT: &str = "/tus";
const EXTENSIONS: &str =
    "creation,creation-with-upload,creation-defer-length,expiration,checksum,termination,concatenation";
/// The headers of its replies that a page on another origin has to read.
pub const EXPOSED_HEADERS: &str = "File-Id, Tus-Checksum-Algorithm, Tus-Extension, Tus-Max-Size, Tus-Resumable, \
    Tus-Version, Upload-Concat, Upload-Defer-Length, Upload-Expires, Upload-Length, Upload-Metadata, Upload-Offset";

/// Returns what follows the root in a path of this protocol: nothing, or an upload's id.
pub fn upload_in(path: &str) -> Option<&str> {
    let rest = strip_prefix_any_case(path.trim_end_matches('/'), ROOT)?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix('/').filter(|id| !id.contains('/')) }
}

/// Adds what every reply of this protocol has, errors too.
pub fn with_version(response: Response) -> Response {
    let response = response.with("tus-resumable", VERSION).with("cache-control", "no-store");
    if response.status() == 412 { response.with("tus-version", VERSION) } else { response }
}

/// Answers OPTIONS, which needs no credentials. It may be a browser's preflight, or a client's question.
pub fn describe(app: &App, call: &Call) -> Response {
    cors::preflight(call)
        .with("tus-version", VERSION)
        .with("tus-extension", EXTENSIONS)
        .with(
            "tus-max-size",
            app.settings.limits.max_file_size.min(app.settings.integrations.max_scannable_bytes()).to_string(),
        )
        .with("tus-checksum-algorithm", ALGORITHMS)
}

/// Answers any other request.
pub async fn handle(app: &Arc<App>, path: &str, call: &mut Call) -> Result<Response> {
    let method = method_of(call);
    let upload = upload_in(path).unwrap_or_default();
    let allowed = if upload.is_empty() { "OPTIONS, POST" } else { "OPTIONS, HEAD, GET, PATCH, DELETE" };
    if !allowed.split(", ").any(|name| name == method) {
        let error = Code::MethodNotAllowed.because(format!("this path takes {allowed}"));
        return Ok(reply::odata_error(&error).with("allow", allowed));
    }
    if method == "OPTIONS" {
        return Ok(describe(app, call));
    }
    if call.header("tus-resumable").as_deref() != Some(VERSION) {
        return Code::PreconditionFailed.fail(format!("send the header Tus-Resumable: {VERSION}"));
    }

    app.check_vault_id(call.header("vaultid"))?;
    let caller = app.caller(call.credentials(), &call.memory).await?;
    if upload.is_empty() {
        return create(app, &caller, call).await;
    }

    let Ok(id) = upload.parse::<TransactionId>() else {
        return Code::TransactionNotFound.fail(format!("there is no upload {}", excerpt(upload)));
    };
    add_to_log_lines(id);
    let vault = app.vault()?;
    if let Some(owner_url) = vault.nodes.owner_url(id).await? {
        return Box::pin(forward::to_owner(app, &owner_url, call)).await;
    }
    match method.as_str() {
        "PATCH" => append(app, &caller, id, call).await,
        "HEAD" => Ok(with_description(reply::empty(200), &vault.resumable.standing(&caller, id).await?)),
        "GET" => parts::serve(app, &caller, id).await,
        _ => vault.resumable.terminate(&caller, id).await.map(|()| reply::empty(204)),
    }
}

/// A client that cannot send PATCH or DELETE names the method in a header.
fn method_of(call: &Call) -> String {
    match call.header("x-http-method-override") {
        Some(method) if call.head.method == Method::POST => method.to_ascii_uppercase(),
        _ => call.head.method.to_string(),
    }
}

async fn create(app: &Arc<App>, caller: &Caller, call: &mut Call) -> Result<Response> {
    let metadata = call.header_list("upload-metadata").unwrap_or_default();
    let concat = call.header("upload-concat");
    let step = match concat.as_deref().map(Concat::parse).transpose()? {
        Some(Concat::Final(_)) if has_bytes_type(call) && !call.body.is_empty() => {
            return Code::BadRequest.fail("an upload that is made of parts takes no bytes of its own");
        }
        Some(Concat::Final(ids)) => {
            Box::pin(parts::join(app, caller, &ids, concat.unwrap_or_default(), metadata)).await?
        }
        Some(Concat::Partial) => create_with_body(app, caller, call, Role::Part, metadata).await?,
        None => create_with_body(app, caller, call, Role::Whole, metadata).await?,
    };

    Ok(match step {
        Step::Refused(reply) => refusal(&reply),
        Step::Reached(standing) => {
            add_to_log_lines(standing.id);
            let location = format!("{}{ROOT}/{}", call.origin.base_url(app), standing.id);
            with_progress(reply::empty(201), &standing).with("location", location)
        }
    })
}

async fn create_with_body(app: &App, caller: &Caller, call: &mut Call, role: Role, metadata: String) -> Result<Step> {
    let length = number(call, "Upload-Length")?;
    match (length, call.header("upload-defer-length").as_deref()) {
        (Some(_), None) | (None, Some("1")) => {}
        _ => return Code::BadRequest.fail("send either Upload-Length, or Upload-Defer-Length: 1"),
    }
    let new = NewUpload { length, metadata, role };
    // A body of any other type is none of the upload's, as the offset in the reply then says.
    if call.body.is_empty() || !has_bytes_type(call) {
        return app.vault()?.resumable.create(caller, new, None).await;
    }

    let (first_bytes, lent) = lend_body(call, 0)?;
    let step = app.vault()?.resumable.create(caller, new, Some(first_bytes)).await;
    call.body.take_back(lent);
    step
}

async fn append(app: &App, caller: &Caller, id: TransactionId, call: &mut Call) -> Result<Response> {
    // Some clients name no type for the empty body that only declares a length.
    let is_bare =
        call.header("content-type").is_none() && call.header("upload-length").is_some() && call.body.is_empty();
    if !has_bytes_type(call) && !is_bare {
        return Code::UnsupportedMediaType.fail(format!("an upload's bytes need Content-Type: {BYTES_TYPE}"));
    }
    let Some(offset) = number(call, "Upload-Offset")? else { return Code::BadRequest.fail("Upload-Offset is missing") };
    let (bytes, lent) = lend_body(call, offset)?;
    let step = app.vault()?.resumable.append(caller, id, bytes).await;
    call.body.take_back(lent);
    Ok(match step? {
        Step::Refused(reply) => refusal(&reply),
        Step::Reached(standing) => with_progress(reply::empty(204), &standing),
    })
}

fn has_bytes_type(call: &Call) -> bool {
    let content_type = call.header("content-type").unwrap_or_default();
    content_type.split(';').next().is_some_and(|kind| kind.trim().eq_ignore_ascii_case(BYTES_TYPE))
}

/// Describes the call's body as bytes for `offset`. The vault reads them in a task that outlives a broken connection.
fn lend_body(call: &mut Call, offset: u64) -> Result<(Append, LentBody)> {
    let length = number(call, "Upload-Length")?;
    let checksum = call.header("upload-checksum").as_deref().map(Checksum::parse).transpose()?;

    let body_bytes = call.body.length();
    let lent = call.body.lend();
    let body = Box::pin(lent.pieces());
    Ok((Append { offset, length, body_bytes, checksum, body }, lent))
}

/// Reads a header that holds a number of bytes.
fn number(call: &Call, name: &str) -> Result<Option<u64>> {
    let Some(text) = call.header(name) else { return Ok(None) };
    match parse_unsigned(&text) {
        Some(number) => Ok(Some(number)),
        None => Code::BadRequest.fail(format!("{name} must be a whole number of bytes, not {}", excerpt(&text))),
    }
}

/// Adds the headers that every success has.
fn with_progress(mut response: Response, standing: &UploadStanding) -> Response {
    if let Some(expires) = standing.expires {
        response = response.with("upload-expires", httpdate::fmt_http_date(UNIX_EPOCH + expires));
    }
    if !standing.is_part {
        response = response.with("file-id", standing.plan.file.to_string());
    }
    response.with("upload-offset", standing.offset.to_string())
}

/// Adds all that there is to tell of an upload.
fn with_description(mut response: Response, standing: &UploadStanding) -> Response {
    response = match standing.length {
        Some(length) => response.with("upload-length", length.to_string()),
        None => response.with("upload-defer-length", "1"),
    };
    if !standing.plan.metadata.is_empty() {
        response = response.with("upload-metadata", &standing.plan.metadata);
    }
    if let Some(concat) = standing.plan.parts.as_deref().or(standing.is_part.then_some("partial")) {
        response = response.with("upload-concat", concat);
    }
    with_progress(response, standing)
}
