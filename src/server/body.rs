//! Reads request bodies, with a timeout on silence and a bound on memory.

use std::borrow::BorrowMut;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use chunkvault_base::memory::{Budget, Charge};
use futures_util::Stream;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::Instant;

use crate::vault::{Code, Error, Result};

/// Up to this much of an unwanted body is read, to keep the connection. A longer one ends it.
const MAX_DRAINED_BYTES: u64 = 256 << 10;
/// The reply waits for that reading, so it may take only this long.
const MAX_DRAIN_TIME: Duration = Duration::from_millis(500);

/// Collects a body in memory, within a limit on its size and within the request's memory budget.
///
/// One buffer may collect several fields of a form in turn. The limit then applies to all of them together.
pub struct Buffer {
    bytes: BytesMut,
    limit_bytes: u64,
    /// All that was ever pushed, including what has been taken out again.
    received_bytes: u64,
    budget: Budget,
    charge: Charge,
}

impl Buffer {
    /// A body this small is not charged to the budget, so that large ones cannot starve sign-ins and ordinary commits.
    pub const UNCHARGED_BYTES: u64 = 16 << 10;

    /// Makes an empty buffer. Its refusals name `--max-commit-size` as the source of `limit_bytes`.
    pub fn new(limit_bytes: u64, budget: &Budget) -> Self {
        Self {
            bytes: BytesMut::new(),
            limit_bytes,
            received_bytes: 0,
            budget: budget.clone(),
            charge: budget.in_transit(),
        }
    }

    /// Appends a piece, unless it would exceed the limit or the budget.
    pub fn push(&mut self, piece: &[u8]) -> Result<()> {
        self.received_bytes += piece.len() as u64;
        self.require_within_limit(self.received_bytes)?;
        if self.received_bytes > Self::UNCHARGED_BYTES {
            self.charge.grow(piece.len())?;
        }
        self.bytes.extend_from_slice(piece);
        Ok(())
    }

    /// Takes out the collected bytes, which count against the budget for as long as they live.
    pub fn take(&mut self) -> Bytes {
        let bytes = std::mem::take(&mut self.bytes).freeze();
        let charge = std::mem::replace(&mut self.charge, self.budget.in_transit());
        charge.attach_to(bytes)
    }

    fn require_within_limit(&self, bytes: u64) -> Result<()> {
        let limit_bytes = self.limit_bytes;
        if bytes > limit_bytes {
            return Code::BodyTooLarge.fail(format!("the body is larger than --max-commit-size ({limit_bytes} bytes)"));
        }
        Ok(())
    }
}

/// The body of a request. It knows how much of it is unread, which decides whether the connection can be used again.
pub struct RequestBody {
    /// `None` once the body has ended, has failed, or has been handed over.
    incoming: Option<Incoming>,
    max_silence: Duration,
    /// The client waits for 100 Continue, which the first read sends.
    awaits_continue: bool,
    /// Some of the body may still be on the connection, where it can no longer be read.
    is_abandoned: bool,
}

impl RequestBody {
    /// Wraps hyper's body. A read fails when the client has sent nothing for `max_silence`.
    pub fn new(incoming: Incoming, max_silence: Duration, awaits_continue: bool) -> Self {
        let incoming = if incoming.is_end_stream() { None } else { Some(incoming) };
        Self { incoming, max_silence, awaits_continue, is_abandoned: false }
    }

    /// Returns the number of unread bytes, which is known unless the transfer encoding is chunked.
    pub fn length(&self) -> Option<u64> {
        match &self.incoming {
            Some(incoming) => incoming.size_hint().exact(),
            None => Some(0),
        }
    }

    /// Returns whether the body is known to have no unread bytes.
    pub fn is_empty(&self) -> bool {
        self.length() == Some(0)
    }

    /// Returns the next piece, which is never empty, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        self.awaits_continue = false;
        let deadline = Instant::now() + self.max_silence;

