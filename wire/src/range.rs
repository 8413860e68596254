//! The Content-Range of an upload and the Range of a download.

use std::ops::Range;

use super::text::{excerpt, strip_prefix_any_case, unsigned};
use super::{Result, malformed};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ContentRange {
    pub range: Range<u64>,
    pub file_size: u64,
}

impl ContentRange {
    pub fn whole(file_size: u64) -> Self {
        Self { range: 0..file_size, file_size }
    }

    pub fn parse(header: &str) -> Result<Self> {
        let refuse = |why: &str| malformed(format!("Content-Range {} {why}", excerpt(header)));
        let spec = strip_prefix_any_case(header.trim(), "bytes").map(|spec| spec.trim_start_matches([' ', '=']));
        let Some((span, Some(file_size))) = spec.and_then(|spec| spec.split_once('/')).map(|(a, b)| (a, unsigned(b)))
        else {
            return refuse("must read `bytes first-last/size`, with the file's whole size");
        };
        if file_size == 0 && matches!(span.trim(), "0--1" | "*") {
            return Ok(Self::whole(0));
        }
        match span.split_once('-').map(|(first, last)| (unsigned(first), unsigned(last))) {
            Some((Some(first), Some(last))) if first > last => refuse("ends before it starts"),
            Some((Some(_), Some(last))) if last >= file_size => refuse("ends past the file: the last byte is size - 1"),
            Some((Some(first), Some(last))) => Ok(Self { range: first..last + 1, file_size }),
            _ => refuse("must read `bytes first-last/size`"),
        }
    }
}

impl std::fmt::Display for ContentRange {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.range.is_empty() {
            true => write!(out, "bytes */{}", self.file_size),
            false => write!(out, "bytes {}-{}/{}", self.range.start, self.range.end - 1, self.file_size),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Wanted {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// A malformed header, or one with several ranges, asks for the whole file, as HTTP allows.
pub fn wanted(header: &str, size: u64) -> Wanted {
    let spec = strip_prefix_any_case(header.trim(), "bytes=").and_then(|spec| spec.split_once('-'));
    let Some((first, last)) = spec else { return Wanted::Whole };
    let range = match (unsigned(first), unsigned(last)) {
        (Some(first), Some(last)) if first <= last => first..last.saturating_add(1).min(size),
        (Some(first), None) if last.trim().is_empty() => first..size,
        (None, Some(count)) if first.trim().is_empty() => size.saturating_sub(count)..size,
        _ => return Wanted::Whole,
    };
    if range.is_empty() { Wanted::Unsatisfiable } else { Wanted::Part(range) }
}
