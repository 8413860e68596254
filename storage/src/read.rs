//! Streams of stored bytes, and the check that keeps damage from passing as good.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::Xxh3;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

use crate::buffers::{Buffer, BufferPool};
use crate::digest::{Digests, Hashers};
use crate::{Error, IoContext, Result, blocking};

/// The bytes of a file or of a range of it, in pieces.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// How much is read into a pooled buffer. object_store's own local stream reads 8 KiB at a time, which is ten times
/// slower.
const POOLED_PIECE_BYTES: u64 = 1 << 20;
/// How much is read at a time while the pool has no buffer to spare.
const UNPOOLED_PIECE_BYTES: u64 = 32 << 10;
/// The piece that the consumer waits for, and the one after it.
const READS_AT_ONCE: usize = 2;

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
        let pieces = Pieces { reader: self.clone(), unread: range };
        let reads = pieces.map(|piece| blocking(move || piece.read()));
        stream::iter(reads).buffered(READS_AT_ONCE).boxed()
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
        let buffer = if unread_bytes > UNPOOLED_PIECE_BYTES { self.reader.buffers.try_take() } else { None };
        let max_length = if buffer.is_some() { POOLED_PIECE_BYTES } else { UNPOOLED_PIECE_BYTES };
        let length = unread_bytes.min(max_length);

        self.unread.start += length;
        Some(Piece { source: self.reader.source.clone(), offset, length: length as usize, buffer })
    }
}

/// One read that is yet to be made.
struct Piece {
    source: Arc<OpenFile>,
    offset: u64,
    length: usize,
    buffer: Option<Buffer>,
}

impl Piece {
    /// Makes the read. This function blocks.
    fn read(self) -> Result<Bytes> {
        let OpenFile { file, path } = &*self.source;
        match self.buffer {
            Some(mut buffer) => {
                file.read_exact_at(buffer.grow(self.length), self.offset).doing("read", path)?;
                Ok(Bytes::from_owner(buffer))
            }
            None => {
                let mut bytes = vec![0; self.length];
                file.read_exact_at(&mut bytes, self.offset).doing("read", path)?;
                Ok(bytes.into())
            }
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
