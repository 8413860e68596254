//! Answers a `Range` header, for downloads and for the blobs of a backup alike.

use std::ops::Range;

use chunkvault_wire::range::{ContentRange, RequestedRange, requested};

use crate::server::reply::{self, Response, WithHeader};
use crate::upstream::http_client::Body;

/// The bytes of a file that a request has asked for.
pub struct Selection {
    pub range: Range<u64>,
    file_size: u64,
    /// Whether they were asked for as a range, even one that covers the whole file.
    is_partial: bool,
}

impl Selection {
    /// Selects what a `Range` header names, or all without one. Returns `None` if the range lies outside the file.
    pub fn of(range_header: Option<String>, file_size: u64) -> Option<Self> {
        let requested_range = match range_header {
            Some(header) => requested(&header, file_size),
            None => RequestedRange::Whole,
        };
        match requested_range {
            RequestedRange::Whole => Some(Self { range: 0..file_size, file_size, is_partial: false }),
            RequestedRange::Part(range) => Some(Self { range, file_size, is_partial: true }),
            RequestedRange::Unsatisfiable => None,
        }
    }

    /// Returns the number of selected bytes.
    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Makes the reply around `body`, with the status and the headers that say which bytes it holds.
    pub fn reply(self, body: Body) -> Response {
        let length = self.bytes().to_string();
        if !self.is_partial {
            return reply::of(200, body).with("content-length", length);
        }
        let content_range = ContentRange { range: self.range, file_size: self.file_size };
        reply::of(206, body).with("content-length", length).with("content-range", content_range.to_string())
    }
}
