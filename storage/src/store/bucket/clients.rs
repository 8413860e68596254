//! The settings and the special clients of a cloud's bucket.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use object_store::multipart::MultipartStore;
use object_store::{ObjectStore, ObjectStoreExt};

use super::links::LinkSigner;
use crate::store::keys;
use crate::{Error, Result};

/// What a cloud store is configured from.
#[derive(Default)]
pub struct CloudSettings {
    /// The process's environment.
    pub variables: BTreeMap<String, String>,
    /// Whether the machine's own cloud identity may be used. With no keys, every builder would otherwise silently call
    /// the instance-metadata service.
    pub allow_instance_credentials: bool,
    /// For how long a call that is throttled or fails is tried again.
    pub retry_time: Duration,
}

/// A bucket's client for large puts, which takes parts in any order.
pub trait Uploader: ObjectStore + MultipartStore {}

impl<T: ObjectStore + MultipartStore> Uploader for T {}

/// A cloud bucket's clients for the calls that need settings of their own.
#[derive(Clone)]
pub struct CloudClients {
    /// The client for blobs.
    pub(super) uploader: Arc<dyn Uploader>,
    /// The same without a checksum header, which some S3-compatible servers refuse.
    pub(super) plain_uploader: Option<Arc<dyn Uploader>>,
    /// A client that repeats no call by itself.
    pub(super) single_try: Arc<dyn ObjectStore>,
    /// For how long the callers of `single_try` go on trying.
    pub(super) retry_time: Duration,
    /// None if the credentials cannot sign a link.
    pub(in crate::store) links: Option<LinkSigner>,
}

impl CloudClients {
    /// Returns the client for blobs. It sends a checksum, unless the bucket refuses a put for that alone.
    pub(in crate::store) async fn choose_uploader(self) -> Result<Arc<dyn Uploader>> {
        let Some(plain) = self.plain_uploader else { return Ok(self.uploader) };
        let with_checksum = self.uploader;
        if put_probe(&*with_checksum).await.is_ok() {
            return Ok(with_checksum);
        }
        put_probe(&*plain).await?;

        // The first failure may have been an outage that is over now.
        match put_probe(&*with_checksum).await {
            Ok(()) => Ok(with_checksum),
            Err(error) => {
                tracing::warn!(%error, "the store refuses x-amz-checksum-sha256, so files go up without it");
                Ok(plain)
            }
        }
    }
}

async fn put_probe(uploader: &dyn Uploader) -> Result<()> {
    uploader.put(&keys::checksum_probe(), "probe".into()).await.map_err(Error::from_write)?;
    Ok(())
}
