//! Request bodies: timed, bounded, and never left in the way of a refusal.

use std::borrow::BorrowMut;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use chunkvault_base::memory::{Budget, Charge};
use futures_util::Stream;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use crate::vault::{Code, Result};

/// Up to this much of an unwanted body is read, to keep the connection. A longer one ends it.
const MAX_DRAINED_BYTES: u64 = 256 << 10;

/// A number of staged bytes that all requests share.
pub struct Allowance {
    total_bytes: u64,
    used_bytes: Arc<AtomicU64>,
}

/// One request's part of an [`Allowance`], given back on drop.
pub struct Share {
    total_bytes: u64,
    used_bytes: Arc<AtomicU64>,
    pub bytes: u64,
}

impl Allowance {
    pub fn new(total_bytes: u64) -> Self {
        Self { total_bytes, used_bytes: Arc::default() }
    }

    pub fn share(&self) -> Share {
        Share { total_bytes: self.total_bytes, used_bytes: self.used_bytes.clone(), bytes: 0 }
    }
}

impl Share {
    /// False when the allowance is used up.
    pub fn grow(&mut self, bytes: usize) -> bool {
        self.bytes += bytes as u64;
        self.used_bytes.fetch_add(bytes as u64, Ordering::Relaxed) + bytes as u64 <= self.total_bytes
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.used_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// Collects a body in memory, within `--max-commit-size`.
pub struct Buffer {
    bytes: BytesMut,
    limit_bytes: u64,
    /// All that it has taken so far.
    received_bytes: u64,
    budget: Budget,
    charge: Charge,
}

impl Buffer {
    /// A body this small is always taken, so that large ones cannot starve sign-ins and ordinary commits.
    pub const ALWAYS_BYTES: u64 = 16 << 10;

    pub fn new(limit_bytes: u64, budget: &Budget) -> Self {
        Self {
            bytes: BytesMut::new(),
            limit_bytes,
            received_bytes: 0,
            budget: budget.clone(),
            charge: budget.in_transit(),
        }
    }

    pub fn check(&self, bytes: u64) -> Result<()> {
        match bytes > self.limit_bytes {
            true => Code::BodyTooLarge
                .fail(format!("the body is larger than --max-commit-size ({} bytes)", self.limit_bytes)),
            false => Ok(()),
        }
    }

    pub fn push(&mut self, piece: &[u8]) -> Result<()> {
        self.received_bytes += piece.len() as u64;
        self.check(self.received_bytes)?;
        if self.received_bytes > Self::ALWAYS_BYTES {
            self.charge.grow(piece.len())?;
        }
        self.bytes.extend_from_slice(piece);
        Ok(())
    }

    /// They count against the budget for as long as they live.
    pub fn take(&mut self) -> Bytes {
        let charge = std::mem::replace(&mut self.charge, self.budget.in_transit());
        charge.attach_to(std::mem::take(&mut self.bytes).freeze())
    }
}

/// The body, owned or borrowed, as a stream.
pub fn pieces(body: impl BorrowMut<RequestBody> + Send) -> impl Stream<Item = Result<Bytes>> + Send {
    futures_util::stream::try_unfold(body, |mut body| async {
        Ok(body.borrow_mut().next().await?.map(|piece| (piece, body)))
    })
}

pub struct RequestBody {
    /// None once it has ended, or has been handed on.
    incoming: Option<Incoming>,
    silence: Duration,
    /// The client waits for 100 Continue, which the first read sends.
    awaits_continue: bool,
    is_abandoned: bool,
}

impl RequestBody {
    pub fn new(incoming: Incoming, silence: Duration, awaits_continue: bool) -> Self {
        Self {
            incoming: Some(incoming).filter(|body| !body.is_end_stream()),
            silence,
            awaits_continue,
            is_abandoned: false,
        }
    }

    /// Known unless the transfer encoding is chunked.
    pub fn length(&self) -> Option<u64> {
        self.incoming.as_ref().map_or(Some(0), |body| body.size_hint().exact())
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        self.awaits_continue = false;
        let deadline = tokio::time::Instant::now() + self.silence;
        while let Some(incoming) = self.incoming.as_mut().filter(|body| !body.is_end_stream()) {
            let failure = match tokio::time::timeout_at(deadline, incoming.frame()).await {
                Ok(Some(Ok(frame))) => match frame.into_data() {
                    Ok(piece) if !piece.is_empty() => return Ok(Some(piece)),
                    // Trailers, and the empty frames of HTTP/2, do not end the silence.
                    _ => continue,
                },
                Ok(None) => break,
                Ok(Some(Err(error))) => {
                    Code::BodyInterrupted.because(format!("the body broke off ({error}); send it again"))
                }
                Err(_) => Code::BodyTimeout.because("the body was silent for --body-timeout; send it again"),
            };
            (self.incoming, self.is_abandoned) = (None, true);
            return Err(failure);
        }
        self.incoming = None;
        Ok(None)
    }

    pub async fn read_into(&mut self, buffer: &mut Buffer) -> Result<Bytes> {
        buffer.check(self.length().unwrap_or(0))?;
        while let Some(piece) = self.next().await? {
            buffer.push(&piece)?;
        }
        Ok(buffer.take())
    }

    /// For a handler that passes the body on. It counts as abandoned until [`Self::mark_read`].
    pub fn hand_over(&mut self) -> Self {
        self.is_abandoned = self.incoming.is_some();
        Self { incoming: self.incoming.take(), is_abandoned: false, ..*self }
    }

    pub fn mark_read(&mut self) {
        self.is_abandoned = false;
    }

    /// Returns whether the connection can take another request.
    pub async fn finish(mut self) -> bool {
        let drain = async {
            let mut drained = 0;
            while self.incoming.is_some()
                && !self.awaits_continue
                && drained + self.length().unwrap_or(0) <= MAX_DRAINED_BYTES
            {
                drained += self.next().await.ok().flatten().map_or(0, |piece| piece.len() as u64);
            }
        };
        _ = tokio::time::timeout(Duration::from_millis(500), drain).await;
        self.incoming.is_none() && !self.is_abandoned
    }
}
