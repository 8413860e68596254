//! Parsers and writers for what travels between clients, the vault and the item server.
//!
//! Nothing here does I/O, so every parser can be fuzzed. Each one bounds the depth and the size of what it builds, and
//! [`weight`] estimates that size beforehand, so that a request can be charged to a memory budget first.

pub mod adapters;
pub mod aml;
pub mod aris;
pub mod batch;
pub mod clamd;
pub mod commit;
pub mod commit_aml;
pub mod commit_batch;
pub mod disposition;
pub mod etag;
pub mod folders;
pub mod form;
pub mod forwarded;
pub mod hook;
#[cfg(any(test, fuzzing))]
pub mod invariants;
pub mod json;
mod json_shape;
pub mod language;
pub mod maximo;
pub mod odata;
#[cfg(test)]
mod property_tests;
pub mod range;
mod scanner;
pub mod soap;
pub mod text;
pub mod time;
pub mod tus;
pub mod weight;
pub mod xml;

/// The reason why some input was refused. Its text tells the sender what to change.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// The input breaks the rules of its format.
    #[error("{0}")]
    Malformed(String),
    /// The input is over `--max-nesting`, or another bound on a document's shape.
    #[error("{0}")]
    TooComplex(String),
    /// The input is well-formed, but asks for a feature that chunkvault leaves out.
    #[error("{0}")]
    Unsupported(String),
}

/// The result of a parser.
pub type Result<T> = std::result::Result<T, WireError>;

/// The most JSON values, XML nodes or batch headers that one document may hold.
///
/// A parsed value takes many times the bytes of its text, so a limit on a document's length is not enough.
const MAX_NODES: usize = 500_000;

/// Fails with [`WireError::Malformed`].
fn malformed<T>(message: impl Into<String>) -> Result<T> {
    Err(WireError::Malformed(message.into()))
}

/// Fails with [`WireError::TooComplex`].
fn too_complex<T>(message: String) -> Result<T> {
    Err(WireError::TooComplex(message))
}

/// Fails because `what`, such as "the JSON", has more levels than `--max-nesting` allows.
fn too_deep<T>(what: &str, max_nesting: usize) -> Result<T> {
    too_complex(format!("{what} is nested deeper than --max-nesting ({max_nesting})"))
}
