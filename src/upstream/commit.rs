//! Forwarding a commit, and sorting the answer into yes, no and unknown.

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::{TransactionId, extension};
use chunkvault_wire::commit::Forward;
use chunkvault_wire::odata::read_error;
use chunkvault_wire::{batch, soap, xml};
use http::{HeaderValue, Method, Response};

use super::{Caller, SendError, Upstream, request};

/// The item server's replies may nest deeper than the requests that it took.
const MAX_REPLY_NESTING: usize = 256;
/// The Envelope, its Body, and the Result or Fault in that.
const VERDICT_LEVELS: usize = 3;

/// An answer, ready to go to the client.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reply {
    pub status: u16,
    pub content_type: Option<String>,
    pub location: Option<String>,
    pub body: Bytes,
}

#[derive(Debug, Clone)]
pub enum Verdict {
    Accepted(Reply),
    /// The item server itself said no, so this attempt changed nothing.
    Refused(Reply),
    NotSent(String),
    /// The commit may have landed, or may yet.
    Unknown {
        timed_out: bool,
        cause: String,
    },
}

fn unknown(cause: impl Into<String>) -> Verdict {
    Verdict::Unknown { timed_out: false, cause: cause.into() }
}

impl Upstream {
    pub async fn forward(&self, caller: &Caller, transaction: TransactionId, files: &str, commit: &Forward) -> Verdict {
        let (path, content_type, body, extra) = match commit {
            Forward::Batch { content_type, body, .. } => {
                ("/odata/$batch", &**content_type, body, ("odata-version", "4.0"))
            }
            Forward::Aml { action, body } => {
                ("/InnovatorServer.aspx", soap::CONTENT_TYPE, body, ("soapaction", *action))
            }
        };
        let mut renewed = false;
        loop {
            let mut request = match request(Method::POST, path, Some(content_type), body.clone()) {
                Ok(request) => request,
                Err(error) => return Verdict::NotSent(error.to_string()),
            };
            caller.credentials.apply(request.headers_mut());
            if let Some(url) = &caller.proxied_url {
                request.extensions_mut().insert(url.clone());
            }
            if let Some(memory) = &caller.memory {
                request.extensions_mut().insert(memory.clone());
            }
            request.headers_mut().insert(extra.0, HeaderValue::from_static(extra.1));
            for (name, value) in
                [(extension::VAULT_TRANSACTION, &*transaction.to_string()), (extension::VAULT_FILES, files)]
            {
                request
                    .headers_mut()
                    .extend(HeaderValue::try_from(value).map(|value| (http::HeaderName::from_static(name), value)));
            }
            if let Err(error) = self.vouch(&mut request).await {
                return Verdict::NotSent(error.to_string());
            }
            let response = match self.send(request).await {
                Ok(response) => response,
                Err(SendError::NotSent(cause)) => return Verdict::NotSent(cause),
                Err(error) => {
                    return Verdict::Unknown {
                        timed_out: matches!(error, SendError::TimedOut),
                        cause: error.to_string(),
                    };
                }
            };
            if response.status() == 401 {
                // Either token may be the stale one, and a 401 has changed nothing.
                self.callers.remove(&caller.credentials.fingerprint());
                if !renewed && response.headers().contains_key(extension::VAULT_AUTHORIZATION) {
                    self.service.forget_token().await;
                    renewed = true;
                    continue;
                }
            }
            let commit = commit.clone();
            let verdict = chunkvault_base::cpu::sized(response.body().len(), move || judge(&commit, &response));
            return verdict.await.unwrap_or_else(|error| unknown(error.to_string()));
        }
    }
}

fn judge(commit: &Forward, response: &Response<Bytes>) -> Verdict {
    let content_type = header_text(response.headers(), "content-type");
    let reply =
        Reply { status: response.status().as_u16(), content_type, location: None, body: response.body().clone() };
    match commit {
        Forward::Batch { requests, minimal, .. } if response.status().is_success() => {
            judge_batch(reply, *requests, *minimal)
        }
        Forward::Batch { .. } => judge_failure(reply),
        Forward::Aml { .. } => {
            let document = xml::parse_top(&reply.body, MAX_REPLY_NESTING, VERDICT_LEVELS).ok();
            let holds = |name| document.as_ref().and_then(|document| soap::body(&document.root)?.child(name)).is_some();
            match reply.status {
                502..=504 => judge_failure(reply),
                _ if holds("Fault") => Verdict::Refused(reply),
                200 if holds("Result") => Verdict::Accepted(reply),
                _ => judge_failure(reply),
            }
        }
    }
}

fn judge_failure(reply: Reply) -> Verdict {
    match reply.status {
        // A gateway says these while the item server may still be at work, and may say them in JSON.
        408 | 504 => Verdict::Unknown { timed_out: true, cause: format!("it answered {}", reply.status) },
        502 | 499 => unknown(format!("it answered {}", reply.status)),
        400..500 => Verdict::Refused(reply),
        500..600 if is_own_error(&reply) => Verdict::Refused(reply),
        status => unknown(format!("it answered {status} with a body that is not its own")),
    }
}

/// A proxy's error may have a code and a message too, but not the item server's `details` or `error` object.
fn is_own_error(reply: &Reply) -> bool {
    let body: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let is_documented = body["details"].is_object() || body["error"].is_object() && reply.status == 500;
    is_documented && read_error(&reply.body).is_some()
}

fn judge_batch(reply: Reply, requests: usize, minimal: bool) -> Verdict {
    let parts = batch::parse(reply.content_type.as_deref().unwrap_or_default(), &reply.body, MAX_REPLY_NESTING);
    let messages = match parts.map(batch::flatten) {
        Ok(messages) => messages,
        Err(error) => return unknown(format!("its reply is unreadable: {error}")),
    };
    if let Some(failed) = messages.iter().find(|message| !matches!(message.status(), Some(200..300))) {
        let content_type = batch::header(&failed.headers, "Content-Type").map(str::to_string);
        let inner = |status| Reply { status, content_type, location: None, body: failed.body.clone() };
        // Only the item server writes inner replies. A change set that failed has been rolled back whole.
        return match failed.status() {
            Some(status @ 400..) => Verdict::Refused(inner(status)),
            _ => unknown("a part of its reply is neither a success nor an error"),
        };
    }
    if messages.len() != requests {
        return unknown(format!("it answered {} of {requests} requests", messages.len()));
    }
    let location = messages.iter().find_map(|message| batch::header(&message.headers, "Location")).map(str::to_string);
    Verdict::Accepted(match minimal {
        true => Reply { status: 204, location, ..Reply::default() },
        false => Reply { status: 200, ..reply },
    })
}
