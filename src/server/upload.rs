//! `UploadFile`, which is the same on both routes.

use chunkvault_wire::range::ContentRange;
use chunkvault_wire::text::{excerpt, unsigned};

use super::App;
use super::request::Call;
use crate::upstream::Caller;
use crate::vault::{Code, Result};

const CHECKSUM_TYPE: &str = "xxHashAsUInt32AsDecimalString";

fn declared_checksum(call: &Call) -> Result<Option<u32>> {
    if let Some(kind) =
        call.header("aras-content-range-checksum-type").filter(|kind| !kind.eq_ignore_ascii_case(CHECKSUM_TYPE))
    {
        return Code::BadRequest.fail(format!("the checksum type {} is unknown; use {CHECKSUM_TYPE}", excerpt(&kind)));
    }
    let Some(text) = call.header("aras-content-range-checksum") else { return Ok(None) };
    match unsigned(&text).and_then(|number| number.try_into().ok()) {
        None => Code::BadRequest
            .fail(format!("the checksum {} must be the body's xxHash32, in unsigned decimal", excerpt(&text))),
        checksum => Ok(checksum),
    }
}

pub async fn receive(app: &App, caller: &Caller, call: &mut Call, with_md5: bool) -> Result<()> {
    let (vault, id, file, checksum) = (app.vault()?, call.transaction_id()?, call.file_id()?, declared_checksum(call)?);
    let range = match (call.header("content-range"), call.body.length()) {
        (Some(header), _) => ContentRange::parse(&header)?,
        (None, Some(length)) => ContentRange::whole(length),
        (None, None) => {
            let spool = async {
                vault.transactions.progress(caller, id).await?;
                let mut spool = vault.uploads.spool(with_md5).await?;
                while let Some(piece) = call.body.next().await? {
                    spool.write(piece).await?;
                }
                vault.uploads.adopt(caller, id, file, spool.finish(checksum).await?).await
            };
            return Box::pin(spool).await;
        }
    };
    if let Some(length) = call.body.length().filter(|length| *length != range.range.end - range.range.start) {
        return Code::LengthMismatch
            .fail(format!("the body has {length} bytes, which is not the length of its Content-Range, {range}"));
    }
    let mut chunk = vault.uploads.receive(caller, id, file, range, with_md5).await?;
    while let Some(piece) = call.body.next().await? {
        chunk.write(piece).await?;
    }
    chunk.finish(checksum).await
}
