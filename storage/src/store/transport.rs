//! What stands between object_store and the network. It turns two more kinds of failure into those that
//! object_store tries again: a reply that breaks off, and a put whose bytes were changed on the way.
//! It also gives Azure and GCS the checksum by which they notice the latter.

use http::Method;
use http::header::CONTENT_LENGTH;
use http_body_util::{BodyExt, Limited};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};

/// A longer object is streamed, and its reader resumes it.
const MAX_BUFFERED_OBJECT_BYTES: u64 = 64 << 10;
/// Room for the longest page of a listing.
const MAX_REPLY_BYTES: usize = 16 << 20;

/// What S3, Azure, GCS and Azurite say in a 400 to a put that was damaged or held up on the way, and what S3 says in
/// a 409 to one that has met another.
const PASSING_REFUSALS: [&str; 8] = [
    "<Code>ConditionalRequestConflict<",
    "<Code>OperationAborted<",
    "<Code>BadDigest<",
    "<Code>IncompleteBody<",
    "<Code>Md5Mismatch<",
    "<Code>RequestTimeout<",
    "<Code>XAmzContentSHA256Mismatch<",
    "contentMD5 doesn't match",
];

/// How the bytes of a put are protected.
#[derive(Debug, Clone)]
pub enum Transport {
    /// By the checksum that object_store adds itself.
    #[cfg(feature = "s3")]
    S3,
    /// By Content-MD5. A shared key signs that header, so such a request is signed again.
    #[cfg(feature = "azure")]
    Azure(object_store::azure::AzureCredentialProvider),
    /// By Content-MD5.
    #[cfg(feature = "gcs")]
    Gcs,
}

impl Transport {
    #[cfg_attr(not(any(feature = "azure", feature = "gcs")), allow(unused_variables))]
    async fn add_checksum(&self, request: &mut HttpRequest) -> Result<(), HttpError> {
        match self {
            #[cfg(feature = "s3")]
            Self::S3 => Ok(()),
            #[cfg(feature = "azure")]
            Self::Azure(credentials) => {
                add_content_md5(request).await?;
                sign_again(request, credentials).await.map_err(|error| HttpError::new(HttpErrorKind::Decode, error))
            }
            #[cfg(feature = "gcs")]
            Self::Gcs => add_content_md5(request).await,
        }
    }
}

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Checked { transport: self.clone(), client: ReqwestConnector::default().connect(options)? }))
    }
}

#[derive(Debug)]
struct Checked {
    transport: Transport,
    client: HttpClient,
}

/// The one kind of error that object_store tries again for every method. All of our calls can be repeated.
fn repeatable(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> HttpError {
    HttpError::new_boxed(HttpErrorKind::Request, cause.into())
}

#[async_trait::async_trait]
impl HttpService for Checked {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let query = request.uri().query().unwrap_or_default();
        let is_listing = query.contains("list-type=") || query.contains("comp=list");
        let reads_object = request.method() == Method::GET && !is_listing;
        if request.method() == Method::PUT {
            self.transport.add_checksum(&mut request).await?;
        }
        let response = match self.client.execute(request).await {
            Err(error) if matches!(error.kind(), HttpErrorKind::Interrupted | HttpErrorKind::Unknown) => {
                return Err(repeatable(error));
            }
            other => other?,
        };
        let length = response.headers().get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse::<u64>().ok());
        if reads_object && length.is_none_or(|length| length > MAX_BUFFERED_OBJECT_BYTES) {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(repeatable)?.to_bytes();
        if head.status == 501 {
            // object_store would try this again like any other 5xx.
            let refusal = format!("the store answered 501: {}", String::from_utf8_lossy(&body));
            return Err(HttpError::new(HttpErrorKind::Decode, std::io::Error::other(refusal)));
        }
        if head.status == 400 || head.status == 409 {
            let text = String::from_utf8_lossy(&body);
            if PASSING_REFUSALS.iter().any(|sign| text.contains(sign)) {
                return Err(repeatable(format!("the store answered {}: {text}", head.status)));
            }
        }
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}

#[cfg(any(feature = "azure", feature = "gcs"))]
async fn add_content_md5(request: &mut HttpRequest) -> Result<(), HttpError> {
    use base64::Engine;
    use md5::Digest;
    let mut body = request.body().clone();
    let mut pieces = Vec::new();
    while let Some(frame) = body.frame().await {
        pieces.extend(frame?.into_data());
    }
    let hash = move || {
        let mut md5 = md5::Md5::new();
        pieces.iter().for_each(|piece| md5.update(piece));
        Ok(base64::engine::general_purpose::STANDARD.encode(md5.finalize()))
    };
    let text = crate::blocking(hash).await.map_err(repeatable)?;
    request.headers_mut().insert("content-md5", text.try_into().map_err(repeatable)?);
    Ok(())
}

/// Does nothing to a request that has a token in place of a shared key's signature.
#[cfg(feature = "azure")]
async fn sign_again(
    request: &mut HttpRequest,
    credentials: &object_store::azure::AzureCredentialProvider,
) -> object_store::Result<()> {
    use http::header::AUTHORIZATION;
    let signature = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let account = signature.and_then(|text| Some(text.strip_prefix("SharedKey ")?.split_once(':')?.0.to_owned()));
    let Some(account) = account else { return Ok(()) };
    request.headers_mut().remove(AUTHORIZATION);
    let key = credentials.get_credential().await?;
    object_store::azure::AzureAuthorizer::new(&key, &account).try_authorize(request)
}
