//! From the item server's answer to the client's reply, with the bytes of any files in it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::FileId;
use chunkvault_wire::adapters::base64::{self, Encoder};
use chunkvault_wire::adapters::{Answer, Piece, Refusal};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderName, HeaderValue};
use serde_json::Value;

use super::{Outcome, Visit, picture};
use crate::server::app::App;
use crate::server::audit;
use crate::server::handlers::download;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::upstream::http_client::{BoxError, full};
use crate::vault::{Access, Code, Download, Recipient};

/// The memory of a file that has been found, and waits for its turn in a reply.
const WAITING_FILE_BYTES: usize = 4 << 10;
/// Bytes are encoded in slices of this size, which a slow reader then holds.
const SLICE_BYTES: usize = 48 << 10;

type Text = BoxStream<'static, Result<Bytes, BoxError>>;

/// A part of a reply's body.
enum Source {
    Text(Bytes),
    /// These two go in base64.
    Bytes(Bytes),
    File(Box<Download>),
}

impl Visit<'_> {
    /// Writes an answer for the client.
    pub(super) async fn reply(&self, call: &mut Call, answer: Answer) -> Outcome<Response> {
        let mut response = match answer.download {
            Some(id) => self.download(call, id).await?,
            None if answer.body.is_empty() => reply::empty(answer.status),
            None => self.json_reply(&answer).await?,
        };
        for (name, value) in answer.headers {
            if let Ok(name) = HeaderName::try_from(name)
                && let Ok(value) = HeaderValue::try_from(value)
            {
                response.headers_mut().insert(name, value);
            }
        }
        // What a user has stored must not run on this origin.
        Ok(response.with("content-security-policy", reply::SANDBOX_POLICY))
    }

    async fn download(&self, call: &mut Call, id: FileId) -> Outcome<Response> {
        let file = self.open(id).await?;
        let size = file.size;
        let response = download::serve(self.app, call, file).await?;
        if response.status() == 416 {
            call.head.extensions.insert(WholeSize(size));
            return Err(download::outside_of(size).into());
        }
        Ok(response)
    }

    async fn open(&self, id: FileId) -> Outcome<Download> {
        let access = Access::Credentials(self.caller.credentials.clone());
        Ok(self.app.vault()?.downloads.open(access, id, Recipient::Client).await?)
    }

    /// All files are found before the first byte goes out, so that one which is missing gives an error of the usual shape.
    async fn json_reply(&self, answer: &Answer) -> Outcome<Response> {
        let pieces = answer.pieces();
        if pieces.len() == 1 {
            return Ok(reply::of(answer.status, full(self.memory.cover(answer.body.clone())))
                .with("content-type", reply::JSON));
        }

        let charge = self.memory.charge(answer.body.len() + pieces.len() / 2 * WAITING_FILE_BYTES)?;
        let mut sources = Vec::new();
        for piece in pieces {
            sources.push(match piece {
                Piece::Text(text) => Source::Text(text),
                Piece::File(id) => self.source_of(id, answer.picture_bounds).await?,
            });
        }
        let length: u64 = sources.iter().map(Source::length).sum();
        let app = self.app.clone();
        let text = stream::iter(sources).then(move |source| {
            let _charge = &charge;
            source.into_text(app.clone())
        });
        let response = reply::of(answer.status, reply::streamed(text.try_flatten()));
        Ok(response.with("content-type", reply::JSON).with("content-length", length.to_string()))
    }

    async fn source_of(&self, id: FileId, picture_bounds: Option<(u32, u32)>) -> Outcome<Source> {
        let file = self.open(id).await?;
        if let Some(bounds) = picture_bounds
            && let Some(smaller) = picture::shrunk(self.app, &file, bounds, &self.memory).await?
        {
            return Ok(Source::Bytes(smaller));
        }
        Ok(Source::File(Box::new(file)))
    }
}

impl Source {
    fn length(&self) -> u64 {
        match self {
            Self::Text(text) => text.len() as u64,
            Self::Bytes(bytes) => base64::encoded_length(bytes.len() as u64),
            Self::File(file) => base64::encoded_length(file.size),
        }
    }

    async fn into_text(self, app: Arc<App>) -> Result<Text, BoxError> {
        Ok(match self {
            Self::Text(text) => stream::iter([Ok(text)]).boxed(),
            Self::Bytes(bytes) => in_base64(stream::iter([Ok(bytes)]).boxed()),
            Self::File(file) => {
                let bytes = download::read_audited(&app, &file, 0..file.size).await.map_err(io::Error::other)?;
                in_base64(bytes.map_err(BoxError::from).boxed())
            }
        })
    }
}

fn in_base64(bytes: Text) -> Text {
    let start = Some((bytes, Bytes::new(), Encoder::default()));
    let next_text = |state: Option<(Text, Bytes, Encoder)>| async move {
        let Some((mut bytes, mut piece, mut encoder)) = state else { return Ok(None) };
        if piece.is_empty() {
            let Some(next) = bytes.try_next().await? else { return Ok(Some((encoder.finish().into(), None))) };
            piece = next;
        }
        let text = encoder.push(&piece.split_to(piece.len().min(SLICE_BYTES)));
        Ok(Some((text.into(), Some((bytes, piece, encoder)))))
    };
    stream::try_unfold(start, next_text).boxed()
}

/// The size of a file whose range has been refused.
#[derive(Clone)]
struct WholeSize(u64);

/// Makes the reply of an error, whose status and body an interface has written.
pub fn error_reply(call: &Call, refusal: &Refusal, status: u16, body: &Value) -> Response {
    let mut response = reply::json(status, body);
    if refusal.code != Code::QuotaExceeded.name() {
        response = reply::with_advice(response);
    }
    if let Some(seconds) = refusal.retry_after_seconds {
        response = response.with("retry-after", seconds.to_string());
    }
    if let Some(WholeSize(size)) = call.head.extensions.get() {
        response = response.with("content-range", format!("bytes */{size}"));
    }
    if refusal.code == Code::Throttled.name() {
        response.extensions_mut().insert(audit::FromItemServer);
    }
    response
}
