//! Delivers the calls of methods to the service that `--methods-url` names.

use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use chunkvault_base::memory::Budget;
use chunkvault_items::{MethodAnswer, MethodService};
use chunkvault_wire::text::url_escape;
use futures_util::TryStreamExt;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Request};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::settings::{Settings, secret};
use crate::upstream::http_client::{HttpClient, full, with_causes};

const TOKEN_VARIABLE: &str = "CHUNKVAULT_METHODS_TOKEN";
const MAX_ANSWER_BYTES: usize = 16 << 20;

struct HttpMethods {
    client: HttpClient,
    base_url: String,
    /// By this the service knows that a call is from here, and so that it can believe who the caller is.
    authorization: Option<HeaderValue>,
}

/// Returns the service, if the settings name one. This blocks.
pub fn service(settings: &Settings, client: &HttpClient) -> Result<Option<Arc<dyn MethodService>>> {
    let Some(base_url) = settings.methods_url.clone() else { return Ok(None) };
    let authorization = secret(TOKEN_VARIABLE)?.map(|token| HeaderValue::try_from(format!("Bearer {token}")));
    let authorization =
        authorization.transpose().with_context(|| format!("{TOKEN_VARIABLE} must be one line of text"))?;
    Ok(Some(Arc::new(HttpMethods { client: client.clone(), base_url, authorization })))
}

#[async_trait::async_trait]
impl MethodService for HttpMethods {
    async fn call(&self, name: &str, json: Bytes, memory: &Budget) -> Result<MethodAnswer, String> {
        let mut request = Request::post(format!("{}/{}", self.base_url, url_escape(name)))
            .header(CONTENT_TYPE, "application/json")
            .header(ACCEPT, "application/json");
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let request = request.body(full(json)).map_err(|error| error.to_string())?;

        let response = self.client.stream(request).await.map_err(|error| error.to_string())?;
        let status = response.status().as_u16();
        let body = read_body(response.into_body(), memory).await;
        let body = body.map_err(|why| format!("it ran, but its answer is unusable: {why}"))?;
        Ok(MethodAnswer { status, body })
    }
}

async fn read_body(body: Incoming, memory: &Budget) -> Result<Bytes, String> {
    let mut pieces = body.into_data_stream();
    let mut charge = memory.empty();
    let mut bytes = Vec::new();
    while let Some(piece) = pieces.try_next().await.map_err(|error| with_causes(&error))? {
        if bytes.len() + piece.len() > MAX_ANSWER_BYTES {
            return Err(format!("it has more than {} MiB", MAX_ANSWER_BYTES >> 20));
        }
        // A vector that grows has room for up to twice its length.
        charge.grow(2 * piece.len()).map_err(|shortage| shortage.to_string())?;
        bytes.extend_from_slice(&piece);
    }
    Ok(charge.attach_to(bytes.into()))
}
