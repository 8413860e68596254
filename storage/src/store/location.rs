//! Turning `--store` into a place that can be connected to.

use std::path::PathBuf;
use std::sync::Arc;

use object_store::ObjectStore;

#[cfg(any(feature = "s3", feature = "azure", feature = "gcs"))]
use super::bucket::cloud;
use super::bucket::{CloudClients, CloudSettings};
use crate::{Error, Result};

/// Where a vault keeps its files.
#[derive(Clone)]
pub enum Location {
    /// A folder on a local disk or a network file system.
    Folder(PathBuf),
    /// A bucket, or the part of one under a prefix.
    Bucket {
        objects: Arc<dyn ObjectStore>,
        /// This is `None` for a store that a program has passed to the library.
        cloud: Option<CloudClients>,
    },
}

impl Location {
    /// Whether links to its blobs can be signed.
    pub fn signs_links(&self) -> bool {
        matches!(self, Self::Bucket { cloud: Some(cloud), .. } if cloud.links.is_some())
    }

    /// Returns the folder that a `--store` names, or `None` if it names a bucket.
    pub fn folder_in(text: &str) -> Option<PathBuf> {
        match text.split_once("://") {
            None => Some(text.into()),
            Some((scheme, path)) if scheme.eq_ignore_ascii_case("file") => Some(path.into()),
            Some(_) => None,
        }
    }

    /// Parses a `--store`, which is a folder or a URL such as `s3://bucket/prefix`. It makes no call to the store.
    #[cfg_attr(not(any(feature = "s3", feature = "azure", feature = "gcs")), allow(unused_variables))]
    pub fn parse(text: &str, settings: &CloudSettings) -> Result<Self> {
        if let Some(folder) = Self::folder_in(text) {
            return Ok(Self::Folder(folder));
        }
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if bucket.is_empty() {
            return Err(Error::Settings(format!("the store {text} names no bucket")));
        }

        match scheme.to_ascii_lowercase().as_str() {
            #[cfg(feature = "s3")]
            "s3" => cloud::s3(bucket, prefix, settings).map(Self::from_cloud),
            #[cfg(feature = "azure")]
            "az" => cloud::azure(bucket, prefix, settings).map(Self::from_cloud),
            #[cfg(feature = "gcs")]
            "gs" => cloud::gcs(bucket, prefix, settings).map(Self::from_cloud),
            _ => Err(Error::Settings(format!(
                "this build has no {scheme}:// store; use a folder, or s3://, az:// or gs:// with its cargo feature"
            ))),
        }
    }

    #[cfg(any(feature = "s3", feature = "azure", feature = "gcs"))]
    fn from_cloud(bucket: cloud::CloudBucket) -> Self {
        Self::Bucket { objects: bucket.general, cloud: Some(bucket.special) }
    }
}

#[cfg(all(test, feature = "s3", feature = "azure", feature = "gcs"))]
mod tests {
    use super::*;

    #[test]
    fn a_cloud_store_without_keys_is_refused_before_any_call() {
        for (store, variable) in [("s3://b/p", "AWS_ACCESS_KEY_ID"), ("az://b", "AZURE_STORAGE"), ("gs://b", "GOOGLE_")]
        {
            let message = Location::parse(store, &CloudSettings::default()).err().unwrap().to_string();
            assert!(message.contains(variable) && message.contains("--instance-credentials"), "{message}");
        }
        let variables = [
            ("AZURE_STORAGE_ACCOUNT_NAME", "dummy"),
            ("AZURE_STORAGE_ACCOUNT_KEY", "ZHVtbXk="),
            ("AZURE_CREDENTIAL_TYPE", "managed_identity"),
        ];
        let cloud = CloudSettings {
            variables: variables.map(|(name, value)| (name.into(), value.into())).into(),
            ..CloudSettings::default()
        };
        assert!(Location::parse("az://b", &cloud).err().unwrap().to_string().contains("--instance-credentials"));
    }
}
