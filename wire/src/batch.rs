//! OData batches: `multipart/mixed` bodies whose parts are HTTP messages or further multiparts.
//! multipart-stream cannot read them: it needs a Content-Length on each part and knows no closing delimiter.

use bytes::Bytes;
use memchr::memmem;

use super::text::{excerpt, strip_prefix_any_case};
use super::{MAX_NODES, Result, WireError, malformed, too_deep};

const MAX_HEADERS: usize = 64;
const MAX_MESSAGES: usize = 50_000;

pub type Headers = Vec<(String, String)>;

pub fn header<'a>(headers: &'a Headers, name: &str) -> Option<&'a str> {
    headers.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
}

/// A request or a response.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    pub content_id: Option<String>,
    pub first_line: String,
    pub headers: Headers,
    pub body: Bytes,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Part {
    Message(Message),
    ChangeSet(Vec<Part>),
}

impl Message {
    /// The method, in upper case, and the URL. The HTTP version may be missing, and the URL may hold spaces.
    pub fn request_line(&self) -> Result<(String, &str)> {
        let line = self.first_line.split_once([' ', '\t']);
        let Some((method, rest)) = line.filter(|(method, _)| method.bytes().all(|byte| byte.is_ascii_alphabetic()))
        else {
            return malformed(format!(
                "{} is not a request line such as `POST File HTTP/1.1`",
                excerpt(&self.first_line)
            ));
        };
        let versioned = rest.rsplit_once(' ').filter(|(_, version)| strip_prefix_any_case(version, "HTTP/").is_some());
        Ok((method.to_ascii_uppercase(), versioned.map_or(rest, |(url, _)| url).trim()))
    }

    /// The bytes of its text.
    pub fn length(&self) -> usize {
        let headers: usize = self.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        self.content_id.as_ref().map_or(0, String::len) + self.first_line.len() + headers + self.body.len()
    }

    pub fn status(&self) -> Option<u16> {
        let status = strip_prefix_any_case(&self.first_line, "HTTP/")?.split_whitespace().nth(1)?;
        status.parse().ok().filter(|status| (100..600).contains(status))
    }
}

/// Every message, in order, whatever change sets it stands in.
pub fn flatten(parts: Vec<Part>) -> Vec<Message> {
    let messages = |part| match part {
        Part::Message(message) => vec![message],
        Part::ChangeSet(parts) => flatten(parts),
    };
    parts.into_iter().flat_map(messages).collect()
}

pub fn parse(content_type: &str, body: &Bytes, max_nesting: usize) -> Result<Vec<Part>> {
    let body = body.slice(if body.starts_with(b"\xEF\xBB\xBF") { 3 } else { 0 }..);
    Parser { max_nesting, messages: 0, headers: 0 }.multipart(content_type, &body, 0)
}

struct Parser {
    max_nesting: usize,
    messages: usize,
    headers: usize,
}

impl Parser {
    fn multipart(&mut self, content_type: &str, body: &Bytes, depth: usize) -> Result<Vec<Part>> {
        if depth == self.max_nesting {
            return too_deep("the batch", self.max_nesting);
        }
        let mut parts = Vec::new();
        for content in split(&boundary(content_type)?, body)? {
            let (headers, rest) = split_headers(&content)?;
            self.messages += 1;
            if self.messages > MAX_MESSAGES {
                return Err(too_many_parts());
            }
            parts.push(match header(&headers, "Content-Type").filter(|kind| is_multipart(kind)) {
                Some(kind) => Part::ChangeSet(self.multipart(kind, &rest, depth + 1)?),
                None => Part::Message(self.counted(message(&headers, &rest)?)?),
            });
        }
        Ok(parts)
    }

    fn counted(&mut self, message: Message) -> Result<Message> {
        self.headers += message.headers.len();
        match self.headers > MAX_NODES {
            true => Err(WireError::TooComplex(format!("a batch holds at most {MAX_NODES} headers"))),
            false => Ok(message),
        }
    }
}

fn too_many_parts() -> WireError {
    WireError::TooComplex(format!("a batch holds at most {MAX_MESSAGES} parts"))
}

fn is_multipart(content_type: &str) -> bool {
    strip_prefix_any_case(content_type.trim(), "multipart/mixed").is_some()
}

fn boundary(content_type: &str) -> Result<String> {
    let value = |parameter: &str| {
        let (name, value) = parameter.split_once('=')?;
        name.trim().eq_ignore_ascii_case("boundary").then(|| value.trim().trim_matches('"').to_string())
    };
    match content_type.split(';').find_map(value) {
        Some(boundary) if is_multipart(content_type) && !boundary.is_empty() => Ok(boundary),
        _ => malformed(format!("Content-Type must be `multipart/mixed; boundary=...`, not {}", excerpt(content_type))),
    }
}

