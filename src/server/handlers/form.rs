//! Reads the multipart form of a SOAP call: its fields, its AML, and any files, which stream to staging.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::memory::{Budget, Charge};
use chunkvault_base::{Credentials, FileId};
use chunkvault_wire::text::excerpt;
use futures_util::{Stream, StreamExt, stream};
use http::HeaderMap;
use parking_lot::Mutex;

use crate::server::allowance::AnonymousShare;
use crate::server::app::App;
use crate::server::body::{Buffer, RequestBody, pieces};
use crate::server::encoding;
use crate::server::request::Call;
use crate::upstream::Caller;
use crate::vault::{Code, Error, Result, Spooled, UPLOAD_BYTES};

/// The name of the field that holds the AML, in lower case.
const AML_FIELD: &str = "xmldata";
const MAX_FIELDS: usize = 64;
/// The limit for a field's name, and for the value of any field but the AML.
const MAX_FIELD_BYTES: usize = 16 << 10;
const MAX_UNPARSED_BYTES: usize = 1 << 20;
/// A staged file takes a block and a directory entry, however short it is.
const FILE_OVERHEAD_BYTES: usize = 4096;

/// What a SOAP call has sent. A part whose name is a file id is a file, and any other part is a field.
pub struct Form {
    pub aml: Option<Bytes>,
    pub files: Vec<(FileId, Spooled)>,
    pub memory: Budget,
    /// The fields other than the AML, by lower-case name.
    fields: HashMap<String, String>,
    headers: HeaderMap,
    caller: Option<Caller>,
    /// Counts what arrives while the caller is unknown. It is `None` once they are known.
    anonymous_share: Option<AnonymousShare>,
    buffer: Buffer,
    /// The memory for the fields, and for keeping track of the files.
    parts_charge: Charge,
}

impl Form {
    /// Makes an empty form for a call. `caller` is present if the headers have already said who is calling.
    pub fn new(app: &App, call: &Call, caller: Option<Caller>) -> Self {
        let anonymous_share = match caller {
            Some(_) => None,
            None => Some(app.anonymous_allowance.share()),
        };
        Self {
            aml: None,
            files: Vec::new(),
            memory: call.memory.clone(),
            fields: HashMap::new(),
            headers: call.head.headers.clone(),
            caller,
            anonymous_share,
            buffer: app.buffer(&call.memory),
            parts_charge: call.memory.empty(),
        }
    }

    /// Returns the header of this lower-case name, or else the field. An empty field counts as absent.
    pub fn value(&self, name: &str) -> Option<String> {
        if let Some(header) = header_text(&self.headers, name) {
            return Some(header);
        }
        self.fields.get(name).filter(|value| !value.is_empty()).cloned()
    }

    /// Returns the credentials in the headers and in the fields that have been read so far.
    pub fn credentials(&self) -> Option<Credentials> {
        Credentials::from_fields(|name| self.value(name))
    }

    /// Returns who is calling, and finds that out if it is not known yet. That ends the limit on anonymous bytes.
    pub async fn identify(&mut self, app: &App) -> Result<Caller> {
        if let Some(caller) = &self.caller {
            return Ok(caller.clone());
        }
        let caller = app.caller(self.credentials(), &self.memory).await?;
        self.caller = Some(caller.clone());
        self.anonymous_share = None;
        Ok(caller)
    }

    /// Reads the call's whole body. One that is no multipart form is taken as the AML.
    pub async fn read(&mut self, app: &App, call: &mut Call) -> Result<()> {
        let content_type = call.header("content-type").unwrap_or_default();
        let Ok(boundary) = multer::parse_boundary(content_type) else {
            // Without a form, no credentials can follow.
            self.identify(app).await?;
            self.aml = Some(call.body.read_into(&mut self.buffer).await?);
            return Ok(());
        };

        let backlog = ParserBacklog::new(&self.memory);
        let mut parts = multer::Multipart::new(parser_input(&mut call.body, &backlog), boundary);
        while let Some(field) = parts.next_field().await.map_err(unreadable)? {
            backlog.clear();
            self.read_part(app, Part { field, backlog: &backlog }).await?;
        }
        Ok(())
    }

    async fn read_part(&mut self, app: &App, mut part: Part<'_>) -> Result<()> {
        encoding::require_plain(part.field.headers())?;
        let name = part.field.name().unwrap_or_default().to_ascii_lowercase();
        match name.parse::<FileId>() {
            Ok(id) => self.read_file(app, id, &mut part).await,
            Err(_) => self.read_field(&name, &mut part).await,
        }
    }

