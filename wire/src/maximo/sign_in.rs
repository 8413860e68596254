//! Where Maximo's clients put their credentials.

use crate::adapters::base64::decode_text;
use crate::text::strip_prefix_any_case;

/// The name of a session's cookie.
pub const SESSION_COOKIE: &str = "JSESSIONID";
/// The parameters of a query that may hold credentials, and so go into no link.
pub const CREDENTIAL_PARAMETERS: [&str; 7] =
    ["apikey", "j_username", "j_password", "_lid", "_lpwd", "maxauth", SESSION_COOKIE];

/// Returns the user and the password in a `maxauth` header, or else in an `Authorization` header. One that cannot be
/// read gives an empty user, so that it is refused as a wrong password is.
pub fn password_in(maxauth: Option<&str>, authorization: Option<&str>) -> Option<(String, String)> {
    // One client leaves out the space after the scheme.
    let encoded = maxauth.or_else(|| strip_prefix_any_case(authorization?, "Basic"))?;
    let decoded = decode_text("a password", encoded).unwrap_or_default();
    let (user, password) = decoded.split_once(':').unwrap_or_default();
    Some((user.into(), password.into()))
}
