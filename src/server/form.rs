//! The form of a SOAP commit: its fields, its AML, and any files, which stream to staging.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::memory::{Budget, Charge};
use chunkvault_base::{Credentials, FileId};
use chunkvault_wire::text::excerpt;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use super::App;
use super::body::{Buffer, Share, pieces};
use super::request::Call;
use crate::upstream::Caller;
use crate::vault::{Code, Error, Result, Spooled, UPLOAD_BYTES};

const MAX_FIELDS: usize = 64;
const MAX_FIELD_BYTES: usize = 16 << 10;
/// multer keeps what it cannot parse yet, such as a preamble or headers that never end.
const MAX_UNPARSED_BYTES: usize = 1 << 20;

pub struct Form {
    /// By lower-case name.
    pub fields: HashMap<String, String>,
    pub aml: Option<Bytes>,
    pub files: Vec<(FileId, Spooled)>,
    pub caller: Option<Caller>,
    pub memory: Budget,
    headers: http::HeaderMap,
    buffer: Buffer,
    /// For the fields, and for keeping track of the files.
    parts_charge: Charge,
    /// What has come while the caller is unknown.
    anonymous: Option<Share>,
}

fn unreadable(error: multer::Error) -> Error {
    match error {
        multer::Error::StreamReadFailed(cause) if cause.is::<Error>() => {
            cause.downcast().map_or_else(|_| Code::BodyInterrupted.because("the body broke off"), |error| *error)
        }
        other => Code::BadRequest.because(format!("the form data is unreadable: {other}")),
    }
}

impl Form {
    /// A header, or else the form field of that name.
    pub fn value(&self, name: &str) -> Option<String> {
        header_text(&self.headers, name).or_else(|| self.fields.get(name).filter(|value| !value.is_empty()).cloned())
    }

    pub fn credentials(&self) -> Option<Credentials> {
        Credentials::from_fields(|name| self.value(name))
    }

    pub fn new(app: &App, call: &Call, caller: Option<Caller>) -> Self {
        Self {
            fields: HashMap::new(),
            aml: None,
            files: Vec::new(),
            anonymous: caller.is_none().then(|| app.anonymous_bytes.share()),
            caller,
            memory: call.memory.clone(),
            headers: call.head.headers.clone(),
            buffer: app.buffer(call),
            parts_charge: call.memory.empty(),
        }
    }

    pub async fn read(&mut self, app: &App, call: &mut Call) -> Result<()> {
        let Ok(boundary) = multer::parse_boundary(call.header("content-type").unwrap_or_default()) else {
            // Without a form, no credentials can follow.
            self.identify(app).await?;
            self.aml = Some(call.body.read_into(&mut self.buffer).await?);
            return Ok(());
        };
        let unparsed = &AtomicUsize::new(0);
        let unparsed_charge = &Mutex::new(self.memory.empty());
        let pieces = pieces(&mut call.body).then(|piece| async move {
            // multer reads for as long as pieces are ready. A pause makes it pass each one on.
            tokio::task::yield_now().await;
            let piece = piece?;
            let waiting_bytes = unparsed.fetch_add(piece.len(), Ordering::Relaxed);
            if waiting_bytes > MAX_UNPARSED_BYTES {
                return Code::BadRequest.fail("the form data does not use the boundary that Content-Type names");
            }
            let mut charge = unparsed_charge.lock();
            let more = waiting_bytes.saturating_sub(charge.bytes());
            if more > 0 {
                charge.grow(more)?;
            }
            Ok(piece)
        });
        // multer gives up on a first boundary that comes in the same poll as the end.
        let pause = stream::once(tokio::task::yield_now()).filter_map(|()| std::future::ready(None));
        let mut parts = multer::Multipart::new(pieces.chain(pause), boundary);
        while let Some(part) = parts.next_field().await.map_err(unreadable)? {
            unparsed.store(0, Ordering::Relaxed);
            self.read_part(app, part, unparsed).await?;
        }
        Ok(())
    }

    pub async fn identify(&mut self, app: &App) -> Result<Caller> {
        let caller = match self.caller.take() {
            Some(caller) => caller,
            None => app.caller(self.credentials(), &self.memory).await?,
        };
        self.anonymous = None;
        Ok(self.caller.insert(caller).clone())
    }

    async fn read_part(&mut self, app: &App, mut part: multer::Field<'_>, unparsed: &AtomicUsize) -> Result<()> {
        super::encoding::require_plain(part.headers())?;
        let name = part.name().unwrap_or_default().to_ascii_lowercase();
        let file = name.parse::<FileId>().ok();
        // DATABASE may still follow a user and a password, and is part of who they are.
        let is_complete = |credentials| !matches!(credentials, Credentials::Password { database: None, .. });
        if file.is_some() && self.credentials().is_some_and(is_complete) {
            self.identify(app).await?;
        }
        let mut next = async |anonymous: &mut Option<Share>| {
            let piece = part.chunk().await.map_err(unreadable)?;
            unparsed.store(0, Ordering::Relaxed);
            charge(app, anonymous, piece.as_ref().map_or(0, Bytes::len)).map(|()| piece)
        };
        if let Some(file) = file {
            if self.files.len() >= app.settings.limits.max_files {
                return Code::TooManyFiles
                    .fail(format!("a transaction holds at most {} files (--max-files)", self.files.len()));
            }
            self.parts_charge.grow(UPLOAD_BYTES)?;
            // A file takes a block and an entry, however short it is.
            charge(app, &mut self.anonymous, 4096)?;
            let mut spool = app.vault()?.uploads.spool(true).await?;
            while let Some(piece) = next(&mut self.anonymous).await? {
                spool.write(piece).await?;
            }
            self.files.push((file, spool.finish(None).await?));
            return Ok(());
        }
        let mut field_bytes = 0;
        while let Some(piece) = next(&mut self.anonymous).await? {
            field_bytes += piece.len();
            if name != "xmldata" && field_bytes > MAX_FIELD_BYTES {
                return Code::BadRequest
                    .fail(format!("the field {} is too long; a file's field name must be its id", excerpt(&name)));
            }
            self.buffer.push(&piece)?;
        }
        let value = self.buffer.take();
        let is_repeated = match name.as_str() {
            "xmldata" => self.aml.replace(value).is_some(),
            _ => {
                let text = String::from_utf8_lossy(&value).trim().to_string();
                self.parts_charge.grow(name.len() + text.len())?;
                self.fields.insert(name.clone(), text).is_some()
            }
        };
        match is_repeated || self.fields.len() > MAX_FIELDS || name.len() > MAX_FIELD_BYTES {
            true => Code::BadRequest
                .fail(format!("the form has the field {} twice, or more than {MAX_FIELDS} fields", excerpt(&name))),
            false => Ok(()),
        }
    }
}

fn charge(app: &App, anonymous: &mut Option<Share>, bytes: usize) -> Result<()> {
    let Some(share) = anonymous else { return Ok(()) };
    let (has_room, most) = (share.grow(bytes), app.settings.limits.max_anonymous_size);
    match has_room {
        _ if share.bytes > most => Code::BodyTooLarge.fail(format!(
            "more than --max-anonymous-size ({most} bytes) came before the credentials; send them first"
        )),
        false => Code::Busy
            .fail("requests without credentials have used up --max-anonymous-total; send yours first, or try again"),
        true => Ok(()),
    }
}
