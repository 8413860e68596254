//! A caller's credentials: exactly one scheme, never stored and never logged.

use http::header::{HeaderMap, HeaderValue};
use md5::{Digest, Md5};
use sha2::Sha256;

/// What a caller has sent to prove who they are. It has no `Debug`, so that it cannot end up in a log.
#[derive(Clone, PartialEq, Eq)]
pub enum Credentials {
    /// The token of an `Authorization: Bearer` header. It may also be an API key.
    Bearer(String),
    /// The value of an `apikey` header.
    ApiKey(String),
    /// The `AUTHUSER`, `AUTHPASSWORD` and `DATABASE` of a SOAP client.
    Password { user: String, password: String, database: Option<String> },
}

/// A digest of a secret, under which a cache can know it again without holding it.
pub type Fingerprint = [u8; 32];

/// Returns the SHA-256 of `bytes`.
pub fn sha256(bytes: &[u8]) -> Fingerprint {
    Sha256::digest(bytes).into()
}

/// Returns a password in the form that an Innovator takes: its MD5, as lower-case hex digits.
pub fn md5_hex(password: &str) -> String {
    format!("{:x}", Md5::digest(password))
}

/// Makes a password for someone who has not chosen one: 96 bits of `random`, as hex digits.
pub fn generated_password(random: u128) -> String {
    format!("{:024x}", random >> 32)
}

/// Returns a header's text without the spaces around it, or none if the header is absent or blank.
/// The text is read as UTF-8, or else as the Latin-1 that older clients send.
pub fn header_text(headers: &HeaderMap, name: &str) -> Option<String> {
    let bytes = headers.get(name)?.as_bytes().trim_ascii();
    if bytes.is_empty() {
        return None;
    }
    match str::from_utf8(bytes) {
        Ok(text) => Some(text.to_string()),
        Err(_) => Some(bytes.iter().copied().map(char::from).collect()),
    }
}

/// Returns all the lines of a header that holds a list, joined by commas, or none if the list is blank.
pub fn header_list(headers: &HeaderMap, name: &str) -> Option<String> {
    let lines: Vec<_> = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    let list = lines.join(",");
    if list.trim().is_empty() { None } else { Some(list) }
}

impl Credentials {
    /// Finds the credentials among a request's headers.
    pub fn from_headers(headers: &HeaderMap) -> Option<Self> {
        Self::from_fields(|name| header_text(headers, name))
    }

    /// Finds the credentials among named values, such as a form's. `field` looks up a lower-case name.
    /// A token wins over an API key, and that over a password.
    pub fn from_fields(field: impl Fn(&str) -> Option<String>) -> Option<Self> {
        if let Some(authorization) = field("authorization")
            && let Some(token) = Self::from_authorization(&authorization)
        {
            return Some(token);
        }
        if let Some(key) = field("apikey") {
            return Some(Self::ApiKey(key));
        }
        let user = field("authuser")?;
        let password = field("authpassword")?;
        Some(Self::Password { user, password, database: field("database") })
    }

    /// Reads a value such as `Bearer abc`. Any other scheme gives none.
    pub fn from_authorization(value: &str) -> Option<Self> {
        let (scheme, token) = value.split_once(' ')?;
        scheme.eq_ignore_ascii_case("Bearer").then(|| Self::Bearer(token.trim().into()))
    }

    /// Puts the credentials into the headers of a request to the item server.
    pub fn apply(&self, headers: &mut HeaderMap) {
        match self {
            Self::Bearer(token) => set_secret(headers, "authorization", &format!("Bearer {token}")),
            Self::ApiKey(key) => set_secret(headers, "apikey", key),
            Self::Password { user, password, database } => {
                set_secret(headers, "authuser", user);
                set_secret(headers, "authpassword", password);
                if let Some(database) = database {
                    set_secret(headers, "database", database);
                }
            }
        }
    }

    /// Returns what is left of the credentials once headers have carried them. Those of a form may have spaces around
    /// them, or characters that no header can hold, and must mean the same to an item server in any process.
    pub fn as_headers_carry_them(&self) -> Option<Self> {
        let mut headers = HeaderMap::new();
        self.apply(&mut headers);
        Self::from_headers(&headers)
    }

    /// Returns the key under which caches remember who these credentials belong to.
    pub fn fingerprint(&self) -> Fingerprint {
        match self {
            Self::Bearer(secret) | Self::ApiKey(secret) => sha256(secret.as_bytes()),
            Self::Password { user, password, database } => {
                // No header can hold a zero byte, so no token in one has the fingerprint of a password.
                let all_three = format!("\0{:?}", (user, password, database));
                sha256(all_three.as_bytes())
            }
        }
    }
}

/// A value that cannot be a header is left out, and the item server refuses the rest.
fn set_secret(headers: &mut HeaderMap, name: &'static str, value: &str) {
    if let Ok(mut value) = HeaderValue::from_bytes(value.as_bytes()) {
        value.set_sensitive(true);
        headers.insert(name, value);
    }
}
