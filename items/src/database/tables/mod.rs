//! The fixed statements, as methods of [`Transaction`](super::Transaction), in a file for each subject.
//!
//! The tables themselves are described in `sqlite/schema.sql` and `sqlite/upgrade-to-2.sql`.

mod accounts;
pub mod api_keys;
mod cascade;
pub mod declarations;
pub mod deletions;
pub mod entries;
mod entry_changes;
pub mod extensions;
mod filed;
mod files;
pub mod generations;
pub mod grants;
mod identities;
pub mod items;
mod keys;
pub mod links;
mod permissions;
pub mod removals;
mod settings;
pub mod share_links;
mod sign_in_failures;
mod spent;
pub mod usage;

use std::str::FromStr;

pub(super) use self::settings::FAILOVER_SETTING;
use crate::error::{ItemError, Result};

/// How many entries one page of a list for a vault has.
const VAULT_PAGE_ENTRIES: u32 = 500;

/// Parses an id that has come from the database. Only damage can make that fail.
pub fn stored_id<Id: FromStr>(id: &str) -> Result<Id> {
    id.parse().map_err(|_| ItemError::Database(format!("the stored id {id:?} is unreadable")))
}
