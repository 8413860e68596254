//! The item model and its rules. Every protocol comes through here, so every caller meets the same rules.

mod access;
mod audit;
mod auth;
mod change;
mod copies;
mod delete;
mod deleted_files;
mod draft;
mod files;
mod item;
mod links;
mod paging;
mod query;
mod removals;
mod reply_size;
mod session;
mod setup;

pub use self::access::{Actor, Authority, VaultEndorsement};
pub use self::auth::ACCESS_TOKEN_LIFETIME_SECONDS;
pub use self::auth::api_keys::{ApiKey, IssuedApiKey, check_key_name};
pub use self::auth::passwords::Passwords;
pub use self::auth::tokens::Tokens;
pub use self::change::Parent;
pub use self::copies::{Descent, draft_path};
pub use self::draft::{Action, Draft, Field};
pub use self::files::Readable;
pub use self::item::*;
pub use self::paging::{Bookmark, Key, Place, SortedLists};
pub use self::query::{Scope, Start};
pub use self::session::{Effects, Link, Session};
pub use self::setup::admin_password_path;
