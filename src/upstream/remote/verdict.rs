//! Sorting the HTTP reply to a commit into yes, no and unknown.
//!
//! After a no the vault releases the commit's ids. So a reply counts as one only if the item server itself must have
//! written it, and not some gateway in between.

use bytes::Bytes;
use chunkvault_base::calls::{Reply, Verdict};
use chunkvault_base::credentials::header_text;
use chunkvault_wire::adapters::Answer;
use chunkvault_wire::commit::{Forward, MeasuredBatch};
use chunkvault_wire::odata::read_error;
use chunkvault_wire::{batch, soap, xml};
use http::Response;
use serde_json::Value;

/// The item server's replies may nest deeper than the requests that it took.
const MAX_REPLY_NESTING: usize = 256;
/// The Envelope, its Body, and the Result or Fault in that.
const VERDICT_LEVELS: usize = 3;

/// Returns what the reply says about the commit. It parses the whole body, which may be large.
pub fn judge(commit: &Forward, response: &Response<Bytes>) -> Verdict {
    let reply = reply_of(response);
    match commit {
        Forward::Batch(commit) if response.status().is_success() => judge_batch(commit, reply),
        Forward::Batch(_) => judge_failure(reply),
        Forward::Aml(_) => judge_envelope(reply),
        Forward::Adapter(_) => match Answer::read_own(&reply) {
            Some(Ok(_)) => Verdict::Accepted(reply),
            Some(Err(refusal)) if refusal.leaves_doubt() => Verdict::unknown(refusal.message),
            Some(Err(_)) => Verdict::Refused(reply),
            None => judge_failure(reply),
        },
    }
}

/// Returns what the vault keeps of an HTTP reply.
pub fn reply_of(response: &Response<Bytes>) -> Reply {
    Reply {
        status: response.status().as_u16(),
        content_type: header_text(response.headers(), "content-type"),
        location: None,
        body: response.body().clone(),
    }
}

fn judge_batch(commit: &MeasuredBatch, reply: Reply) -> Verdict {
    let content_type = reply.content_type.as_deref().unwrap_or_default();
    let messages = match batch::parse(content_type, &reply.body, MAX_REPLY_NESTING) {
        Ok(parts) => batch::flatten(parts),
        Err(error) => return Verdict::unknown(format!("its reply is unreadable: {error}")),
    };

    for message in &messages {
        match message.status() {
            Some(200..300) => {}
            // Only the item server writes inner replies. A change set that failed has been rolled back whole.
            Some(status @ 400..) => {
                let content_type = batch::header(&message.headers, "Content-Type").map(str::to_string);
                return Verdict::Refused(Reply { status, content_type, location: None, body: message.body.clone() });
            }
            _ => return Verdict::unknown("a part of its reply is neither a success nor an error"),
        }
    }
    if messages.len() != commit.request_count() {
        return Verdict::unknown(format!("it answered {} of {} requests", messages.len(), commit.request_count()));
    }

    if commit.wants_minimal_reply() {
        let location = messages.iter().find_map(|message| batch::header(&message.headers, "Location"));
        return Verdict::Accepted(Reply::minimal(location.map(str::to_string)));
    }
    Verdict::Accepted(Reply { status: 200, ..reply })
}

fn judge_envelope(reply: Reply) -> Verdict {
    let document = xml::parse_top_levels(&reply.body, MAX_REPLY_NESTING, VERDICT_LEVELS).ok();
    let body = document.as_ref().and_then(|document| soap::body(&document.root));
    let holds = |name| body.is_some_and(|body| body.child(name).is_some());
    match reply.status {
        502..=504 => judge_failure(reply),
        _ if holds("Fault") => Verdict::Refused(reply),
        200 if holds("Result") => Verdict::Accepted(reply),
        _ => judge_failure(reply),
    }
}

fn judge_failure(reply: Reply) -> Verdict {
    let status = reply.status;
    match status {
        // A gateway says these while the item server may still be at work, and may say them in JSON.
        408 | 504 => Verdict::Unknown { timed_out: true, cause: format!("it answered {status}") },
        502 | 499 => Verdict::unknown(format!("it answered {status}")),
        400..500 => Verdict::Refused(reply),
        500..600 if is_item_servers_error(&reply) => Verdict::Refused(reply),
        _ => Verdict::unknown(format!("it answered {status} with a body that is not its own")),
    }
}

/// A proxy's error may have a code and a message too, but not the item server's `details` or `error` object.
fn is_item_servers_error(reply: &Reply) -> bool {
    let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let has_details = body["details"].is_object();
    let has_error_object = body["error"].is_object() && reply.status == 500;
    (has_details || has_error_object) && read_error(&reply.body).is_some()
}
