//! The syntax of IBM Maximo's REST interface.
//!
//! A **set**, which Maximo calls an object structure, holds **records**. A record has fields, **child rows** and
//! **attachments**.

mod attachment;
mod bulk;
mod condition;
mod form;
mod query;
mod record;
mod route;
mod scope;
mod select;
mod sets;
mod sign_in;

pub use self::attachment::{Attachment, Content, SentBack, Upload, find_inline_file};
pub use self::bulk::{BulkEntry, failed_entry};
pub use self::condition::parse_where;
pub use self::form::{Form, error_body};
pub use self::query::{ChildOptions, MAX_PAGE_RECORDS, PAGE_NUMBER, Paging, Query, STABLE_ID};
pub use self::record::{Record, RecordAction};
pub use self::route::{Part, Route, RowStep, Verb, link_segment, split_root};
pub use self::scope::require_in_scope;
pub use self::select::{Selected, Selection};
pub use self::sets::{Set, child_keys, decode_key, encode_key};
pub use self::sign_in::{CREDENTIAL_PARAMETERS, SESSION_COOKIE, password_in};

/// The name of a record's attachments, as a member and as a segment of a path.
pub const DOCLINKS: &str = "doclinks";

/// The header that makes a bulk request one change.
pub const ALL_OR_NOTHING: &str = "allornothing";

/// The headers that say what a request does.
pub const HEADERS: [&str; 15] = [
    ALL_OR_NOTHING,
    "x-method-override",
    "patchtype",
    "properties",
    "if-match",
    "transactionid",
    "slug",
    "encslug",
    "x-document-description",
    "x-document-encdescription",
    "x-document-meta",
    "content-type",
    "content-location",
    "content-range",
    "custom-encoding",
];
