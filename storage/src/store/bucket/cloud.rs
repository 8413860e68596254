//! Building the clients of S3, Azure and GCS from the environment's variables. Nothing here makes a call.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use object_store::prefix::PrefixStore;
use object_store::signer::Signer;
use object_store::{BackoffConfig, ClientConfigKey, ClientOptions, ObjectStore, RetryConfig};

use super::clients::{CloudClients, CloudSettings, Uploader};
use super::links::LinkSigner;
use super::transport::Transport;
use crate::{Error, Result};

const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// For a put the read timeout runs from its first byte, so it has to cover a whole part on a slow link.
const PUT_TIMEOUT: &str = "600s";
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

/// All the clients of one bucket. Each sees only what is under the store's prefix.
pub struct CloudBucket {
    /// The client for reads, listings and records.
    pub general: Arc<dyn ObjectStore>,
    pub special: CloudClients,
}

impl CloudBucket {
    /// Builds a client for each purpose.
    fn build(settings: &CloudSettings, client_for: &dyn Fn(Purpose) -> Result<Arc<dyn Uploader>>) -> Result<Self> {
        let special = CloudClients {
            uploader: client_for(Purpose::Blobs)?,
            plain_uploader: None,
            single_try: client_for(Purpose::SingleTry)?,
            retry_time: settings.retry_time,
            links: None,
        };
        Ok(Self { general: client_for(Purpose::General)?, special })
    }
}

/// What one of a bucket's clients is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    General,
    /// The puts of blobs and their parts, which may take long.
    Blobs,
    /// The calls that must not be repeated blindly.
    SingleTry,
}

impl Purpose {
    /// Only the time ends the tries. The library's own count would be used up within a second.
    fn retry_config(self, settings: &CloudSettings) -> RetryConfig {
        RetryConfig {
            max_retries: if self == Self::SingleTry { 0 } else { usize::MAX },
            retry_timeout: settings.retry_time,
            backoff: BackoffConfig { max_backoff: LONGEST_BACKOFF, ..BackoffConfig::default() },
        }
    }
}

/// The default timeout covers the body too, and would cut slow readers off.
fn client_options() -> ClientOptions {
    ClientOptions::new().with_timeout_disabled().with_read_timeout(READ_TIMEOUT)
}

/// Returns the variables that start with `prefix`, are not empty, and are known to a builder as one of its keys.
fn builder_config<Key: FromStr>(settings: &CloudSettings, prefix: &str) -> Vec<(Key, String)> {
    let mut config = Vec::new();
    for (name, value) in &settings.variables {
        if !name.starts_with(prefix) || value.is_empty() {
            continue;
        }
        if let Ok(key) = name.to_ascii_lowercase().parse() {
            config.push((key, value.clone()));
        }
    }
    config
}

/// Refuses a store that has no keys, unless the machine's own identity may be used. `variables` says what to set.
fn require_instance_credentials(settings: &CloudSettings, variables: &str) -> Result<()> {
    if settings.allow_instance_credentials {
        return Ok(());
    }
    Err(Error::Settings(format!(
        "the store has no credentials: set {variables}, or pass --instance-credentials to use this machine's cloud \
         identity"
    )))
}

fn unusable(error: object_store::Error) -> Error {
    Error::Settings(format!("the store's settings are unusable: {error}"))
}

fn under_prefix(client: object_store::Result<impl Uploader>, prefix: &str) -> Result<Arc<dyn Uploader>> {
    Ok(Arc::new(prefixed(client, prefix)?))
}

fn signer_under_prefix(client: object_store::Result<impl Uploader + Signer>, prefix: &str) -> Result<Arc<dyn Signer>> {
    Ok(Arc::new(prefixed(client, prefix)?))
}

fn prefixed<Client: Uploader>(client: object_store::Result<Client>, prefix: &str) -> Result<PrefixStore<Client>> {
    let prefix = object_store::path::Path::parse(prefix).map_err(|error| unusable(error.into()))?;
    let client = client.map_err(unusable)?;
    Ok(PrefixStore::new(client, prefix))
}

/// Builds the clients of an S3 bucket from the `AWS_` variables.
#[cfg(feature = "s3")]
pub fn s3(name: &str, prefix: &str, settings: &CloudSettings) -> Result<CloudBucket> {
    use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, Checksum};

    let mut builder = AmazonS3Builder::new().with_client_options(client_options()).with_http_connector(Transport::S3);
    let mut has_chosen_checksum = false;
    for (key, value) in builder_config(settings, "AWS_") {
        if key == Key::Checksum {
            has_chosen_checksum = true;
            // The builder knows no such value. It has no checksum unless it is given one.
            if value.eq_ignore_ascii_case("none") {
                continue;
            }
        }
        builder = builder.with_config(key, value);
    }

    let has = |key| builder.get_config_value(&key).is_some();
    let has_keys = has(Key::AccessKeyId) && has(Key::SecretAccessKey);
    if !has_keys {
        require_instance_credentials(settings, "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")?;
    }

    let builder_for = |purpose: Purpose| {
        let mut builder = builder.clone().with_bucket_name(name).with_retry(purpose.retry_config(settings));
        if purpose == Purpose::Blobs {
            builder = builder.with_config(Key::Client(ClientConfigKey::ReadTimeout), PUT_TIMEOUT);
        }
        builder
    };
    let mut bucket = CloudBucket::build(settings, &|purpose| under_prefix(builder_for(purpose).build(), prefix))?;
    let signer = signer_under_prefix(builder_for(Purpose::General).build(), prefix)?;
    bucket.special.links = Some(LinkSigner::ByQuery(signer));

    if !has_chosen_checksum {
        // The checksum costs nothing, since the signature needs the same hash.
        let with_checksum = builder_for(Purpose::Blobs).with_checksum_algorithm(Checksum::SHA256);
        bucket.special.plain_uploader = Some(bucket.special.uploader);
        bucket.special.uploader = under_prefix(with_checksum.build(), prefix)?;
    }
    Ok(bucket)
}

