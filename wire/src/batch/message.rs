//! The parts that a batch consists of.

use std::ops::Range;

use bytes::Bytes;

use crate::text::{excerpt, strip_prefix_any_case};
use crate::{Result, malformed};

const HTTP_STATUSES: Range<u16> = 100..600;

/// The names and values of a message's headers, in their order.
pub type Headers = Vec<(String, String)>;

/// Returns the value of the first header of this name, whatever the case of the name.
pub fn header<'a>(headers: &'a Headers, name: &str) -> Option<&'a str> {
    let (_, value) = headers.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))?;
    Some(value)
}

/// An HTTP request or response inside a batch.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    /// The label that pairs a response with its request. A later request can refer to this one as `$label`.
    pub content_id: Option<String>,
    /// The request line or the status line.
    pub first_line: String,
    pub headers: Headers,
    pub body: Bytes,
}

/// One entry of a batch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Part {
    Message(Message),
    /// A group of parts that succeed or fail together.
    ChangeSet(Vec<Part>),
}

impl Message {
    /// Returns a request's method, in upper case, and its URL.
    ///
    /// The HTTP version may be missing, and the URL may hold spaces.
    pub fn request_line(&self) -> Result<(String, &str)> {
        let is_method = |word: &str| word.bytes().all(|byte| byte.is_ascii_alphabetic());

        match self.first_line.split_once([' ', '\t']) {
            Some((method, rest)) if is_method(method) => {
                let url = without_http_version(rest).trim();
                Ok((method.to_ascii_uppercase(), url))
            }
            _ => {
                let line = excerpt(&self.first_line);
                malformed(format!("{line} is not a request line such as `POST File HTTP/1.1`"))
            }
        }
    }

    /// Returns how many bytes of text the message holds, without the separators that a batch adds.
    pub fn length(&self) -> usize {
        let id_bytes = self.content_id.as_ref().map_or(0, String::len);
        let header_bytes: usize = self.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        id_bytes + self.first_line.len() + header_bytes + self.body.len()
    }

    /// Returns a response's status, or `None` if the first line is no status line.
    pub fn status(&self) -> Option<u16> {
        let version_and_status = strip_prefix_any_case(&self.first_line, "HTTP/")?;
        let digits = version_and_status.split_whitespace().nth(1)?;
        let status = digits.parse().ok()?;
        HTTP_STATUSES.contains(&status).then_some(status)
    }
}

/// Cuts a last word such as `HTTP/1.1` off a request line.
fn without_http_version(line: &str) -> &str {
    match line.rsplit_once(' ') {
        Some((url, last_word)) if strip_prefix_any_case(last_word, "HTTP/").is_some() => url,
        _ => line,
    }
}

/// Returns every message in order, whatever change sets it stands in.
pub fn flatten(parts: Vec<Part>) -> Vec<Message> {
    let mut messages = Vec::new();
    for part in parts {
        match part {
            Part::Message(message) => messages.push(message),
            Part::ChangeSet(inner) => messages.extend(flatten(inner)),
        }
    }
    messages
}
