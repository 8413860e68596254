//! Gathers the frames of an HTTP/2 reply before they are encrypted.
//!
//! h2 writes and flushes each frame by itself. A full frame is 9 bytes longer than a TLS record can be, so each would
//! cost a system call and two records.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// How much is passed on at once. With a quarter of this, a download is about a fifth slower.
pub const MAX_GATHERED_BYTES: usize = 256 << 10;
/// A write that has filled a frame of the default size is probably followed by another.
const FULL_FRAME_BYTES: usize = 16 << 10;

/// A stream that passes over a flush which comes straight after a full frame.
///
/// It wakes its task instead. h2 flushes in each poll, so the bytes wait no longer than for the next poll.
pub struct Gathering<Stream> {
    stream: Stream,
    gathered: BytesMut,
    /// How much has been written since the last flush was asked for.
    fresh_bytes: usize,
}

impl<Stream: AsyncWrite + Unpin> Gathering<Stream> {
    /// Wraps a stream that speaks HTTP/2.
    pub fn new(stream: Stream) -> Self {
        Self { stream, gathered: BytesMut::new(), fresh_bytes: 0 }
    }

    /// Passes all gathered bytes on.
    fn poll_pass_on(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.gathered.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.gathered))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.gathered.advance(count),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<Stream: AsyncRead + Unpin> AsyncRead for Gathering<Stream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<Stream: AsyncWrite + Unpin> AsyncWrite for Gathering<Stream> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.gathered.len() == MAX_GATHERED_BYTES {
            ready!(self.poll_pass_on(context))?;
        }
        let length_before = self.gathered.len();
        let offered_bytes: usize = slices.iter().map(|slice| slice.len()).sum();
        if offered_bytes >= FULL_FRAME_BYTES {
            self.gathered.reserve(MAX_GATHERED_BYTES - length_before);
        }
        for slice in slices {
            let count = slice.len().min(MAX_GATHERED_BYTES - self.gathered.len());
            self.gathered.extend_from_slice(&slice[..count]);
        }
        let written = self.gathered.len() - length_before;
        self.fresh_bytes += written;
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.fresh_bytes) >= FULL_FRAME_BYTES {
            context.waker().wake_by_ref();
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_pass_on(context))?;
        // A connection that waits keeps no memory.
        self.gathered = BytesMut::new();
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_pass_on(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
