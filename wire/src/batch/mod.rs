//! OData batches, which carry several HTTP requests or responses in one `multipart/mixed` body.
//!
//! Each part of a batch is an HTTP message or a change set. A change set is a further multipart, whose requests succeed
//! or fail together.
//!
//! The multipart-stream crate cannot read batches: it needs a Content-Length on each part, and knows no closing
//! delimiter.

mod message;
mod reader;
mod writer;

pub use self::message::{Headers, Message, Part, flatten, header};
pub use self::reader::{parse, split};
pub use self::writer::write;
