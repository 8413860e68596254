//! Building the clients of S3, Azure and GCS from the environment's variables.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientConfigKey, ClientOptions, RetryConfig};

use super::transport::Transport;
use super::{CloudClients, CloudSettings, Location, Uploader};
use crate::{Error, Result};

const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// For a put the read timeout runs from its first byte, so it has to cover a whole part on a slow link.
const PUT_TIMEOUT: &str = "600s";
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

/// What one of a bucket's clients is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    General,
    Blobs,
    SingleTry,
}

impl Purpose {
    /// Only the time ends the tries. The library's own count would be used up within a second.
    fn retry(self, cloud: &CloudSettings) -> RetryConfig {
        RetryConfig {
            max_retries: if self == Self::SingleTry { 0 } else { usize::MAX },
            retry_timeout: cloud.retry_time,
            backoff: BackoffConfig { max_backoff: LONGEST_BACKOFF, ..BackoffConfig::default() },
        }
    }
}

/// The default timeout covers the body too, and would cut slow readers off.
fn client_options() -> ClientOptions {
    ClientOptions::new().with_timeout_disabled().with_read_timeout(READ_TIMEOUT)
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

fn unusable(error: object_store::Error) -> Error {
    Error::Settings(format!("the store's settings are unusable: {error}"))
}

fn under_prefix(client: object_store::Result<impl Uploader>, prefix: &str) -> Result<Arc<dyn Uploader>> {
    let prefix = object_store::path::Path::parse(prefix).map_err(|error| unusable(error.into()))?;
    Ok(Arc::new(PrefixStore::new(client.map_err(unusable)?, prefix)))
}

fn bucket(
    cloud: &CloudSettings,
    client_for: impl Fn(Purpose) -> Result<Arc<dyn Uploader>>,
    plain_uploader: Option<Arc<dyn Uploader>>,
) -> Result<Location> {
    let clients = CloudClients {
        uploader: client_for(Purpose::Blobs)?,
        plain_uploader,
        single_try: client_for(Purpose::SingleTry)?,
        retry_time: cloud.retry_time,
    };
    Ok(Location::Bucket { objects: client_for(Purpose::General)?, cloud: Some(clients) })
}

#[cfg(feature = "s3")]
pub fn s3(name: &str, prefix: &str, cloud: &CloudSettings) -> Result<Location> {
    use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, Checksum};
    let mut builder = AmazonS3Builder::new().with_client_options(client_options()).with_http_connector(Transport::S3);
    let mut has_chosen_checksum = false;
    for (key, value) in settings(cloud, "AWS_") {
        has_chosen_checksum |= key == Key::Checksum;
        if key != Key::Checksum || !value.eq_ignore_ascii_case("none") {
            builder = builder.with_config(key, value);
        }
    }
    let has = |key| builder.get_config_value(&key).is_some();
    let has_keys = has(Key::AccessKeyId) && has(Key::SecretAccessKey);
    require_keys(cloud, has_keys, "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")?;
    let client_for = |purpose: Purpose, adds_checksum: bool| {
        let mut builder = builder.clone().with_bucket_name(name).with_retry(purpose.retry(cloud));
        if purpose == Purpose::Blobs {
            builder = builder.with_config(Key::Client(ClientConfigKey::ReadTimeout), PUT_TIMEOUT);
        }
        if purpose == Purpose::Blobs && adds_checksum {
            // It costs nothing, since the signature needs the same hash.
            builder = builder.with_checksum_algorithm(Checksum::SHA256);
        }
        under_prefix(builder.build(), prefix)
    };
    let plain_uploader = if has_chosen_checksum { None } else { Some(client_for(Purpose::Blobs, false)?) };
    bucket(cloud, |purpose| client_for(purpose, !has_chosen_checksum), plain_uploader)
}

