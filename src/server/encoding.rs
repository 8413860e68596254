//! Refusing bodies that are compressed or encoded. The vault stores what it is sent, so it would keep the
//! encoded bytes as the file.

use chunkvault_base::credentials::header_list;
use chunkvault_wire::text::excerpt;
use http::HeaderMap;

use crate::vault::{Code, Result};

/// Each header that names encodings, with those that leave the bytes as they are, or that hyper has undone.
const HARMLESS: [(&str, &[&str]); 3] = [
    ("Content-Encoding", &["identity", "none", "binary", "8bit", "7bit"]),
    ("Transfer-Encoding", &["identity", "chunked"]),
    ("Content-Transfer-Encoding", &["binary", "8bit", "7bit"]),
];

/// For the headers of a request, or of a part of its form.
pub fn require_plain(headers: &HeaderMap) -> Result<()> {
    for (name, harmless) in HARMLESS {
        let listed = header_list(headers, name).unwrap_or_default().to_ascii_lowercase();
        for encoding in listed.split(',').map(str::trim).filter(|encoding| !encoding.is_empty()) {
            // Some clients put their character set here.
            let is_charset = encoding_rs::Encoding::for_label(encoding.as_bytes()).is_some();
            if !harmless.contains(&encoding) && !is_charset {
                return Code::UnsupportedEncoding
                    .fail(format!("{name} {} is not supported; send the plain bytes", excerpt(encoding)));
            }
        }
    }
    Ok(())
}
