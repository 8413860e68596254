//! Posts events to the operator's hook, signed as Standard Webhooks specifies.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_base::environment::Environment;
use chunkvault_wire::hook::refusal_message;
use futures_util::StreamExt;
use http::Request;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};

use crate::upstream::SendError;
use crate::upstream::http_client::{HttpClient, full};
use crate::vault::{Answer, Hook};

/// Of an answer, no more than this is read.
const MAX_ANSWER_BYTES: usize = 16 << 10;

/// The service that `--hook-url` names.
pub struct HttpHook {
    http: HttpClient,
    url: String,
    key: hmac::Key,
    timeout: Duration,
    environment: Environment,
}

impl HttpHook {
    pub fn new(http: HttpClient, url: String, key: &[u8], timeout: Duration, environment: Environment) -> Self {
        Self { http, url, key: hmac::Key::new(hmac::HMAC_SHA256, key), timeout, environment }
    }

    async fn exchange(&self, id: &str, json: Bytes) -> Result<Answer, String> {
        let deadline = Instant::now() + self.timeout;
        let now_unix = self.environment.now_unix();
        let (key, signed_id, signed_json) = (self.key.clone(), id.to_string(), json.clone());
        let sign = move || signature(&key, &signed_id, now_unix, &signed_json);
        let signature = cpu::run_by_size(json.len(), sign).await.map_err(|error| error.to_string())?;

        let request = Request::post(&self.url)
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", now_unix)
            .header("webhook-signature", signature)
            .body(full(json))
            .map_err(|error| error.to_string())?;
        let response = timeout_at(deadline, self.http.stream(request)).await.unwrap_or(Err(SendError::TimedOut));
        let response = response.map_err(|error| error.to_string())?;

        let status = response.status();
        // Reading even the body of a yes lets the connection be used again.
        let body = start_of(response.into_body(), deadline).await;
        if status.is_success() {
            Ok(Answer::Yes)
        } else if status.is_client_error() {
            Ok(Answer::No { status: status.as_u16(), message: refusal_message(&body) })
        } else {
            Err(format!("it answers {status}"))
        }
    }
}

#[async_trait::async_trait]
impl Hook for HttpHook {
    async fn post(&self, id: &str, json: Bytes) -> Answer {
        self.exchange(id, json).await.unwrap_or_else(Answer::Unavailable)
    }
}

/// Returns the value of `webhook-signature`.
fn signature(key: &hmac::Key, id: &str, unix: u64, body: &[u8]) -> String {
    let mut signer = hmac::Context::with_key(key);
    signer.update(format!("{id}.{unix}.").as_bytes());
    signer.update(body);
    format!("v1,{}", STANDARD.encode(signer.sign()))
}

/// Returns as much of a body as arrives in time, up to a bound. The status has decided already.
async fn start_of(body: Incoming, deadline: Instant) -> Vec<u8> {
    let mut pieces = body.into_data_stream();
    let mut start = Vec::new();
    while start.len() < MAX_ANSWER_BYTES
        && let Ok(Some(Ok(piece))) = timeout_at(deadline, pieces.next()).await
    {
        start.extend_from_slice(&piece);
    }
    start.truncate(MAX_ANSWER_BYTES);
    start
}
