//! A caller's credentials: exactly one scheme, never stored and never logged.

use http::header::{HeaderMap, HeaderValue};
use md5::{Digest, Md5};
use sha2::Sha256;

#[derive(Clone, PartialEq, Eq)]
pub enum Credentials {
    Bearer(String),
    ApiKey(String),
    Password { user: String, password: String, database: Option<String> },
}

pub type Fingerprint = [u8; 32];

pub fn sha256(bytes: &[u8]) -> Fingerprint {
    Sha256::digest(bytes).into()
}

/// The form in which an Innovator takes a password.
pub fn md5_hex(password: &str) -> String {
    format!("{:x}", Md5::digest(password))
}

/// A password for someone who has not chosen one: 96 bits of `random`, as hex digits.
pub fn generated_password(random: u128) -> String {
    format!("{:024x}", random >> 32)
}

/// Header text is UTF-8, or else the Latin-1 that older clients send.
pub fn header_text(headers: &HeaderMap, name: &str) -> Option<String> {
    let bytes = headers.get(name)?.as_bytes().trim_ascii();
    let text = str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_string);
    Some(text).filter(|text| !text.is_empty())
}

/// All the lines of a header that holds a list, joined by commas.
pub fn header_list(headers: &HeaderMap, name: &str) -> Option<String> {
    let lines: Vec<_> = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    Some(lines.join(",")).filter(|list| !list.trim().is_empty())
}

impl Credentials {
    pub fn from_headers(headers: &HeaderMap) -> Option<Self> {
        Self::from_fields(|name| header_text(headers, name))
    }

    /// `field` looks up a lower-case name. A token wins over the other schemes.
    pub fn from_fields(field: impl Fn(&str) -> Option<String>) -> Option<Self> {
        let bearer = |value: String| {
            let (scheme, token) = value.split_once(' ')?;
            scheme.eq_ignore_ascii_case("Bearer").then(|| Self::Bearer(token.trim().into()))
        };
        let password = || {
            Some(Self::Password {
                user: field("authuser")?,
                password: field("authpassword")?,
                database: field("database"),
            })
        };
        field("authorization").and_then(bearer).or_else(|| field("apikey").map(Self::ApiKey)).or_else(password)
    }

    pub fn apply(&self, headers: &mut HeaderMap) {
        let mut set = |name: &'static str, value: &str| {
            // A value that cannot be a header is left out, and the item server refuses the rest.
            if let Ok(mut value) = HeaderValue::from_bytes(value.as_bytes()) {
                value.set_sensitive(true);
                headers.insert(name, value);
            }
        };
        match self {
            Self::Bearer(token) => set("authorization", &format!("Bearer {token}")),
            Self::ApiKey(key) => set("apikey", key),
            Self::Password { user, password, database } => {
                set("authuser", user);
                set("authpassword", password);
                database.iter().for_each(|database| set("database", database));
            }
        }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        match self {
            Self::Bearer(secret) | Self::ApiKey(secret) => sha256(secret.as_bytes()),
            Self::Password { user, password, database } => {
                sha256(format!("\0{:?}", (user, password, database)).as_bytes())
            }
        }
    }
}
