//! The item model and its rules. Every protocol comes through here, so every caller meets the same rules.
//!
//! An [`Authenticator`] turns credentials into an [`Actor`]. The [`SessionRunner`] then runs the request's work in a
//! [`Session`], which is that caller's view of one database transaction. Most files here add the methods for one
//! subject to `Session`.
//!
//! What a caller may change is decided in `access`. What they may read is part of every query, and so is stated in the
//! database's `visibility`.

mod access;
mod accounts;
mod api_keys;
mod attachments;
mod audit;
mod authority;
pub mod backup;
mod catalogue;
mod change;
mod context;
mod declared;
mod declaring;
mod delete;
mod deleted_files;
mod download;
mod draft;
mod effects;
mod extended;
mod files;
mod floating;
mod folders;
mod identities;
mod keys;
mod link_rules;
mod links;
mod lookup;
mod methods;
mod paging;
mod passwords;
mod poly;
mod removals;
mod repeats;
mod reply_size;
mod restore;
mod runner;
mod sequences;
mod session;
pub mod setup;
mod sign_in;
mod sorted_lists;
mod translations;
mod usage;
mod values;
mod versions;

pub use self::api_keys::{IssuedApiKey, check_key_name};
pub use self::authority::{Actor, Authority, OWN_AUTHORITY, VaultEndorsement};
pub use self::catalogue::{DescribedType, Member, ValueKind};
pub use self::change::{Applied, Parent};
pub use self::context::Context;
pub use self::download::Download;
pub use self::draft::{Action, Draft, Field, Translation, parse_flag};
pub use self::folders::{Folder, Pass};
pub use self::keys::Keyed;
pub use self::link_rules::guess_target;
pub use self::lookup::Link;
pub use self::methods::{MethodCall, MethodRequest, Methods};
pub use self::paging::Bookmark;
pub use self::runner::SessionRunner;
pub use self::session::Session;
pub use self::sign_in::{
    ACCESS_TOKEN_LIFETIME_SECONDS, Authenticator, Client, CodeExchange, CodeTerms, Issued, Login, Tokens,
};
// The protocols take all of their terms from here.
pub use crate::database::{ApiKey, Scope, Start};
pub use crate::item::names::{
    ARIS_MODEL, ARIS_OBJECT, CONFIG_ID, ENTRY, FILE, GENERATION, GRAPHIC, GROUP, LOCATED, RELATED, SEQUENCE,
    SORT_ORDER, STATE, TYPE_ID, VAULT, capitalised, check_name, is_extended, is_relationship, item_id, language_key,
    translation_key, type_name,
};
pub use crate::item::standard::media_type;
pub use crate::item::{Item, Seq, text_of};
