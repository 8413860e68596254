//! Byte ranges: the Content-Range header of an upload, and the Range header of a download.
//!
//! HTTP names a range by its first and last byte. The ranges here are Rust's, whose end is one past the last byte.

use std::fmt;
use std::ops::Range;

use crate::text::{excerpt, parse_unsigned, strip_prefix_any_case};
use crate::{Result, malformed};

/// The place of a chunk in its file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ContentRange {
    /// The bytes of the chunk. The range is empty only if the file is.
    pub range: Range<u64>,
    pub file_size: u64,
}

impl ContentRange {
    /// Returns the range of a chunk that is the whole file.
    pub fn whole(file_size: u64) -> Self {
        Self { range: 0..file_size, file_size }
    }

    /// Parses a header such as `bytes 0-99/1000`, and checks that the range lies within the file.
    pub fn parse(header: &str) -> Result<Self> {
        let refuse = |why: &str| malformed(format!("Content-Range {} {why}", excerpt(header)));

        let Some((span, file_size)) = split_off_file_size(header) else {
            return refuse("must read `bytes first-last/size`, with the file's whole size");
        };
        // An empty file has no last byte, so clients write -1 for it, or no span at all.
        if file_size == 0 && matches!(span.trim(), "0--1" | "*") {
            return Ok(Self::whole(0));
        }

        let Some((first, last)) = first_and_last(span) else {
            return refuse("must read `bytes first-last/size`");
        };
        if first > last {
            return refuse("ends before it starts");
        }
        if last >= file_size {
            return refuse("ends past the file: the last byte is size - 1");
        }
        Ok(Self { range: first..last + 1, file_size })
    }
}

/// Splits `bytes 0-99/1000` into `0-99` and 1000. Some clients write `bytes=`, as in a Range header.
fn split_off_file_size(header: &str) -> Option<(&str, u64)> {
    let after_unit = strip_prefix_any_case(header.trim(), "bytes")?;
    let (span, file_size) = after_unit.trim_start_matches([' ', '=']).split_once('/')?;
    Some((span, parse_unsigned(file_size)?))
}

fn first_and_last(span: &str) -> Option<(u64, u64)> {
    let (first, last) = span.split_once('-')?;
    Some((parse_unsigned(first)?, parse_unsigned(last)?))
}

/// Writes the value of a Content-Range header.
impl fmt::Display for ContentRange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.range.is_empty() {
            write!(out, "bytes */{}", self.file_size)
        } else {
            write!(out, "bytes {}-{}/{}", self.range.start, self.range.end - 1, self.file_size)
        }
    }
}

/// The bytes that a download asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RequestedRange {
    Whole,
    /// A range that lies within the file and is not empty.
    Part(Range<u64>),
    /// The range holds no byte of the file.
    Unsatisfiable,
}

/// Applies a Range header to a file of `size` bytes.
///
/// A malformed header, or one with several ranges, asks for the whole file, as HTTP allows.
pub fn requested(header: &str, size: u64) -> RequestedRange {
    let Some(span) = strip_prefix_any_case(header.trim(), "bytes=") else {
        return RequestedRange::Whole;
    };
    let Some((first, last)) = span.split_once('-') else {
        return RequestedRange::Whole;
    };

    let range = match (parse_unsigned(first), parse_unsigned(last)) {
        // `100-199` may reach past the end of the file.
        (Some(first), Some(last)) if first <= last => first..last.saturating_add(1).min(size),
        // `100-` is everything from that byte on.
        (Some(first), None) if last.trim().is_empty() => first..size,
        // `-100` is the last 100 bytes.
        (None, Some(count)) if first.trim().is_empty() => size.saturating_sub(count)..size,
        _ => return RequestedRange::Whole,
    };
    if range.is_empty() { RequestedRange::Unsatisfiable } else { RequestedRange::Part(range) }
}
