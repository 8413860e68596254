//! Serves `UploadFile`, which brings one chunk of a file and is the same for OData and SOAP.

use chunkvault_wire::disposition;
use chunkvault_wire::range::ContentRange;
use chunkvault_wire::text::{excerpt, parse_unsigned};

use crate::server::app::App;
use crate::server::request::Call;
use crate::upstream::Caller;
use crate::vault::{Announced, Code, Result};

/// The only kind of checksum that the protocol has for a chunk.
const CHECKSUM_TYPE: &str = "xxHashAsUInt32AsDecimalString";

/// Whether the commit is likely to declare the file's MD5, as those of SOAP clients do.
///
/// If so, it is computed on the way, and the commit does not have to read the file again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Md5 {
    Expected,
    NotExpected,
}

/// Streams the call's body into its transaction. Without a `Content-Range`, the body is the whole file.
pub async fn receive(app: &App, caller: &Caller, call: &mut Call, md5: Md5) -> Result<()> {
    let vault = app.vault()?;
    let id = call.transaction_id()?;
    let file = call.file_id()?;
    let checksum = declared_checksum(call)?;
    let with_md5 = md5 == Md5::Expected;
    let name = call.header("content-disposition").and_then(|header| disposition::file_name(&header));

    let Some(range) = declared_range(call)? else {
        // The file's size is known only at its end, so it is staged by itself and joins the transaction then.
        let spool_whole_file = async {
            // This refuses a transaction that is not the caller's before any byte is staged.
            vault.transactions.progress(caller, id, false).await?;
            let mut spool = vault.uploads.spool(Some(caller), with_md5).await?;
            while let Some(piece) = call.body.next().await? {
                spool.write(piece).await?;
            }
            let mut spooled = spool.finish(checksum).await?;
            spooled.name = name;
            vault.uploads.adopt(caller, id, file, spooled).await
        };
        return Box::pin(spool_whole_file).await;
    };

    let file = Announced { id: file, name: name.as_deref() };
    let mut chunk = vault.uploads.receive(caller, id, file, range, with_md5).await?;
    while let Some(piece) = call.body.next().await? {
        chunk.write(piece).await?;
    }
    chunk.finish(checksum).await
}

/// Returns where in the file the body belongs, or `None` for a body that has neither a range nor a length.
fn declared_range(call: &Call) -> Result<Option<ContentRange>> {
    let body_bytes = call.body.length();
    let Some(header) = call.header("content-range") else {
        return Ok(body_bytes.map(ContentRange::whole));
    };

    let declared = ContentRange::parse(&header)?;
    let declared_bytes = declared.range.end - declared.range.start;
    if let Some(body_bytes) = body_bytes
        && body_bytes != declared_bytes
    {
        return Code::LengthMismatch.fail(format!(
            "the body has {body_bytes} bytes, which is not the length of its Content-Range, {declared}"
        ));
    }
    Ok(Some(declared))
}

/// Returns the xxHash32 that the client has declared for the body, if any.
fn declared_checksum(call: &Call) -> Result<Option<u32>> {
    if let Some(kind) = call.header("aras-content-range-checksum-type")
        && !kind.eq_ignore_ascii_case(CHECKSUM_TYPE)
    {
        return Code::BadRequest.fail(format!("the checksum type {} is unknown; use {CHECKSUM_TYPE}", excerpt(&kind)));
    }

    let Some(text) = call.header("aras-content-range-checksum") else { return Ok(None) };
    let Some(checksum) = parse_unsigned(&text).and_then(|number| u32::try_from(number).ok()) else {
        let message = format!("the checksum {} must be the body's xxHash32, in unsigned decimal", excerpt(&text));
        return Code::BadRequest.fail(message);
    };
    Ok(Some(checksum))
}
