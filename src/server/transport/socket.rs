//! A TCP stream that reports its progress, keeps its reads small on a crowded server, and closes gently.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};
use tokio_util::sync::CancellationToken;

use super::connection::Connection;

/// The memory that the read buffers of all connections share. hyper grows a buffer only when a read fills it, so
/// limiting the size of each read limits the buffer.
const READ_BUDGET_BYTES: usize = 16 << 20;
/// A read may always be this large, however many connections share the budget.
const MIN_READ_BYTES: usize = 15 << 10;
/// How much is read at once for TLS, which by itself asks for 4 KiB at a time.
const MAX_READ_AHEAD_BYTES: usize = 128 << 10;
/// A socket that is closing reads on for at most this long.
const LINGER_TIME: Duration = Duration::from_secs(30);
/// It stops sooner if the client sends nothing for this long.
const LINGER_SILENCE: Duration = Duration::from_secs(2);
const DISCARD_BUFFER_BYTES: usize = 32 << 10;

/// An accepted TCP stream, which tells its [`Connection`] of every read and write.
pub struct Socket {
    stream: TcpStream,
    connection: Arc<Connection>,
    stopping: CancellationToken,
    /// The bytes that have been read and not asked for yet. It is `None` unless the socket reads ahead.
    ahead: Option<BytesMut>,
    /// Present once the sending side has been shut down.
    linger: Option<Linger>,
}

/// The two timers of a socket that is closing.
struct Linger {
    /// Fires when the client has fallen silent.
    silence: Pin<Box<Sleep>>,
    /// When the wait ends, even if the client is still sending.
    deadline: Instant,
}

impl Linger {
    fn start() -> Self {
        Self { silence: Box::pin(tokio::time::sleep(LINGER_SILENCE)), deadline: Instant::now() + LINGER_TIME }
    }
}

impl Socket {
    /// Wraps an accepted stream. Once `stopping` is cancelled, closing it waits for nothing.
    pub fn new(stream: TcpStream, connection: Arc<Connection>, stopping: CancellationToken) -> Self {
        Self { stream, connection, stopping, ahead: None, linger: None }
    }

    /// Makes the socket read more than it is asked for, which saves system calls for a reader that asks for little.
    pub fn reading_ahead(self) -> Self {
        Self { ahead: Some(BytesMut::new()), ..self }
    }

    fn max_read_bytes(&self) -> usize {
        let share_bytes = READ_BUDGET_BYTES / self.connection.connections_in_table();
        share_bytes.max(MIN_READ_BYTES)
    }

    fn record_write(&self, written: &Poll<io::Result<usize>>) {
        self.connection.set_write_blocked(written.is_pending());
        if let Poll::Ready(Ok(bytes)) = written {
            self.connection.record_bytes(*bytes);
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let max_bytes = self.max_read_bytes();
        if let Self { stream, connection, ahead: Some(ahead), .. } = &mut *self {
            if ahead.is_empty() {
                let read_bytes = ready!(poll_fill(stream, context, ahead, max_bytes.min(MAX_READ_AHEAD_BYTES)))?;
                connection.record_bytes(read_bytes);
            }
            let count = ahead.len().min(buffer.remaining());
            buffer.put_slice(&ahead[..count]);
            ahead.advance(count);
            if ahead.is_empty() {
                // A connection that waits keeps no memory.
                *ahead = BytesMut::new();
            }
            return Poll::Ready(Ok(()));
        }

        let filled_before = buffer.filled().len();
        if buffer.remaining() <= max_bytes {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        } else {
            let mut front = ReadBuf::new(buffer.initialize_unfilled_to(max_bytes));
            ready!(Pin::new(&mut self.stream).poll_read(context, &mut front))?;
            let read_bytes = front.filled().len();
            buffer.advance(read_bytes);
        }

        self.connection.record_bytes(buffer.filled().len() - filled_before);
        Poll::Ready(Ok(()))
    }
}

/// Reads into an empty buffer, and returns how much has come.
fn poll_fill(
    stream: &TcpStream,
    context: &mut Context<'_>,
    buffer: &mut BytesMut,
    max_bytes: usize,
) -> Poll<io::Result<usize>> {
    while stream.poll_read_ready(context)?.is_ready() {
        buffer.reserve(max_bytes);
        match stream.try_read_buf(&mut buffer.limit(max_bytes)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            read => return Poll::Ready(read),
        }
    }
    *buffer = BytesMut::new();
    Poll::Pending
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.record_write(&written);
        written
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.record_write(&written);
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Shuts down the sending side, then reads and discards until the client closes or falls silent.
    ///
    /// Closing with bytes unread resets the connection, and a client that is still sending would never see its refusal.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let socket = self.get_mut();
        if socket.linger.is_none() {
            ready!(Pin::new(&mut socket.stream).poll_shutdown(context))?;
        }
        let linger = socket.linger.get_or_insert_with(Linger::start);

        let mut discarded = [const { MaybeUninit::uninit() }; DISCARD_BUFFER_BYTES];
        while !socket.stopping.is_cancelled() && Instant::now() < linger.deadline {
            let mut buffer = ReadBuf::uninit(&mut discarded);
            let Poll::Ready(read) = Pin::new(&mut socket.stream).poll_read(context, &mut buffer) else {
                return linger.silence.as_mut().poll(context).map(Ok);
            };
            let has_client_closed = read.is_err() || buffer.filled().is_empty();
            if has_client_closed {
                break;
            }
            linger.silence.as_mut().reset(Instant::now() + LINGER_SILENCE);
        }
        Poll::Ready(Ok(()))
    }
}
