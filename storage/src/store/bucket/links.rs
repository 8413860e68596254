//! Signed links, by which a client fetches one blob straight from a cloud's bucket.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use object_store::path::Path;
use object_store::signer::{SignedUrlOptions, Signer, Url};

use crate::Result;

/// The headers with which the bucket is to answer, since a blob's own key says nothing of its file.
pub struct LinkHeaders<'a> {
    pub content_disposition: &'a str,
    pub content_type: &'a str,
}

/// Signs links to the objects of one bucket.
#[derive(Clone)]
pub enum LinkSigner {
    /// S3 and GCS take the headers as part of the query.
    ByQuery(Arc<dyn Signer>),
    #[cfg(feature = "azure")]
    Azure(azure::AccountKeySigner),
}

impl LinkSigner {
    /// Returns a link that works for `lifetime`.
    pub async fn sign(&self, path: &Path, headers: &LinkHeaders<'_>, lifetime: Duration) -> Result<Url> {
        match self {
            Self::ByQuery(signer) => {
                let options = SignedUrlOptions::new().with_query([
                    ("response-content-disposition", headers.content_disposition),
                    ("response-content-type", headers.content_type),
                ]);
                Ok(signer.signed_url_opts(Method::GET, path, lifetime, &options).await?)
            }
            #[cfg(feature = "azure")]
            Self::Azure(signer) => signer.sign(path, headers, lifetime).await,
        }
    }
}

/// object_store's links to Azure cannot carry headers, so its link is signed anew.
#[cfg(feature = "azure")]
pub mod azure {
    use aws_lc_rs::hmac;
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;

    use super::*;

    /// The version of Azure's interface whose list of signed fields is used here.
    const VERSION: &str = "2020-12-06";

    /// Makes shared access signatures with the key of a storage account.
    #[derive(Clone)]
    pub struct AccountKeySigner {
        plain: Arc<dyn Signer>,
        /// Azure's name for the store's prefix, to which a key is added.
        resource: String,
        key: hmac::Key,
    }

    impl AccountKeySigner {
        /// Returns none unless the key is in base64.
        pub fn new(plain: Arc<dyn Signer>, account: &str, container: &str, prefix: &str, key: &str) -> Option<Self> {
            let key = hmac::Key::new(hmac::HMAC_SHA256, &STANDARD.decode(key).ok()?);
            let resource = format!("/blob/{account}/{container}/{}", prefix.trim_matches('/'));
            Some(Self { plain, resource: resource.trim_end_matches('/').into(), key })
        }

        pub(super) async fn sign(&self, path: &Path, headers: &LinkHeaders<'_>, lifetime: Duration) -> Result<Url> {
            let mut url = self.plain.signed_url(Method::GET, path, lifetime).await?;
            let expiry = url.query_pairs().find(|(name, _)| name == "se").unwrap_or_default().1.into_owned();
            let LinkHeaders { content_disposition: disposition, content_type } = headers;

            // The empty lines are the fields that are not used, such as the start and the allowed addresses.
            let resource = format!("{}/{path}", self.resource);
            let signed =
                format!("r\n\n{expiry}\n{resource}\n\n\n\n{VERSION}\nb\n\n\n\n{disposition}\n\n\n{content_type}");
            let signature = STANDARD.encode(hmac::sign(&self.key, signed.as_bytes()));
            url.query_pairs_mut().clear().extend_pairs([
                ("sv", VERSION),
                ("sp", "r"),
                ("sr", "b"),
                ("se", &expiry),
                ("rscd", disposition),
                ("rsct", content_type),
                ("sig", &signature),
            ]);
            Ok(url)
        }
    }
}
