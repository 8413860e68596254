//! The protocols that the item server speaks over HTTP. Each is a thin translation to and from the model.
//!
//! `routes` finds out who is calling and picks the protocol. Nothing here holds SQL, or decides who may do what.

mod adapters;
pub mod aml;
mod api_keys;
mod aris;
mod credentials;
mod downloads;
mod extended;
mod folders;
mod maximo;
mod oauth;
mod odata;
mod own_url;
mod reply;
mod routes;
mod selection;
mod vault_calls;

pub use self::api_keys::API_KEYS_PATH;
pub use self::credentials::{Admitted, calling_vault, not_signed_in};
pub use self::reply::{Reply, log_if_internal};
