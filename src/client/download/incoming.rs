//! A vault's reply to a download request: what the file is, and a stream of its bytes.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::Xxh3;
use chunkvault_base::credentials::header_text;
use chunkvault_wire::disposition;
use chunkvault_wire::range::ContentRange;
use chunkvault_wire::text::parse_unsigned;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, Request, Response, Uri};
use http_body_util::{BodyDataStream, BodyExt};
use hyper::body::Incoming;

use crate::client::{ClientError, Result};
use crate::upstream::SendError;
use crate::upstream::http_client::with_causes;

/// A file as the headers of a download describe it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileInfo {
    pub name: String,
    /// The size of the whole file, also when only its end was asked for.
    pub size: u64,
    /// The file's digest. It is none from a vault whose ETag is something else.
    pub xxh3: Option<Xxh3>,
}

/// A download that has begun. Its bytes have not been verified.
pub struct IncomingFile {
    pub file: FileInfo,
    pub bytes: BoxStream<'static, Result<Bytes>>,
}

/// Starts a request for the bytes of a file from `offset` to its end.
pub fn request(method: Method, url: &str, offset: u64) -> http::request::Builder {
    let request = Request::builder().method(method).uri(url);
    if offset > 0 { request.header("range", format!("bytes={offset}-")) } else { request }
}

impl IncomingFile {
    /// Reads the reply to a [`request`] for the bytes from `offset` on. The stream fails once the vault has sent
    /// nothing for as long as `silence`.
    pub fn new(url: Uri, response: Response<Incoming>, offset: u64, silence: Duration) -> Result<Self> {
        let Some(size) = file_size(&response, offset) else {
            let status = response.status();
            let message = format!("the vault answered {status} without the bytes that were asked for");
            return Err(ClientError::Other(message));
        };
        let headers = response.headers();
        let name = header_text(headers, "content-disposition").and_then(|header| disposition::file_name(&header));
        let xxh3 = header_text(headers, "etag").and_then(|etag| etag.trim_matches('"').parse().ok());
        let file = FileInfo { name: name.unwrap_or_default(), size, xxh3 };

        let body = WatchedBody { pieces: response.into_body().into_data_stream(), url, silence };
        let bytes = stream::try_unfold(body, WatchedBody::next_piece).boxed();
        Ok(Self { file, bytes })
    }
}

/// Returns the size of the whole file, if the reply holds exactly its bytes from `offset` to the end.
fn file_size(response: &Response<Incoming>, offset: u64) -> Option<u64> {
    let headers = response.headers();
    match response.status().as_u16() {
        200 if offset == 0 => parse_unsigned(&header_text(headers, "content-length")?),
        206 => {
            let part = ContentRange::parse(&header_text(headers, "content-range")?).ok()?;
            let is_the_rest = part.range == (offset..part.file_size);
            is_the_rest.then_some(part.file_size)
        }
        _ => None,
    }
}

/// The body of a reply, with a limit on the wait for each piece.
struct WatchedBody {
    pieces: BodyDataStream<Incoming>,
    url: Uri,
    silence: Duration,
}

impl WatchedBody {
    /// Returns the next piece and the rest of the body, as [`stream::try_unfold`] wants them.
    async fn next_piece(mut self) -> Result<Option<(Bytes, Self)>> {
        let cause = match tokio::time::timeout(self.silence, self.pieces.try_next()).await {
            Ok(Ok(Some(piece))) => return Ok(Some((piece, self))),
            Ok(Ok(None)) => return Ok(None),
            Ok(Err(error)) => SendError::Lost(with_causes(&error)),
            Err(_elapsed) => SendError::TimedOut,
        };
        Err(ClientError::unreachable(&self.url, cause))
    }
}
