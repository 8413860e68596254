//! A store that is a bucket: S3, Azure, GCS, or any object store that a program passes to the library.
//!
//! A bucket's 200 does not prove that it has kept every byte. So each record is read back after its put, and each
//! blob's size is asked for.

mod clients;
#[cfg(any(feature = "s3", feature = "azure", feature = "gcs"))]
pub(super) mod cloud;
mod links;
mod objects;
mod parts;
mod progress;
mod publisher;
#[cfg(any(feature = "s3", feature = "azure", feature = "gcs"))]
mod transport;

pub use clients::{CloudClients, CloudSettings, Uploader};
pub use links::LinkHeaders;
pub(super) use objects::BucketObjects;
pub(super) use publisher::BucketPublisher;
