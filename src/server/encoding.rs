//! Refuses bodies that are compressed or encoded.
//!
//! The vault stores what it is sent, so it would keep the encoded bytes as the file.

use chunkvault_base::credentials::header_list;
use chunkvault_wire::text::excerpt;
use http::HeaderMap;

use crate::vault::{Code, Result};

/// A header that lists encodings.
struct EncodingHeader {
    name: &'static str,
    /// The encodings that leave the bytes as they are, or that hyper has undone.
    harmless: &'static [&'static str],
}

const ENCODING_HEADERS: [EncodingHeader; 3] = [
    EncodingHeader { name: "Content-Encoding", harmless: &["identity", "none", "binary", "8bit", "7bit"] },
    EncodingHeader { name: "Transfer-Encoding", harmless: &["identity", "chunked"] },
    EncodingHeader { name: "Content-Transfer-Encoding", harmless: &["binary", "8bit", "7bit"] },
];

/// Fails if the headers of a request, or of a part of its form, say that the bytes are encoded.
pub fn require_plain(headers: &HeaderMap) -> Result<()> {
    for EncodingHeader { name, harmless } in ENCODING_HEADERS {
        let Some(listed) = header_list(headers, name) else { continue };

        for encoding in listed.to_ascii_lowercase().split(',').map(str::trim) {
            // Some clients put their character set here.
            let is_charset = encoding_rs::Encoding::for_label(encoding.as_bytes()).is_some();
            if encoding.is_empty() || is_charset || harmless.contains(&encoding) {
                continue;
            }
            let message = format!("{name} {} is not supported; send the plain bytes", excerpt(encoding));
            return Code::UnsupportedEncoding.fail(message);
        }
    }
    Ok(())
}