        while let Some(incoming) = &mut self.incoming
            && !incoming.is_end_stream()
        {
            let frame = match tokio::time::timeout_at(deadline, incoming.frame()).await {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => break,
                Ok(Some(Err(error))) => {
                    let message = format!("the body broke off ({error}); send it again");
                    return Err(self.abandon(Code::BodyInterrupted, &message));
                }
                Err(_elapsed) => {
                    let message = "the body was silent for --body-timeout; send it again";
                    return Err(self.abandon(Code::BodyTimeout, message));
                }
            };
            // Trailers, and the empty frames of HTTP/2, do not end the silence.
            if let Ok(piece) = frame.into_data()
                && !piece.is_empty()
            {
                return Ok(Some(piece));
            }
        }

        self.incoming = None;
        Ok(None)
    }

    /// Reads the whole body through `buffer`. One that declares too great a length is refused unread.
    pub async fn read_into(&mut self, buffer: &mut Buffer) -> Result<Bytes> {
        buffer.require_within_limit(self.length().unwrap_or(0))?;
        while let Some(piece) = self.next().await? {
            buffer.push(&piece)?;
        }
        Ok(buffer.take())
    }

    /// Moves the unread bytes into a new body, for a handler that passes them on to another server.
    ///
    /// That server may not read them all, so this body counts as abandoned until [`Self::mark_read`].
    pub fn hand_over(&mut self) -> Self {
        self.is_abandoned = self.incoming.is_some();
        Self { incoming: self.incoming.take(), is_abandoned: false, ..*self }
    }

    /// Lends the unread bytes to a task that may outlive the request. Until [`Self::take_back`], they count as abandoned.
    pub fn lend(&mut self) -> LentBody {
        LentBody(Arc::new(tokio::sync::Mutex::new(self.hand_over())))
    }

    /// Takes back what the task has left unread, unless it is still reading.
    pub fn take_back(&mut self, lent: LentBody) {
        if let Some(body) = Arc::into_inner(lent.0) {
            *self = body.into_inner();
        }
    }

    /// Notes that the bytes that were handed over have been read to their end.
    pub fn mark_read(&mut self) {
        self.is_abandoned = false;
    }

    /// Reads and discards a short unread rest, and returns whether the connection can take another request.
    pub async fn drain(mut self) -> bool {
        _ = tokio::time::timeout(MAX_DRAIN_TIME, self.discard_short_rest()).await;
        self.incoming.is_none() && !self.is_abandoned
    }

    async fn discard_short_rest(&mut self) {
        // A read would invite the client to send a body that nobody wants.
        if self.awaits_continue {
            return;
        }

        let mut drained_bytes = 0;
        while drained_bytes + self.length().unwrap_or(0) <= MAX_DRAINED_BYTES {
            let Ok(Some(piece)) = self.next().await else {
                return;
            };
            drained_bytes += piece.len() as u64;
        }
    }

    /// Gives up on the rest of the body, and returns the error that says why.
    fn abandon(&mut self, code: Code, message: &str) -> Error {
        self.incoming = None;
        self.is_abandoned = true;
        code.because(message)
    }
}

/// A body that another task reads.
pub struct LentBody(Arc<tokio::sync::Mutex<RequestBody>>);

impl LentBody {
    /// Returns the stream that the task reads.
    pub fn pieces(&self) -> impl Stream<Item = Result<Bytes>> + Send + use<> {
        futures_util::stream::try_unfold(self.0.clone(), |body| async {
            let piece = body.lock().await.next().await?;
            Ok(piece.map(|piece| (piece, body)))
        })
    }
}

/// Turns a body, owned or borrowed, into a stream of its pieces.
pub fn pieces(body: impl BorrowMut<RequestBody> + Send) -> impl Stream<Item = Result<Bytes>> + Send {
    futures_util::stream::try_unfold(body, |mut body| async {
        let piece = body.borrow_mut().next().await?;
        Ok(piece.map(|piece| (piece, body)))
    })
}