/// Builds the clients of an Azure container from the `AZURE_` variables.
#[cfg(feature = "azure")]
pub fn azure(name: &str, prefix: &str, settings: &CloudSettings) -> Result<CloudBucket> {
    use object_store::azure::AzureConfigKey as Key;

    let builder = azure_builder(settings)?.with_container_name(name);
    // The transport signs requests again, so it needs the credentials, which only a built client gives out.
    let first_client = builder.clone().build().map_err(unusable)?;
    let credentials = first_client.credentials().clone();
    let builder = builder.with_credentials(credentials.clone()).with_http_connector(Transport::Azure(credentials));

    let mut bucket = CloudBucket::build(settings, &|purpose| {
        let mut builder = builder.clone().with_retry(purpose.retry_config(settings));
        if purpose == Purpose::Blobs {
            builder = builder.with_config(Key::Client(ClientConfigKey::ReadTimeout), PUT_TIMEOUT);
        }
        under_prefix(builder.build(), prefix)
    })?;
    if let Some(account) = builder.get_config_value(&Key::AccountName)
        && let Some(key) = builder.get_config_value(&Key::AccessKey)
    {
        let plain = signer_under_prefix(Ok(first_client), prefix)?;
        let signer = super::links::azure::AccountKeySigner::new(plain, &account, name, prefix, &key);
        bucket.special.links = signer.map(LinkSigner::Azure);
    }
    Ok(bucket)
}

#[cfg(feature = "azure")]
fn azure_builder(settings: &CloudSettings) -> Result<object_store::azure::MicrosoftAzureBuilder> {
    let mut builder = object_store::azure::MicrosoftAzureBuilder::new().with_client_options(client_options());
    // App Service and Container Apps name their identity service in a variable without the usual prefix.
    if let Some(endpoint) = settings.variables.get("IDENTITY_ENDPOINT")
        && !endpoint.is_empty()
    {
        builder = builder.with_msi_endpoint(endpoint);
    }
    for (key, value) in builder_config(settings, "AZURE_") {
        builder = builder.with_config(key, value);
    }

    if !uses_azure_keys(&builder) {
        require_instance_credentials(settings, "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY")?;
    }
    Ok(builder)
}

/// Returns whether the builder's clients will do without the machine's own identity.
#[cfg(feature = "azure")]
fn uses_azure_keys(builder: &object_store::azure::MicrosoftAzureBuilder) -> bool {
    use object_store::azure::AzureConfigKey as Key;

    // This type wins over any key.
    let credential_type = builder.get_config_value(&Key::CredentialType);
    if credential_type.is_some_and(|kind| kind.eq_ignore_ascii_case("managed_identity")) {
        return false;
    }

    let has = |key| builder.get_config_value(&key).is_some();
    let has_principal = has(Key::ClientId) && has(Key::ClientSecret) && has(Key::AuthorityId);
    let is_emulator = builder.get_config_value(&Key::UseEmulator).is_some_and(|on| on == "true" || on == "1");
    has(Key::AccessKey) || has(Key::SasKey) || has(Key::Token) || has_principal || is_emulator
}

/// Builds the clients of a GCS bucket from the `GOOGLE_` variables.
#[cfg(feature = "gcs")]
pub fn gcs(name: &str, prefix: &str, settings: &CloudSettings) -> Result<CloudBucket> {
    use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey as Key};

    let mut builder =
        GoogleCloudStorageBuilder::new().with_client_options(client_options()).with_http_connector(Transport::Gcs);
    for (key, value) in builder_config(settings, "GOOGLE_") {
        builder = builder.with_config(key, value);
    }

    let has = |key| builder.get_config_value(&key).is_some();
    let has_keys = has(Key::ServiceAccount) || has(Key::ServiceAccountKey) || has(Key::ApplicationCredentials);
    if !has_keys {
        require_instance_credentials(settings, "GOOGLE_SERVICE_ACCOUNT or GOOGLE_APPLICATION_CREDENTIALS")?;
    }

    let mut bucket = CloudBucket::build(settings, &|purpose| {
        let mut builder = builder.clone().with_bucket_name(name).with_retry(purpose.retry_config(settings));
        if purpose == Purpose::Blobs {
            builder = builder.with_config(Key::Client(ClientConfigKey::ReadTimeout), PUT_TIMEOUT);
        }
        under_prefix(builder.build(), prefix)
    })?;
    let signer = signer_under_prefix(builder.with_bucket_name(name).build(), prefix)?;
    bucket.special.links = Some(LinkSigner::ByQuery(signer));
    Ok(bucket)
}

#[cfg(all(test, feature = "azure"))]
mod tests {
    use super::*;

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
