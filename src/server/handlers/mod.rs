//! The handlers, a file for each group of routes.
//!
//! A handler reads the request's values, makes a call to the vault, and writes the reply. The rules are the vault's, so
//! that the protocols cannot come to differ in them.

pub mod adapters;
pub mod admin;
mod archive;
pub mod backup;
mod commit;
pub mod download;
mod form;
pub mod items;
pub mod oauth;
pub mod odata;
pub mod operations;
pub mod page;
mod ranges;
pub mod replica;
pub mod share;
pub mod soap;
pub mod staged;
mod status;
mod transactions;
pub mod trash;
pub mod tus;
mod upload;
pub mod usage;