/// The contents between delimiters. A body without its closing delimiter was cut short, and is refused.
pub fn split(boundary: &str, body: &Bytes) -> Result<Vec<Bytes>> {
    let delimiter = format!("--{boundary}");
    let (mut contents, mut content_start) = (Vec::new(), None);
    for at in memmem::find_iter(body, &delimiter).filter(|at| *at == 0 || body[at - 1] == b'\n') {
        let after = &body[at + delimiter.len()..];
        let line = &after[..memchr::memchr(b'\n', after).map_or(after.len(), |end| end + 1)];
        let closes = match line.trim_ascii_end() {
            b"" => false,
            b"--" => true,
            _ => continue,
        };
        if let Some(start) = content_start {
            // The line end before a delimiter belongs to the delimiter.
            let content: &[u8] = &body[start..at];
            let content = content.strip_suffix(b"\n").map_or(content, |line| line.strip_suffix(b"\r").unwrap_or(line));
            contents.push(body.slice(start..start + content.len()));
        }
        if closes {
            return Ok(contents);
        }
        if contents.len() > MAX_MESSAGES {
            return Err(too_many_parts());
        }
        content_start = Some(at + delimiter.len() + line.len());
    }
    match content_start {
        Some(_) => {
            malformed(format!("the batch is cut short: it must end with {}", excerpt(&format!("{delimiter}--"))))
        }
        None => malformed(format!("the batch has no line {}; check the boundary in Content-Type", excerpt(&delimiter))),
    }
}

fn split_headers(content: &Bytes) -> Result<(Headers, Bytes)> {
    let mut slots = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let own = |found: &[httparse::Header<'_>]| {
        found
            .iter()
            .map(|header| (header.name.to_string(), String::from_utf8_lossy(header.value).into_owned()))
            .collect()
    };
    // A message without a body may lack the blank line after its headers.
    let padded;
    let parsed = match httparse::parse_headers(content, &mut slots) {
        Ok(httparse::Status::Partial) => {
            padded = [content, &b"\r\n\r\n"[..]].concat();
            httparse::parse_headers(&padded, &mut slots)
        }
        other => other,
    };
    match parsed {
        Ok(httparse::Status::Complete((length, found))) => Ok((own(found), content.slice(length.min(content.len())..))),
        Ok(httparse::Status::Partial) => malformed("a part of the batch ends inside its headers"),
        Err(error) => {
            malformed(format!("a part of the batch has bad headers ({error}); a blank line must follow them"))
        }
    }
}

/// The delimiter ends the body, so an inner Content-Length is ignored.
fn message(part_headers: &Headers, content: &Bytes) -> Result<Message> {
    let content = content.slice(content.len() - content.trim_ascii_start().len()..);
    let line_end = memchr::memchr(b'\n', &content).map_or(content.len(), |end| end + 1);
    let first_line = String::from_utf8_lossy(&content[..line_end]).trim().to_string();
    let (headers, body) = split_headers(&content.slice(line_end..))?;
    let content_id = header(part_headers, "Content-ID").or(header(&headers, "Content-ID")).map(str::to_string);
    Ok(Message { content_id, first_line, headers, body })
}

/// Returns the Content-Type and the body.
pub fn write(parts: &[Part]) -> (String, Vec<u8>) {
    let contents: Vec<_> = parts.iter().map(write_part).collect();
    // Derived from the contents, so that nobody can put the boundary inside them.
    let mut hasher = xxhash_rust::xxh3::Xxh3Default::new();
    contents.iter().for_each(|content| hasher.update(content));
    let mut seed = hasher.digest128();
    let boundary = loop {
        let boundary = format!("batch_{seed:032x}");
        if contents.iter().all(|content| memmem::find(content, boundary.as_bytes()).is_none()) {
            break boundary;
        }
        seed = seed.wrapping_add(1);
    };
    let (opening, closing) = (format!("--{boundary}\r\n"), format!("--{boundary}--\r\n"));
    let length: usize = contents.iter().map(|content| opening.len() + content.len() + 2).sum();
    let mut body = Vec::with_capacity(length + closing.len());
    for content in contents {
        body.extend_from_slice(opening.as_bytes());
        body.extend_from_slice(&content);
        body.extend_from_slice(b"\r\n");
    }
    body.extend_from_slice(closing.as_bytes());
    (format!("multipart/mixed; boundary={boundary}"), body)
}

fn write_part(part: &Part) -> Vec<u8> {
    match part {
        Part::ChangeSet(parts) => {
            let (content_type, body) = write(parts);
            [b"Content-Type: ", content_type.as_bytes(), b"\r\n\r\n", &body].concat()
        }
        Part::Message(message) => {
            let mut head = String::from("Content-Type: application/http\r\nContent-Transfer-Encoding: binary\r\n");
            head.extend(message.content_id.iter().flat_map(|id| ["Content-ID: ", id, "\r\n"]));
            head.extend(["\r\n", &message.first_line, "\r\n"]);
            head.extend(message.headers.iter().flat_map(|(name, value)| [name, ": ", value, "\r\n"]));
            [head.as_bytes(), b"\r\n", &message.body].concat()
        }
    }
}
