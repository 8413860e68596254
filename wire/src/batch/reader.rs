//! Reads a batch into its parts. The bodies of its messages are slices of the input, and are not copied.

use bytes::Bytes;
use memchr::memmem;

use super::message::{Headers, Message, Part, header};
use crate::text::{excerpt, parameter, strip_prefix_any_case, without_utf8_bom};
use crate::{MAX_NODES, Result, malformed, too_complex, too_deep};

const MAX_HEADERS_PER_PART: usize = 64;
const MAX_PARTS: usize = 50_000;

/// Parses the body of a batch. Its boundary is taken from `content_type`.
pub fn parse(content_type: &str, body: &Bytes, max_nesting: usize) -> Result<Vec<Part>> {
    let body = body.slice_ref(without_utf8_bom(body));
    let mut parser = Parser { max_nesting, parts_seen: 0, headers_seen: 0 };
    parser.multipart(content_type, &body, 0)
}

/// Descends into change sets, and counts what it meets, because the limits apply to the batch as a whole.
struct Parser {
    max_nesting: usize,
    parts_seen: usize,
    headers_seen: usize,
}

impl Parser {
    /// Parses the batch itself, at depth 0, or one of its change sets.
    fn multipart(&mut self, content_type: &str, body: &Bytes, depth: usize) -> Result<Vec<Part>> {
        if depth == self.max_nesting {
            return too_deep("the batch", self.max_nesting);
        }

        let boundary = boundary_in(content_type)?;
        let mut parts = Vec::new();
        for content in split(&boundary, body)? {
            parts.push(self.part(&content, depth)?);
        }
        Ok(parts)
    }

    fn part(&mut self, content: &Bytes, depth: usize) -> Result<Part> {
        let part = Entity::parse(content)?;
        self.parts_seen += 1;
        if self.parts_seen > MAX_PARTS {
            return too_many_parts();
        }

        if let Some(content_type) = header(&part.headers, "Content-Type")
            && is_multipart(content_type)
        {
            let inner = self.multipart(content_type, &part.body, depth + 1)?;
            return Ok(Part::ChangeSet(inner));
        }

        let message = message_in(&part)?;
        self.headers_seen += message.headers.len();
        if self.headers_seen > MAX_NODES {
            return too_complex(format!("a batch holds at most {MAX_NODES} headers"));
        }
        Ok(Part::Message(message))
    }
}

fn too_many_parts<T>() -> Result<T> {
    too_complex(format!("a batch holds at most {MAX_PARTS} parts"))
}

fn is_multipart(content_type: &str) -> bool {
    strip_prefix_any_case(content_type.trim(), "multipart/mixed").is_some()
}

fn boundary_in(content_type: &str) -> Result<String> {
    match parameter(content_type, "boundary") {
        Some(boundary) if is_multipart(content_type) && !boundary.is_empty() => Ok(boundary.to_string()),
        _ => malformed(format!("Content-Type must be `multipart/mixed; boundary=...`, not {}", excerpt(content_type))),
    }
}

/// Splits a multipart body into the contents between its delimiter lines.
///
/// A body without its closing delimiter was cut short, and is refused.
pub fn split(boundary: &str, body: &Bytes) -> Result<Vec<Bytes>> {
    let delimiter = format!("--{boundary}");
    let mut contents = Vec::new();
    let mut content_start = None;

    for delimiter_start in memmem::find_iter(body, &delimiter) {
        let starts_a_line = delimiter_start == 0 || body[delimiter_start - 1] == b'\n';
        if !starts_a_line {
            continue;
        }
        let delimiter_end = delimiter_start + delimiter.len();
        let rest_of_line = first_line(&body[delimiter_end..]);
        let is_closing = match rest_of_line.trim_ascii_end() {
            b"" => false,
            b"--" => true,
            // This line is content that only starts like a delimiter.
            _ => continue,
        };

        if let Some(start) = content_start {
            // The line end before a delimiter belongs to the delimiter.
            let content = without_line_end(&body[start..delimiter_start]);
            contents.push(body.slice_ref(content));
        }
        if is_closing {
            return Ok(contents);
        }
        if contents.len() > MAX_PARTS {
            return too_many_parts();
        }
        content_start = Some(delimiter_end + rest_of_line.len());
    }

    if content_start.is_none() {
        let opening = excerpt(&delimiter);
        return malformed(format!("the batch has no line {opening}; check the boundary in Content-Type"));
    }
    let closing = excerpt(&format!("{delimiter}--"));
    malformed(format!("the batch is cut short: it must end with {closing}"))
}

/// Returns the bytes up to and including the first line feed, or all of them if there is none.
fn first_line(bytes: &[u8]) -> &[u8] {
    match memchr::memchr(b'\n', bytes) {
        Some(line_feed) => &bytes[..=line_feed],
        None => bytes,
    }
}

fn without_line_end(bytes: &[u8]) -> &[u8] {
    match bytes {
        [line @ .., b'\r', b'\n'] | [line @ .., b'\n'] => line,
        _ => bytes,
    }
}

/// A block of headers and what follows it. Both a part and the HTTP message inside it have this form.
struct Entity {
    headers: Headers,
    body: Bytes,
}

impl Entity {
    fn parse(content: &Bytes) -> Result<Self> {
        let mut slots = [httparse::EMPTY_HEADER; MAX_HEADERS_PER_PART];
        let padded;
        let mut parsed = httparse::parse_headers(content, &mut slots);
        if let Ok(httparse::Status::Partial) = parsed {
            // A message without a body may lack the blank line after its headers.
            padded = [content, &b"\r\n\r\n"[..]].concat();
            parsed = httparse::parse_headers(&padded, &mut slots);
        }

        match parsed {
            Ok(httparse::Status::Complete((header_bytes, headers))) => {
                // The headers may end inside the padding.
                let body_start = header_bytes.min(content.len());
                Ok(Self { headers: headers.iter().map(owned_header).collect(), body: content.slice(body_start..) })
            }
            Ok(httparse::Status::Partial) => malformed("a part of the batch ends inside its headers"),
            Err(error) => {
                malformed(format!("a part of the batch has bad headers ({error}); a blank line must follow them"))
            }
        }
    }
}

fn owned_header(header: &httparse::Header<'_>) -> (String, String) {
    let value = String::from_utf8_lossy(header.value);
    (header.name.to_string(), value.into_owned())
}

/// Parses the HTTP message that a part carries. The delimiter ends its body, so its own Content-Length is ignored.
fn message_in(part: &Entity) -> Result<Message> {
    let content = part.body.slice_ref(part.body.trim_ascii_start());
    let line = first_line(&content);
    let Entity { headers, body } = Entity::parse(&content.slice(line.len()..))?;

    let first_line = String::from_utf8_lossy(line).trim().to_string();
    let content_id = header(&part.headers, "Content-ID").or(header(&headers, "Content-ID"));
    Ok(Message { content_id: content_id.map(str::to_string), first_line, headers, body })
}
