//! Pure parsers and writers for what travels on the wire. Nothing here does I/O.

pub mod batch;
pub mod commit;
pub mod commit_aml;
pub mod commit_batch;
pub mod disposition;
pub mod etag;
pub mod form;
pub mod forwarded;
pub mod json;
#[cfg(any(test, fuzzing))]
pub mod laws;
pub mod odata;
#[cfg(test)]
mod properties;
pub mod range;
pub mod soap;
pub mod text;
pub mod weight;
pub mod xml;

/// Input that cannot be understood. The text says what to change.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("{0}")]
    Malformed(String),
    /// Over `--max-nesting`, or another bound on a document's shape.
    #[error("{0}")]
    TooComplex(String),
    /// Well-formed, but asks for something that is left out.
    #[error("{0}")]
    Unsupported(String),
}

pub type Result<T> = std::result::Result<T, WireError>;

/// A parsed value takes many times its bytes, so a document's count of them is bounded too.
const MAX_NODES: usize = 500_000;

fn malformed<T>(message: impl Into<String>) -> Result<T> {
    Err(WireError::Malformed(message.into()))
}

fn too_deep<T>(what: &str, max_nesting: usize) -> Result<T> {
    Err(WireError::TooComplex(format!("{what} is nested deeper than --max-nesting ({max_nesting})")))
}
