//! Turns `--store` into a connection.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use object_store::multipart::MultipartStore;
use object_store::{ObjectStore, ObjectStoreExt};

use crate::{Error, Result};

/// Where a vault keeps its files.
#[derive(Clone)]
pub enum Location {
    Folder(PathBuf),
    /// `cloud` is absent for a store that a program has passed to the library.
    Bucket {
        objects: Arc<dyn ObjectStore>,
        cloud: Option<CloudClients>,
    },
}

/// A bucket's client for large puts, which takes parts in any order.
pub trait Uploader: ObjectStore + MultipartStore {}

impl<T: ObjectStore + MultipartStore> Uploader for T {}

/// A cloud bucket's clients for the calls that need settings of their own.
#[derive(Clone)]
pub struct CloudClients {
    /// For blobs.
    pub(super) uploader: Arc<dyn Uploader>,
    /// The same without a checksum header, which some S3-compatible servers refuse.
    pub(super) plain_uploader: Option<Arc<dyn Uploader>>,
    /// Repeats no call by itself.
    pub(super) single_try: Arc<dyn ObjectStore>,
    pub(super) retry_time: Duration,
}

impl CloudClients {
    /// The client for blobs. It sends a checksum unless the bucket refuses a put for that alone.
    pub(super) async fn choose_uploader(self) -> Result<Arc<dyn Uploader>> {
        let Some(plain) = self.plain_uploader else { return Ok(self.uploader) };
        let path = super::keys::checksum_probe();
        let try_put =
            async |uploader: &dyn Uploader| uploader.put(&path, "probe".into()).await.map_err(Error::from_write);
        if try_put(&*self.uploader).await.is_ok() {
            return Ok(self.uploader);
        }
        try_put(&*plain).await?;
        // The first failure may have been an outage that is over now.
        let Err(error) = try_put(&*self.uploader).await else { return Ok(self.uploader) };
        tracing::warn!(%error, "the store refuses x-amz-checksum-sha256, so files go up without it");
        Ok(plain)
    }
}

/// What a cloud store is configured from.
#[derive(Default)]
pub struct CloudSettings {
    /// The process's environment.
    pub variables: BTreeMap<String, String>,
    /// With no keys, every builder would silently call the instance-metadata service.
    pub allow_instance_credentials: bool,
    /// For how long a call that is throttled or fails is tried again.
    pub retry_time: Duration,
}

impl Location {
    /// The folder that a `--store` names, unless it names a bucket.
    pub fn folder_in(text: &str) -> Option<PathBuf> {
        match text.split_once("://") {
            None => Some(text.into()),
            Some((scheme, path)) => scheme.eq_ignore_ascii_case("file").then(|| path.into()),
        }
    }

    /// Makes no call to the store.
    pub fn parse(text: &str, cloud: &CloudSettings) -> Result<Self> {
        if let Some(folder) = Self::folder_in(text) {
            return Ok(Self::Folder(folder));
        }
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        match scheme.to_ascii_lowercase().as_str() {
            _ if bucket.is_empty() => Err(Error::Settings(format!("the store {text} names no bucket"))),
            #[cfg(feature = "s3")]
            "s3" => super::cloud::s3(bucket, prefix, cloud),
            #[cfg(feature = "azure")]
            "az" => super::cloud::azure(bucket, prefix, cloud),
            #[cfg(feature = "gcs")]
            "gs" => super::cloud::gcs(bucket, prefix, cloud),
            _ => {
                _ = (prefix, cloud);
                Err(Error::Settings(format!(
                    "this build has no {scheme}:// store; use a folder, or s3://, az:// or gs:// with its cargo feature"
                )))
            }
        }
    }
}
