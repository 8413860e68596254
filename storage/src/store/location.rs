//! Turns `--store` into a connection.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::multipart::MultipartStore;

use crate::{Error, Result};

/// Where a vault keeps its files.
#[derive(Clone)]
pub enum Location {
    Folder(PathBuf),
    Bucket { objects: Arc<dyn ObjectStore>, parts: Option<Arc<dyn Uploader>> },
}

/// A bucket's client for large puts, which takes parts in any order.
pub trait Uploader: ObjectStore + MultipartStore {}

impl<T: ObjectStore + MultipartStore> Uploader for T {}

/// What a cloud store is configured from.
#[derive(Default)]
pub struct CloudSettings {
    /// The process's environment.
    pub variables: BTreeMap<String, String>,
    /// With no keys, every builder would silently call the instance-metadata service.
    pub allow_instance_credentials: bool,
}

impl Location {
    /// Makes no call to the store.
    pub fn parse(text: &str, cloud: &CloudSettings) -> Result<Self> {
        let Some((scheme, rest)) = text.split_once("://") else { return Ok(Self::Folder(text.into())) };
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        match scheme.to_ascii_lowercase().as_str() {
            "file" => Ok(Self::Folder(rest.into())),
            _ if bucket.is_empty() => Err(Error::Settings(format!("the store {text} names no bucket"))),
            #[cfg(feature = "s3")]
            "s3" => cloud::s3(bucket, prefix, cloud),
            #[cfg(feature = "azure")]
            "az" => cloud::azure(bucket, prefix, cloud),
            #[cfg(feature = "gcs")]
            "gs" => cloud::gcs(bucket, prefix, cloud),
            _ => {
                _ = (prefix, cloud);
                Err(Error::Settings(format!(
                    "this build has no {scheme}:// store; use a folder, or s3://, az:// or gs:// with its cargo feature"
                )))
            }
        }
    }
}

#[cfg(any(feature = "s3", feature = "azure", feature = "gcs"))]
mod cloud {
    use std::str::FromStr;
    use std::time::Duration;

    use object_store::ClientConfigKey::ReadTimeout;
    use object_store::prefix::PrefixStore;
    use object_store::{ClientOptions, RetryConfig};

    use super::*;

    const READ_TIMEOUT: Duration = Duration::from_secs(60);
    /// For a put the read timeout runs from its first byte, so it has to cover a whole part on a slow link.
    const PUT_TIMEOUT: Duration = Duration::from_secs(600);

    /// The default timeout covers the body too, and would cut slow readers off.
    fn client(read_timeout: Duration) -> ClientOptions {
        ClientOptions::new().with_timeout_disabled().with_read_timeout(read_timeout)
    }

    /// Short, so that an outage becomes a 503 while the client still waits.
    fn retry() -> RetryConfig {
        RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(15), ..RetryConfig::default() }
    }

    /// The builder's settings among the variables that start with `prefix`.
    fn settings<Key: FromStr>(cloud: &CloudSettings, prefix: &str) -> Vec<(Key, String)> {
        let ours = cloud.variables.iter().filter(|(name, value)| name.starts_with(prefix) && !value.is_empty());
        ours.filter_map(|(name, value)| Some((name.to_ascii_lowercase().parse().ok()?, value.clone()))).collect()
    }

    fn require_keys(cloud: &CloudSettings, has_keys: bool, names: &str) -> Result<()> {
        match has_keys || cloud.allow_instance_credentials {
            true => Ok(()),
            false => Err(Error::Settings(format!(
                "the store has no credentials: set {names}, or pass --instance-credentials to use this machine's cloud identity"
            ))),
        }
    }

    fn bucket<T: Uploader>(
        build: impl Fn(Option<String>) -> object_store::Result<T>,
        prefix: &str,
    ) -> Result<Location> {
        let unusable =
            |error: object_store::Error| Error::Settings(format!("the store's settings are unusable: {error}"));
        let prefix = object_store::path::Path::parse(prefix).map_err(|error| unusable(error.into()))?;
        let store =
            |timeout| build(timeout).map(|store| Arc::new(PrefixStore::new(store, prefix.clone()))).map_err(unusable);
        Ok(Location::Bucket { objects: store(None)?, parts: Some(store(Some(format!("{}s", PUT_TIMEOUT.as_secs())))?) })
    }

    #[cfg(feature = "s3")]
    pub fn s3(name: &str, prefix: &str, cloud: &CloudSettings) -> Result<Location> {
        use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
        let builder = AmazonS3Builder::new().with_client_options(client(READ_TIMEOUT)).with_retry(retry());
        let builder =
            settings(cloud, "AWS_").into_iter().fold(builder, |all, (key, value)| all.with_config(key, value));
        let has = |key| builder.get_config_value(&key).is_some();
        let has_keys = has(Key::AccessKeyId) && has(Key::SecretAccessKey);
        require_keys(cloud, has_keys, "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")?;
        let patient = |timeout: Option<_>| {
            timeout.into_iter().fold(builder.clone(), |all, time| all.with_config(Key::Client(ReadTimeout), time))
        };
        bucket(|timeout| patient(timeout).with_bucket_name(name).build(), prefix)
    }

    #[cfg(feature = "azure")]
    pub fn azure(name: &str, prefix: &str, cloud: &CloudSettings) -> Result<Location> {
        use object_store::azure::{AzureConfigKey as Key, MicrosoftAzureBuilder};
        let builder = MicrosoftAzureBuilder::new().with_client_options(client(READ_TIMEOUT)).with_retry(retry());
        let builder =
            settings(cloud, "AZURE_").into_iter().fold(builder, |all, (key, value)| all.with_config(key, value));
        let has = |key| builder.get_config_value(&key).is_some();
        let is_emulator = builder.get_config_value(&Key::UseEmulator).is_some_and(|on| on == "true" || on == "1");
        let has_principal = has(Key::ClientId) && has(Key::ClientSecret) && has(Key::AuthorityId);
        let has_keys = has(Key::AccessKey) || has(Key::SasKey) || has(Key::Token) || has_principal || is_emulator;
        // This type wins over any key.
        let asks_machine = builder
            .get_config_value(&Key::CredentialType)
            .is_some_and(|kind| kind.eq_ignore_ascii_case("managed_identity"));
        require_keys(cloud, has_keys && !asks_machine, "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY")?;
        let patient = |timeout: Option<_>| {
            timeout.into_iter().fold(builder.clone(), |all, time| all.with_config(Key::Client(ReadTimeout), time))
        };
        bucket(|timeout| patient(timeout).with_container_name(name).build(), prefix)
    }

    #[cfg(feature = "gcs")]
    pub fn gcs(name: &str, prefix: &str, cloud: &CloudSettings) -> Result<Location> {
        use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey as Key};
        let builder = GoogleCloudStorageBuilder::new().with_client_options(client(READ_TIMEOUT)).with_retry(retry());
        let builder =
            settings(cloud, "GOOGLE_").into_iter().fold(builder, |all, (key, value)| all.with_config(key, value));
        let has = |key| builder.get_config_value(&key).is_some();
        let has_keys = has(Key::ServiceAccount) || has(Key::ServiceAccountKey) || has(Key::ApplicationCredentials);
        require_keys(cloud, has_keys, "GOOGLE_SERVICE_ACCOUNT or GOOGLE_APPLICATION_CREDENTIALS")?;
        let patient = |timeout: Option<_>| {
            timeout.into_iter().fold(builder.clone(), |all, time| all.with_config(Key::Client(ReadTimeout), time))
        };
        bucket(|timeout| patient(timeout).with_bucket_name(name).build(), prefix)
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
