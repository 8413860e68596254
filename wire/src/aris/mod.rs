//! The syntax of the ARIS API.
//!
//! A **group** is a folder, an **object** is a record, and a **model** is a diagram in which objects **occur**.

mod attribute;
mod body;
mod filter;
mod guid;
mod query;
mod route;
mod styled;
mod walk;

use serde_json::{Value, json};

pub use self::attribute::{Attribute, AttributeType, AttributeValue, Language, find_inline_file};
pub use self::body::{Connection, ItemBody, Occurrence};
pub use self::filter::{Matching, parse_filter};
pub use self::guid::Guid;
pub use self::query::{Ordering, Page, Place, Shown, TypeList};
pub use self::route::{Call, Kind, Route, TokenRoute};
pub use self::styled::{as_html, without_markup};
pub use self::walk::{Direction, Step, StepKind, Walk};

/// Where the calls about databases are.
pub const API_ROOT: &str = "/abs/api";
/// Where tokens are made and ended.
pub const TOKENS_ROOT: &str = "/umc/api";
/// The name of the cookie that may hold a token.
pub const TOKEN_COOKIE: &str = "accesstoken";
/// The name of the parameter that may hold one.
pub const TOKEN_PARAMETER: &str = "umcsession";
/// The parameters of a query that may hold credentials.
pub const CREDENTIAL_PARAMETERS: [&str; 4] = [TOKEN_PARAMETER, TOKEN_COOKIE, "password", "key"];

/// Returns the body of a success. `request` is the name of the call.
pub fn result(request: &str, items: Vec<Value>, next_page: Option<String>) -> Value {
    let mut body = json!({ "kind": "RESULT", "request": request, "status": "OK", "item_count": items.len() });
    if let Some(token) = next_page {
        body["next_pagetoken"] = token.into();
    }
    body["items"] = items.into();
    body
}

/// Returns the body of an error.
pub fn error_body(request: &str, code: &str, message: &str) -> Value {
    let mut body = result(request, Vec::new(), None);
    body["status"] = "ERROR".into();
    body["code"] = code.into();
    body["message"] = message.into();
    body
}
