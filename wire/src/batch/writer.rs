//! Writes parts as a batch.

use memchr::memmem;
use xxhash_rust::xxh3::Xxh3Default;

use super::message::{Message, Part};

const LINE_END: &[u8] = b"\r\n";

/// Writes the parts as a batch, and returns its Content-Type and its body.
pub fn write(parts: &[Part]) -> (String, Vec<u8>) {
    let contents: Vec<_> = parts.iter().map(write_part).collect();
    let boundary = unused_boundary(&contents);
    let opening = format!("--{boundary}\r\n");
    let closing = format!("--{boundary}--\r\n");

    let part_bytes: usize = contents.iter().map(|content| opening.len() + content.len() + LINE_END.len()).sum();
    let mut body = Vec::with_capacity(part_bytes + closing.len());
    for content in contents {
        body.extend_from_slice(opening.as_bytes());
        body.extend_from_slice(&content);
        body.extend_from_slice(LINE_END);
    }
    body.extend_from_slice(closing.as_bytes());

    (format!("multipart/mixed; boundary={boundary}"), body)
}

/// Returns a boundary that occurs in none of the contents.
///
/// It is derived from their hash, so that nobody can know it in advance and put it inside them.
fn unused_boundary(contents: &[Vec<u8>]) -> String {
    let mut hasher = Xxh3Default::new();
    for content in contents {
        hasher.update(content);
    }

    let mut number = hasher.digest128();
    loop {
        let boundary = format!("batch_{number:032x}");
        let occurs = contents.iter().any(|content| memmem::find(content, boundary.as_bytes()).is_some());
        if !occurs {
            return boundary;
        }
        number = number.wrapping_add(1);
    }
}

fn write_part(part: &Part) -> Vec<u8> {
    match part {
        Part::Message(message) => write_message(message),
        Part::ChangeSet(parts) => {
            let (content_type, body) = write(parts);
            let head = format!("Content-Type: {content_type}\r\n\r\n");
            [head.as_bytes(), &body].concat()
        }
    }
}

/// Writes the headers of the part, and then the HTTP message with its own headers.
fn write_message(message: &Message) -> Vec<u8> {
    let mut head = String::from("Content-Type: application/http\r\nContent-Transfer-Encoding: binary\r\n");
    if let Some(id) = &message.content_id {
        push_header(&mut head, "Content-ID", id);
    }
    head.push_str("\r\n");

    head.push_str(&message.first_line);
    head.push_str("\r\n");
    for (name, value) in &message.headers {
        push_header(&mut head, name, value);
    }

    [head.as_bytes(), LINE_END, &message.body].concat()
}

fn push_header(head: &mut String, name: &str, value: &str) {
    head.extend([name, ": ", value, "\r\n"]);
}
