//! One of the commit log's two files. Everything here blocks.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::{Error, IoContext, Result, durable, failpoint, frame};

/// How far a segment is filled with zeros ahead of its frames. A write over those changes nothing but the bytes, so its
/// sync is much quicker than that of a write which makes the file longer.
const PADDING_BYTES: usize = 512 << 10;
/// Appends that are longer than this would use the zeros up too soon to be worth writing them.
const MAX_PADDED_APPEND_BYTES: usize = PADDING_BYTES / 8;

/// A row of [frames](crate::frame), each of which holds one commit. Zeros may follow, which are no frame.
pub struct Segment {
    /// 0 or 1, which is also the file's name.
    pub number: usize,
    file: File,
    path: PathBuf,
    /// Where its frames end, at the latest.
    pub length: u64,
    /// Where the zeros behind them end.
    padded_length: u64,
    /// Whether a torn frame may stand at its end. A frame behind that would never be read.
    pub may_be_torn: bool,
    /// Whether a read has found more than zeros behind the last good frame. That cannot be told from the bytes of a
    /// user's file, so it is not put back. But it may be the only copy of commits, so it is not destroyed either.
    has_unreadable_rest: bool,
}

impl Segment {
    /// Opens the two segments in this folder. Whatever is missing is created.
    pub fn open_both(dir: &Path) -> Result<[Self; 2]> {
        durable::create_dir(dir)?;
        let segments = [Self::open(dir, 0)?, Self::open(dir, 1)?];
        durable::sync_dir(dir)?;
        Ok(segments)
    }

    fn open(dir: &Path, number: usize) -> Result<Self> {
        let path = dir.join(number.to_string());
        let file = durable::open_for_writing(&path)?;
        let length = file.metadata().doing("inspect", &path)?.len();
        Ok(Self { number, file, path, length, padded_length: 0, may_be_torn: length > 0, has_unreadable_rest: false })
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// Adds frames, which are durable on return. After a failure, any of them may be durable all the same.
    pub fn append(&mut self, frames: &[u8]) -> Result<()> {
        let offset = self.length;
        self.length += frames.len() as u64;
        self.may_be_torn = true;

        self.file.write_all_at(frames, offset).doing("write", &self.path)?;
        if self.length > self.padded_length && frames.len() <= MAX_PADDED_APPEND_BYTES {
            self.padded_length = self.length + PADDING_BYTES as u64;
            // They only save time, so they need not fit.
            _ = self.file.write_all_at(&vec![0; PADDING_BYTES], self.length);
        }
        failpoint("sync.log").doing("sync", &self.path)?;
        durable::sync_file(&self.file, &self.path)?;
        self.may_be_torn = false;
        Ok(())
    }

    /// Passes the contents of each frame to `visit`, up to the first that is torn or damaged.
    pub fn read(&mut self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut unread = BufReader::new(File::open(&self.path).doing("open", &self.path)?);
        let mut end_of_frames = 0;
        while let Some(contents) = frame::read_next(&mut unread).doing("read", &self.path)? {
            visit(&contents)?;
            end_of_frames += (frame::HEAD_BYTES + contents.len()) as u64;
        }

        // The bad frame has been read too, and a damaged length makes it reach over any number of others.
        unread.seek(SeekFrom::Start(end_of_frames)).doing("read", &self.path)?;
        self.has_unreadable_rest = unread.bytes().any(|byte| !matches!(byte, Ok(0)));
        Ok(())
    }

    /// Durably drops all frames.
    pub fn clear(&mut self) -> Result<()> {
        self.may_be_torn = true;
        if self.has_unreadable_rest {
            return self.set_aside();
        }
        self.file.set_len(0).doing("empty", &self.path)?;
        durable::sync_file(&self.file, &self.path)?;
        self.length = 0;
        self.padded_length = 0;
        self.may_be_torn = false;
        Ok(())
    }

    /// Keeps the file under another name, which takes no room on a full disk, and begins an empty one.
    fn set_aside(&mut self) -> Result<()> {
        let mut paths = (1..u32::MAX).map(|count| self.path.with_extension(format!("damaged.{count}")));
        let kept = paths.find(|path| !path.exists()).ok_or(Error::Stopped)?;
        // An earlier try may have failed after this step.
        if self.path.exists() {
            durable::rename_over(&self.path, &kept)?;
            let kept = kept.display();
            tracing::error!(%kept, "part of the commit log is unreadable, and may hold the only copy of the last commits");
        }

        let dir = durable::parent(&self.path);
        let empty = Self::open(dir, self.number)?;
        durable::sync_dir(dir)?;
        *self = empty;
        Ok(())
    }
}