#[cfg(feature = "azure")]
fn azure_builder(cloud: &CloudSettings) -> Result<object_store::azure::MicrosoftAzureBuilder> {
    use object_store::azure::{AzureConfigKey as Key, MicrosoftAzureBuilder};
    let mut builder = MicrosoftAzureBuilder::new().with_client_options(client_options());
    // App Service and Container Apps name their identity service in a variable without the usual prefix.
    if let Some(endpoint) = cloud.variables.get("IDENTITY_ENDPOINT").filter(|endpoint| !endpoint.is_empty()) {
        builder = builder.with_msi_endpoint(endpoint);
    }
    for (key, value) in settings(cloud, "AZURE_") {
        builder = builder.with_config(key, value);
    }
    let has = |key| builder.get_config_value(&key).is_some();
    let is_emulator = builder.get_config_value(&Key::UseEmulator).is_some_and(|on| on == "true" || on == "1");
    let has_principal = has(Key::ClientId) && has(Key::ClientSecret) && has(Key::AuthorityId);
    let has_keys = has(Key::AccessKey) || has(Key::SasKey) || has(Key::Token) || has_principal || is_emulator;
    // This type wins over any key.
    let asks_machine = builder
        .get_config_value(&Key::CredentialType)
        .is_some_and(|kind| kind.eq_ignore_ascii_case("managed_identity"));
    require_keys(cloud, has_keys && !asks_machine, "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY")?;
    Ok(builder)
}

#[cfg(feature = "azure")]
pub fn azure(name: &str, prefix: &str, cloud: &CloudSettings) -> Result<Location> {
    use object_store::azure::AzureConfigKey as Key;
    let builder = azure_builder(cloud)?.with_container_name(name);
    let credentials = builder.clone().build().map_err(unusable)?.credentials().clone();
    let builder = builder.with_credentials(credentials.clone()).with_http_connector(Transport::Azure(credentials));
    let client_for = |purpose: Purpose| {
        let mut builder = builder.clone().with_retry(purpose.retry(cloud));
        if purpose == Purpose::Blobs {
            builder = builder.with_config(Key::Client(ClientConfigKey::ReadTimeout), PUT_TIMEOUT);
        }
        under_prefix(builder.build(), prefix)
    };
    bucket(cloud, client_for, None)
}

#[cfg(feature = "gcs")]
pub fn gcs(name: &str, prefix: &str, cloud: &CloudSettings) -> Result<Location> {
    use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey as Key};
    let mut builder =
        GoogleCloudStorageBuilder::new().with_client_options(client_options()).with_http_connector(Transport::Gcs);
    for (key, value) in settings(cloud, "GOOGLE_") {
        builder = builder.with_config(key, value);
    }
    let has = |key| builder.get_config_value(&key).is_some();
    let has_keys = has(Key::ServiceAccount) || has(Key::ServiceAccountKey) || has(Key::ApplicationCredentials);
    require_keys(cloud, has_keys, "GOOGLE_SERVICE_ACCOUNT or GOOGLE_APPLICATION_CREDENTIALS")?;
    let client_for = |purpose: Purpose| {
        let mut builder = builder.clone().with_bucket_name(name).with_retry(purpose.retry(cloud));
        if purpose == Purpose::Blobs {
            builder = builder.with_config(Key::Client(ClientConfigKey::ReadTimeout), PUT_TIMEOUT);
        }
        under_prefix(builder.build(), prefix)
    };
    bucket(cloud, client_for, None)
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

    /// On the configuration alone: a call would go to the machine's metadata service if this were wrong.
    #[test]
    fn azures_identity_endpoint_is_passed_on() {
        let cloud = CloudSettings {
            variables: [("IDENTITY_ENDPOINT".into(), "http://127.0.0.1:9/msi".into())].into(),
            allow_instance_credentials: true,
            ..CloudSettings::default()
        };
        let endpoint =
            azure_builder(&cloud).unwrap().get_config_value(&object_store::azure::AzureConfigKey::MsiEndpoint);
        assert_eq!(endpoint.as_deref(), Some("http://127.0.0.1:9/msi"));
    }
}
