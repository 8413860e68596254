//! The HTTP layer between object_store and the network.
//!
//! It turns two more kinds of failure into those that object_store tries again: a reply that breaks off, and a put
//! whose bytes were changed on the way. It also gives Azure and GCS the checksum by which they notice the latter.

use http::header::CONTENT_LENGTH;
use http::{Method, StatusCode};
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
const TRANSIENT_REFUSALS: [&str; 8] = [
    "<Code>ConditionalRequestConflict<",
    "<Code>OperationAborted<",
    "<Code>BadDigest<",
    "<Code>IncompleteBody<",
    "<Code>Md5Mismatch<",
    "<Code>RequestTimeout<",
    "<Code>XAmzContentSHA256Mismatch<",
    "contentMD5 doesn't match",
];

/// Connects to one of the clouds, which differ in how the bytes of a put are protected.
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
        let inner = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(CheckingClient { transport: self.clone(), inner }))
    }
}

/// An HTTP client that adds a checksum to each put, and looks at each reply before object_store does.
#[derive(Debug)]
struct CheckingClient {
    transport: Transport,
    inner: HttpClient,
}

#[async_trait::async_trait]
impl HttpService for CheckingClient {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let reads_object = reads_object(&request);
        if request.method() == Method::PUT {
            self.transport.add_checksum(&mut request).await?;
        }

        let response = match self.inner.execute(request).await {
            Ok(response) => response,
            Err(error) if matches!(error.kind(), HttpErrorKind::Interrupted | HttpErrorKind::Unknown) => {
                return Err(repeatable(error));
            }
            Err(error) => return Err(error),
        };
        if reads_object && content_length(&response).is_none_or(|length| length > MAX_BUFFERED_OBJECT_BYTES) {
            return Ok(response);
        }

        // The body is read here, so that one that breaks off fails the call, which is then repeated.
        let (head, body) = response.into_parts();
        let body = Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(repeatable)?.to_bytes();
        correct_retry_decision(head.status, &body)?;
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}

/// Returns whether the request is for an object's bytes, and not for a listing or a change.
fn reads_object(request: &HttpRequest) -> bool {
    let query = request.uri().query().unwrap_or_default();
    let is_listing = query.contains("list-type=") || query.contains("comp=list");
    request.method() == Method::GET && !is_listing
}

fn content_length(response: &HttpResponse) -> Option<u64> {
    response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// Turns the replies that object_store would wrongly repeat, or wrongly give up on, into errors that it gets right.
fn correct_retry_decision(status: StatusCode, body: &[u8]) -> Result<(), HttpError> {
    match status {
        // object_store would try this again like any other 5xx.
        StatusCode::NOT_IMPLEMENTED => {
            let refusal = format!("the store answered 501: {}", String::from_utf8_lossy(body));
            Err(HttpError::new(HttpErrorKind::Decode, std::io::Error::other(refusal)))
        }
        StatusCode::BAD_REQUEST | StatusCode::CONFLICT => {
            let text = String::from_utf8_lossy(body);
            if TRANSIENT_REFUSALS.iter().any(|sign| text.contains(sign)) {
                return Err(repeatable(format!("the store answered {status}: {text}")));
            }
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Makes the one kind of error that object_store tries again for every method. All of our calls can be repeated.
fn repeatable(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> HttpError {
    HttpError::new_boxed(HttpErrorKind::Request, cause.into())
}

#[cfg(any(feature = "azure", feature = "gcs"))]
async fn add_content_md5(request: &mut HttpRequest) -> Result<(), HttpError> {
    // The clones share the body's bytes.
    let mut body = request.body().clone();
    let mut pieces = Vec::new();
    while let Some(frame) = body.frame().await {
        if let Ok(piece) = frame?.into_data() {
            pieces.push(piece);
        }
    }
    let md5 = crate::blocking(move || Ok(md5_in_base64(&pieces))).await.map_err(repeatable)?;
    request.headers_mut().insert("content-md5", md5.try_into().map_err(repeatable)?);
    Ok(())
}

#[cfg(any(feature = "azure", feature = "gcs"))]
fn md5_in_base64(pieces: &[bytes::Bytes]) -> String {
    use base64::Engine;
    use md5::Digest;

    let mut md5 = md5::Md5::new();
    for piece in pieces {
        md5.update(piece);
    }
    base64::engine::general_purpose::STANDARD.encode(md5.finalize())
}

/// Replaces a shared key's signature with one that covers the headers as they are now. It does nothing to a request
/// that has a token in place of a signature.
#[cfg(feature = "azure")]
async fn sign_again(
    request: &mut HttpRequest,
    credentials: &object_store::azure::AzureCredentialProvider,
) -> object_store::Result<()> {
    let Some(account) = signing_account(request) else { return Ok(()) };
    request.headers_mut().remove(http::header::AUTHORIZATION);
    let key = credentials.get_credential().await?;
    object_store::azure::AzureAuthorizer::new(&key, &account).try_authorize(request)
}

/// Returns the account in a header of the form `Authorization: SharedKey <account>:<signature>`.
#[cfg(feature = "azure")]
fn signing_account(request: &HttpRequest) -> Option<String> {
    let authorization = request.headers().get(http::header::AUTHORIZATION)?.to_str().ok()?;
    let (account, _signature) = authorization.strip_prefix("SharedKey ")?.split_once(':')?;
    Some(account.to_owned())
}