    /// Streams a file to staging.
    async fn read_file(&mut self, app: &App, id: FileId, part: &mut Part<'_>) -> Result<()> {
        if self.has_complete_credentials() {
            self.identify(app).await?;
        }
        let max_files = app.settings.limits.max_files;
        if self.files.len() >= max_files {
            return Code::TooManyFiles.fail(format!("a transaction holds at most {max_files} files (--max-files)"));
        }
        self.parts_charge.grow(UPLOAD_BYTES)?;
        self.count_if_anonymous(FILE_OVERHEAD_BYTES)?;

        // These clients declare an MD5 in their commit, so it is computed on the way.
        let with_md5 = true;
        let mut spool = app.vault()?.uploads.spool(self.caller.as_ref(), with_md5).await?;
        while let Some(piece) = self.next_piece(part).await? {
            spool.write(piece).await?;
        }
        let mut spooled = spool.finish(None).await?;
        spooled.name = part.field.file_name().map(str::to_string);
        self.parts_charge.grow(spooled.name.as_ref().map_or(0, String::len))?;
        self.files.push((id, spooled));
        Ok(())
    }

    /// Collects a field in memory.
    async fn read_field(&mut self, name: &str, part: &mut Part<'_>) -> Result<()> {
        let is_aml = name == AML_FIELD;
        let mut value_bytes = 0;
        while let Some(piece) = self.next_piece(part).await? {
            value_bytes += piece.len();
            if !is_aml && value_bytes > MAX_FIELD_BYTES {
                let message = format!("the field {} is too long; a file's field name must be its id", excerpt(name));
                return Code::BadRequest.fail(message);
            }
            self.buffer.push(&piece)?;
        }
        let value = self.buffer.take();

        let is_repeated = if is_aml {
            self.aml.replace(value).is_some()
        } else {
            let text = String::from_utf8_lossy(&value).trim().to_string();
            self.parts_charge.grow(name.len() + text.len())?;
            self.fields.insert(name.to_string(), text).is_some()
        };
        if is_repeated || self.fields.len() > MAX_FIELDS || name.len() > MAX_FIELD_BYTES {
            let message = format!("the form has the field {} twice, or more than {MAX_FIELDS} fields", excerpt(name));
            return Code::BadRequest.fail(message);
        }
        Ok(())
    }

    async fn next_piece(&mut self, part: &mut Part<'_>) -> Result<Option<Bytes>> {
        let piece = part.field.chunk().await.map_err(unreadable)?;
        part.backlog.clear();
        self.count_if_anonymous(piece.as_ref().map_or(0, Bytes::len))?;
        Ok(piece)
    }

    fn count_if_anonymous(&mut self, bytes: usize) -> Result<()> {
        match &mut self.anonymous_share {
            Some(share) => share.grow(bytes),
            None => Ok(()),
        }
    }

    fn has_complete_credentials(&self) -> bool {
        match self.credentials() {
            // DATABASE may still follow a user and a password, and is part of who they are.
            None | Some(Credentials::Password { database: None, .. }) => false,
            Some(_) => true,
        }
    }
}

/// The part of the form that is being read.
struct Part<'a> {
    field: multer::Field<'a>,
    backlog: &'a ParserBacklog,
}

/// Counts the bytes that have gone into multer since anything last came out.
///
/// multer keeps what it cannot parse yet, such as a preamble or headers that never end, and has no limit for that.
struct ParserBacklog {
    bytes: AtomicUsize,
    /// Covers the largest backlog so far.
    charge: Mutex<Charge>,
}

impl ParserBacklog {
    fn new(memory: &Budget) -> Self {
        Self { bytes: AtomicUsize::new(0), charge: Mutex::new(memory.empty()) }
    }

    /// Counts a piece that goes in. The limit and the charge apply to what was waiting before it.
    fn add(&self, piece_bytes: usize) -> Result<()> {
        let waiting_bytes = self.bytes.fetch_add(piece_bytes, Ordering::Relaxed);
        if waiting_bytes > MAX_UNPARSED_BYTES {
            return Code::BadRequest.fail("the form data does not use the boundary that Content-Type names");
        }

        let mut charge = self.charge.lock();
        let uncharged_bytes = waiting_bytes.saturating_sub(charge.bytes());
        if uncharged_bytes > 0 {
            charge.grow(uncharged_bytes)?;
        }
        Ok(())
    }

    fn clear(&self) {
        self.bytes.store(0, Ordering::Relaxed);
    }
}

/// Turns a body into the stream that multer reads, with the pauses that it needs.
fn parser_input(body: &mut RequestBody, backlog: &ParserBacklog) -> impl Stream<Item = Result<Bytes>> + Send {
    let paced = pieces(body).then(move |piece| async move {
        // multer reads for as long as pieces are ready. A pause makes it pass each one on.
        tokio::task::yield_now().await;
        let piece = piece?;
        backlog.add(piece.len())?;
        Ok(piece)
    });

    // multer gives up on a first boundary that comes in the same poll as the end.
    let pause_before_end = stream::once(tokio::task::yield_now()).filter_map(|()| std::future::ready(None));
    paced.chain(pause_before_end)
}

/// Turns multer's error into the client's. A failure of the body itself comes back as it was.
fn unreadable(error: multer::Error) -> Error {
    if let multer::Error::StreamReadFailed(cause) = &error
        && let Some(body_error) = cause.downcast_ref::<Error>()
    {
        return body_error.clone();
    }
    Code::BadRequest.because(format!("the form data is unreadable: {error}"))
}
