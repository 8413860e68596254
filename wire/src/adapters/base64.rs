//! Base64 for bytes that come piece by piece.

use ::base64::Engine;

use crate::text::LENIENT_BASE64;
use crate::{Result, malformed};

const GROUP_BYTES: usize = 3;
const GROUP_CHARACTERS: usize = 4;

/// Decodes a whole text. It may have line breaks, and need have no padding.
pub fn decode(text: &str) -> Result<Vec<u8>> {
    let mut decoder = Decoder::default();
    let mut bytes = decoder.push(text.as_bytes())?;
    bytes.extend(decoder.finish()?);
    Ok(bytes)
}

/// Decodes a text that holds another, as UTF-8 or else as the Latin-1 that older clients send.
pub fn decode_text(what: &str, text: &str) -> Result<String> {
    let Ok(bytes) = decode(text) else { return malformed(format!("{what} must be base64")) };
    Ok(String::from_utf8(bytes).unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect()))
}

/// Returns the length of the text for this many bytes.
pub fn encoded_length(bytes: u64) -> u64 {
    bytes.div_ceil(GROUP_BYTES as u64) * GROUP_CHARACTERS as u64
}

/// Turns text into bytes.
#[derive(Default)]
pub struct Decoder {
    /// The characters of a group that is not complete yet.
    waiting: Vec<u8>,
    has_seen_padding: bool,
}

impl Decoder {
    /// Returns the bytes that this piece completes.
    pub fn push(&mut self, piece: &[u8]) -> Result<Vec<u8>> {
        for line in piece.split(u8::is_ascii_whitespace) {
            self.waiting.extend_from_slice(line);
        }
        let complete = self.waiting.len() - self.waiting.len() % GROUP_CHARACTERS;
        self.decode_first(complete)
    }

    /// Returns the last bytes.
    pub fn finish(mut self) -> Result<Vec<u8>> {
        self.decode_first(self.waiting.len())
    }

    fn decode_first(&mut self, characters: usize) -> Result<Vec<u8>> {
        let text = &self.waiting[..characters];
        if text.is_empty() {
            return Ok(Vec::new());
        }
        let bytes = match LENIENT_BASE64.decode(text) {
            Ok(bytes) if !self.has_seen_padding => bytes,
            _ => return malformed("the file's data is not valid base64"),
        };
        self.has_seen_padding = text.ends_with(b"=");
        self.waiting.drain(..characters);
        Ok(bytes)
    }
}

/// Turns bytes into text.
#[derive(Default)]
pub struct Encoder {
    /// The bytes of a group that is not complete yet.
    waiting: Vec<u8>,
}

impl Encoder {
    /// Returns the text that this piece completes.
    pub fn push(&mut self, piece: &[u8]) -> String {
        let mut bytes = [&self.waiting, piece].concat();
        self.waiting = bytes.split_off(bytes.len() - bytes.len() % GROUP_BYTES);
        LENIENT_BASE64.encode(bytes)
    }

    /// Returns the end of the text, with its padding.
    pub fn finish(self) -> String {
        LENIENT_BASE64.encode(self.waiting)
    }
}
