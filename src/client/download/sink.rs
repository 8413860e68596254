//! Writing out the bytes of a download, and hashing them on the way.

use std::io::Write;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use chunkvault_storage::{BufferPool, FileReader, IoContext, blocking};
use futures_util::TryStreamExt;
use tokio::fs::File;
use xxhash_rust::xxh3::Xxh3Default;

use super::incoming::FileInfo;
use crate::client::{ClientError, Result};

/// Takes the bytes of one file in order, and keeps their count and their running digest.
pub struct Sink {
    /// It is lent to a blocking thread for each write, and does not come back from one that fails.
    writer: Option<Box<dyn Write + Send>>,
    /// Names the output in an error.
    path: PathBuf,
    length_bytes: u64,
    hasher: Box<Xxh3Default>,
}

impl Sink {
    /// Makes a sink that writes to stdout.
    pub fn stdout() -> Self {
        Self {
            writer: Some(Box::new(std::io::stdout())),
            path: "stdout".into(),
            length_bytes: 0,
            hasher: Box::default(),
        }
    }

    /// Makes a sink that goes on from what an earlier run has left at `path`.
    ///
    /// More than `file_size` bytes cannot be the start of this file, so they are thrown away.
    pub async fn append_to(path: &Path, file_size: u64) -> Result<Self> {
        let file = File::options().append(true).create(true).open(path).await.doing("create", path)?;
        let found_bytes = file.metadata().await.doing("inspect", path)?.len();
        let length_bytes = if found_bytes <= file_size { found_bytes } else { 0 };
        file.set_len(length_bytes).await.doing("truncate", path)?;
        let writer = Box::new(file.into_std().await);

        let mut hasher = Box::<Xxh3Default>::default();
        let mut earlier = FileReader::open(path.to_owned(), BufferPool::default()).await?.read(0..length_bytes);
        while let Some(piece) = earlier.try_next().await? {
            hasher.update(&piece);
        }
        Ok(Self { writer: Some(writer), path: path.to_owned(), length_bytes, hasher })
    }

    /// Sends the bytes to come to a device or a named pipe instead.
    pub async fn redirect_to(&mut self, path: &Path) -> Result<()> {
        let device = File::options().write(true).open(path).await.doing("open", path)?;
        self.writer = Some(Box::new(device.into_std().await));
        Ok(())
    }

    /// Returns how many bytes of the file the sink has taken, with those of an earlier run.
    pub fn length_bytes(&self) -> u64 {
        self.length_bytes
    }

    /// Hashes the next piece of the file, and writes it out.
    pub async fn write(&mut self, piece: Bytes) -> Result<()> {
        self.hasher.update(&piece);
        self.length_bytes += piece.len() as u64;

        let Some(mut writer) = self.writer.take() else { return Ok(()) };
        let path = self.path.clone();
        let written = blocking(move || {
            writer.write_all(&piece).doing("write", &path)?;
            writer.flush().doing("write", &path)?;
            Ok(writer)
        });
        self.writer = Some(written.await?);
        Ok(())
    }

    /// Fails unless the bytes so far have the file's size and, if the vault has told one, its digest.
    pub fn verify(&self, file: &FileInfo) -> Result<()> {
        let has_size = self.length_bytes == file.size;
        let has_digest = file.xxh3.is_none_or(|xxh3| xxh3.0 == self.hasher.digest128());
        if has_size && has_digest { Ok(()) } else { Err(ClientError::Damaged) }
    }
}
