//! The two things that a hook's owner writes: its secret, and the words with which it refuses.

use base64::Engine;
use serde_json::Value;

use crate::text::{LENIENT_BASE64, without_utf8_bom};
use crate::{Result, malformed};

/// How Standard Webhooks marks a secret.
const SECRET_PREFIX: &str = "whsec_";
/// Of a refusal's message, this much is passed on to the client.
pub const MAX_MESSAGE_CHARS: usize = 500;

/// Returns the key that a secret stands for. Standard Webhooks writes it in base64, with or without a prefix. Text that
/// has no prefix and is no base64 is the key itself.
pub fn signing_key(secret: &str) -> Result<Vec<u8>> {
    let secret = secret.trim();
    let key = match secret.strip_prefix(SECRET_PREFIX) {
        Some(encoded) => LENIENT_BASE64.decode(encoded).unwrap_or_default(),
        None => LENIENT_BASE64.decode(secret).unwrap_or_else(|_| secret.into()),
    };
    if key.is_empty() {
        return malformed(format!(
            "expected {SECRET_PREFIX} and then base64, such as `openssl rand -base64 32` prints"
        ));
    }
    Ok(key)
}

/// Returns the message in the body of a hook's refusal, on one line. That is a usual field of its JSON, or else its text.
pub fn refusal_message(body: &[u8]) -> Option<String> {
    let body = without_utf8_bom(body);
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let fields = [&json["message"], &json["error"]["message"], &json["error"], &json["detail"], &json];
    let text = match fields.into_iter().find_map(Value::as_str) {
        Some(text) => text.into(),
        None => String::from_utf8_lossy(body),
    };

    let words = text.split(|character: char| character.is_whitespace() || character.is_control());
    let line = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    let message: String = line.chars().take(MAX_MESSAGE_CHARS).collect();
    (!message.is_empty()).then_some(message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_base64_or_else_itself() {
        for secret in ["whsec_a2V5cw==", "a2V5cw==", "a2V5cw", " whsec_a2V5cw\r"] {
            assert_eq!(signing_key(secret).unwrap(), b"keys", "{secret}");
        }
        assert_eq!(signing_key("top secret!").unwrap(), b"top secret!");
        for wrong in ["whsec_", "whsec_no base64!", " "] {
            assert!(signing_key(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_message_is_found_in_the_usual_places() {
        let bodies = [
            r#"{"message": "not here"}"#,
            r#"{"error": "not here"}"#,
            r#"{"error": {"message": "not here"}}"#,
            r#"{"detail": "not here"}"#,
            r#""not here""#,
            "\u{feff}not\r\n\u{1b}here\n",
        ];
        for body in bodies {
            assert_eq!(refusal_message(body.as_bytes()).as_deref(), Some("not here"), "{body}");
        }
        assert_eq!(refusal_message(b" \n"), None);
    }
}
