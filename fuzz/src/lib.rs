//! The parsers, included by path: they are private to chunkvault, and need only its id types.

extern crate self as chunkvault_storage;

#[path = "../../storage/src/ids.rs"]
mod ids;
#[path = "../../src/wire/mod.rs"]
pub mod wire;

pub use ids::*;
