//! Streams of stored bytes, and the check that keeps damage from passing as good.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::Xxh3;
use futures_util::future::{BoxFuture, MaybeDone, maybe_done};
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryStreamExt};

use crate::buffers::{BUFFER_BYTES, Buffer, BufferPool};
use crate::digest::{Digests, Hashers};
use crate::{Error, IoContext, Result, blocking, cached};

/// The bytes of a file or of a range of it, in pieces.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// How much is read into a pooled buffer. object_store's own local stream reads 8 KiB at a time, which is ten times
/// slower.
const POOLED_PIECE_BYTES: u64 = BUFFER_BYTES as u64;
/// How much is read at a time while the pool has no buffer to spare.
const UNPOOLED_PIECE_BYTES: u64 = 32 << 10;
/// A piece of up to this size is copied from the page cache sooner than another thread could be woken for it.
const MAX_INLINE_PIECE_BYTES: usize = 128 << 10;
/// For a range that is longer than this, the kernel is asked to read further ahead.
const LONG_RANGE_BYTES: u64 = 4 << 20;

/// An open file whose ranges can be streamed. It can still be read after its name is gone.
#[derive(Clone)]
pub struct FileReader {
    source: Arc<OpenFile>,
    buffers: BufferPool,
}

struct OpenFile {
    file: File,
    /// Only for error messages.
    path: PathBuf,
}

impl FileReader {
    /// Wraps a file that has been opened from `path`.
    pub fn new(file: File, path: PathBuf, buffers: BufferPool) -> Self {
        Self { source: Arc::new(OpenFile { file, path }), buffers }
    }

    /// Opens the file at `path` for reading.
    pub async fn open(path: PathBuf, buffers: BufferPool) -> Result<Self> {
        blocking(move || {
            let file = File::open(&path).doing("open", &path)?;
            Ok(Self::new(file, path, buffers))
        })
        .await
    }

    /// Streams a range of the file, reading one piece ahead of the consumer.
    pub fn read(&self, range: Range<u64>) -> ByteStream {
        if range.end.saturating_sub(range.start) > LONG_RANGE_BYTES {
            cached::expect_sequential_reads(&self.source.file);
        }
        let pieces = Pieces { reader: self.clone(), unread: range };
        stream::try_unfold(ReadAhead { pieces, started: None }, ReadAhead::next_piece).boxed()
    }
}

/// The state of a stream of pieces. Each read starts when the one before it has ended: two at once would look like
/// random reads to the kernel, and halve the speed of a file that is not cached.
struct ReadAhead {
    pieces: Pieces,
    started: Option<MaybeDone<BoxFuture<'static, Result<Bytes>>>>,
}

impl ReadAhead {
    async fn next_piece(mut self) -> Result<Option<(Bytes, Self)>> {
        let Some(mut read) = self.started.take().or_else(|| self.start_read()) else { return Ok(None) };
        (&mut read).await;
        let bytes = Pin::new(&mut read).take_output().ok_or(Error::Stopped)??;
        self.started = self.start_read();
        Ok(Some((bytes, self)))
    }

    fn start_read(&mut self) -> Option<MaybeDone<BoxFuture<'static, Result<Bytes>>>> {
        let mut read = maybe_done(self.pieces.next()?.read().boxed());
        // The first poll hands it to a blocking thread.
        (&mut read).now_or_never();
        Some(read)
    }
}

/// Cuts a range into pieces. The size of each depends on whether a pooled buffer is free at that moment.
struct Pieces {
    reader: FileReader,
    unread: Range<u64>,
}

impl Iterator for Pieces {
    type Item = Piece;

    fn next(&mut self) -> Option<Piece> {
        if self.unread.is_empty() {
            return None;
        }
        let offset = self.unread.start;
        let unread_bytes = self.unread.end - offset;
        let pooled = if unread_bytes > UNPOOLED_PIECE_BYTES { self.reader.buffers.try_take() } else { None };
        let max_length = if pooled.is_some() { POOLED_PIECE_BYTES } else { UNPOOLED_PIECE_BYTES };
        let length = unread_bytes.min(max_length);
        self.unread.start += length;

        let memory = match pooled {
            Some(mut buffer) => {
                buffer.grow(length as usize);
                Memory::Pooled(buffer)
            }
            None => Memory::Own(vec![0; length as usize]),
        };
        Some(Piece { source: self.reader.source.clone(), offset, memory })
    }
}

/// One read that is yet to be made.
struct Piece {
    source: Arc<OpenFile>,
    offset: u64,
    memory: Memory,
}

impl Piece {
    async fn read(self) -> Result<Bytes> {
        let Self { source, offset, mut memory } = self;
        let bytes = memory.bytes_mut();
        if bytes.len() <= MAX_INLINE_PIECE_BYTES && cached::read_exact_at(&source.file, bytes, offset) {
            return Ok(memory.into_bytes());
        }
        blocking(move || {
            source.file.read_exact_at(memory.bytes_mut(), offset).doing("read", &source.path)?;
            Ok(memory.into_bytes())
        })
        .await
    }
}

/// What a piece is read into. It has the piece's length.
enum Memory {
    Pooled(Buffer),
    Own(Vec<u8>),
}

impl Memory {
    fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Pooled(buffer) => buffer.as_mut(),
            Self::Own(bytes) => bytes,
        }
    }

    fn into_bytes(self) -> Bytes {
        match self {
            Self::Pooled(buffer) => Bytes::from_owner(buffer),
            Self::Own(bytes) => bytes.into(),
        }
    }
}

/// Fetches the first piece now, so that damage to a small file is an error status rather than a broken connection.
pub async fn with_first_piece(mut bytes: ByteStream) -> Result<ByteStream> {
    let first = bytes.try_next().await?;
    Ok(stream::iter(first.map(Ok)).chain(bytes).boxed())
}

/// Reads the stream to its end, and returns the digests of its bytes.
pub async fn digests_of(mut bytes: ByteStream, with_md5: bool) -> Result<Digests> {
    let mut hashers = Hashers::new(with_md5);
    while let Some(piece) = bytes.try_next().await? {
        hashers = blocking(move || {
            hashers.update(&piece);
            Ok(hashers)
        })
        .await?;
    }
    Ok(hashers.digests())
}

/// Passes a whole file through, but gives an error in place of its last piece when its size or digest differs.
pub fn verified(bytes: ByteStream, size: u64, expected: Xxh3) -> ByteStream {
    let verifier = Verifier { bytes, hashers: Hashers::without_md5(), size, expected };
    stream::try_unfold(verifier, Verifier::next_piece).boxed()
}

/// The state of a [`verified`] stream.
struct Verifier {
    bytes: ByteStream,
    hashers: Hashers,
    size: u64,
    expected: Xxh3,
}

impl Verifier {
    async fn next_piece(mut self) -> Result<Option<(Bytes, Self)>> {
        let piece = self.bytes.try_next().await?;
        if let Some(piece) = &piece {
            self.hashers.update(piece);
        }
        let is_last = piece.is_none() || self.hashers.length >= self.size;
        if is_last && !self.has_seen_expected_bytes() {
            return Err(Error::Damaged("the stored bytes differ from their digest".into()));
        }
        Ok(piece.map(|piece| (piece, self)))
    }

    fn has_seen_expected_bytes(&self) -> bool {
        self.hashers.length == self.size && self.hashers.digests().xxh3 == self.expected
    }
}
