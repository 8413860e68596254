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

use crate::staging::{Digests, Hashers};
use crate::{BufferPool, Error, IoContext, Result, blocking};

pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// object_store's own local stream reads 8 KiB at a time, which is ten times slower.
const PIECE_BYTES: u64 = 1 << 20;
const UNPOOLED_PIECE_BYTES: u64 = 32 << 10;

/// An open file. It can be read after its name is gone.
#[derive(Clone)]
pub struct FileReader {
    source: Arc<(File, PathBuf)>,
    buffers: BufferPool,
}

impl FileReader {
    pub fn new(file: File, path: PathBuf, buffers: BufferPool) -> Self {
        Self { source: Arc::new((file, path)), buffers }
    }

    pub async fn open(path: PathBuf, buffers: BufferPool) -> Result<Self> {
        blocking(move || Ok(Self::new(File::open(&path).doing("open", &path)?, path, buffers))).await
    }

    /// Reads one piece ahead of the consumer.
    pub fn read(&self, range: Range<u64>) -> ByteStream {
        let Self { source, buffers } = self.clone();
        let mut offset = range.start;
        let reads = std::iter::from_fn(move || {
            let (start, remaining) = (offset, range.end.checked_sub(offset).filter(|bytes| *bytes > 0)?);
            let buffer = (remaining > UNPOOLED_PIECE_BYTES).then(|| buffers.try_take()).flatten();
            let length = remaining.min(if buffer.is_some() { PIECE_BYTES } else { UNPOOLED_PIECE_BYTES });
            offset += length;
            let source = source.clone();
            Some(blocking(move || {
                let read = |into: &mut [u8]| source.0.read_exact_at(into, start).doing("read", &source.1);
                match buffer {
                    Some(mut buffer) => read(buffer.grow(length as usize)).map(|()| Bytes::from_owner(buffer)),
                    None => {
                        let mut bytes = vec![0; length as usize];
                        read(&mut bytes).map(|()| bytes.into())
                    }
                }
            }))
        });
        stream::iter(reads).buffered(2).boxed()
    }
}

/// Fetches the first piece now, so that damage to a small file is an error status rather than a broken connection.
pub async fn with_first_piece(mut bytes: ByteStream) -> Result<ByteStream> {
    let first = bytes.try_next().await?;
    Ok(stream::iter(first.map(Ok)).chain(bytes).boxed())
}

/// Reads the stream to its end.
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

/// Passes a whole file through, but gives an error in place of its last piece when the digest differs.
pub fn verified(bytes: ByteStream, size: u64, expected: Xxh3) -> ByteStream {
    let step = move |(mut bytes, mut hashers): (ByteStream, Hashers)| async move {
        let piece = bytes.try_next().await?;
        hashers.update(piece.as_deref().unwrap_or_default());
        let is_last = piece.is_none() || hashers.length >= size;
        if is_last && (hashers.length != size || hashers.digests().xxh3 != expected) {
            return Err(Error::Damaged("the stored bytes differ from their digest".into()));
        }
        Ok(piece.map(|piece| (piece, (bytes, hashers))))
    };
    stream::try_unfold((bytes, Hashers::new(false)), step).boxed()
}
