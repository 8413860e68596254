//! `$batch`: requests in order, and change sets that land whole or not at all.

use std::collections::HashSet;

use bytes::Bytes;
use http::{Method, Request};

use super::resource::References;
use super::{Operation, parse_aside};
use crate::items::Items;
use crate::items::access::Authority;
use crate::items::answer::Answer;
use crate::items::error::{ItemError, Result, bad_request, not_implemented};
use crate::upstream::credentials::header_text;
use crate::wire::batch::{self, Message, Part};
use crate::wire::odata::{path, preference};
use crate::wire::text::excerpt;

const MAX_REPLY_BYTES: usize = 32 << 20;

/// A request that cannot be parsed fails in its turn, as it would alone.
type Numbered = (Option<String>, Result<Operation>);

enum Step {
    Single(Box<Numbered>),
    ChangeSet(Vec<Numbered>),
}

fn numbered(message: Message, max_nesting: usize) -> Numbered {
    let operation = message.request_line().map_err(ItemError::from).and_then(|(method, url)| {
        let header = |name: &str| batch::header(&message.headers, name).map(str::to_string);
        Operation::parse(&method, path::relative(url), header, message.body.clone(), max_nesting)
    });
    (message.content_id, operation)
}

/// A batch that breaks the rules for change sets is refused whole, before any of it runs.
fn plan(content_type: &str, body: &Bytes, max_nesting: usize) -> Result<Vec<Step>> {
    let mut content_ids = HashSet::new();
    let mut member = |part| match part {
        Part::ChangeSet(_) => bad_request("a change set cannot hold another change set"),
        Part::Message(message) => match (&message.content_id, message.request_line()?.0.as_str()) {
            (_, "GET" | "HEAD") => bad_request("a change set cannot hold a GET request"),
            (None, _) => bad_request("each request of a change set needs a Content-ID"),
            (Some(id), _) if !content_ids.insert(id.clone()) => {
                bad_request(format!("the Content-ID {} is used twice", excerpt(id)))
            }
            _ => Ok(numbered(message, max_nesting)),
        },
    };
    let step = |part| match part {
        Part::Message(message) => Ok(Step::Single(Box::new(numbered(message, max_nesting)))),
        Part::ChangeSet(parts) => parts.into_iter().map(&mut member).collect::<Result<_>>().map(Step::ChangeSet),
    };
    batch::parse(content_type, body, max_nesting)?.into_iter().map(step).collect()
}

impl Items {
    pub(super) async fn batch(&self, who: &Authority, request: &Request<Bytes>) -> Result<Answer> {
        if request.method() != Method::POST {
            return Err(ItemError::MethodNotAllowed("$batch takes POST".into()));
        }
        let header = |name| header_text(request.headers(), name).unwrap_or_default();
        if preference(&header("prefer"), "respond-async").is_some() {
            return not_implemented("Prefer: respond-async");
        }
        let goes_on = preference(&header("prefer"), "odata.continue-on-error").is_some_and(|value| value != "false");
        let (content_type, body, max_nesting) =
            (header("content-type"), request.body().clone(), self.context.max_nesting);
        let steps = parse_aside(body.len(), move || plan(&content_type, &body, max_nesting)).await?;

        let (mut parts, mut reply_bytes) = (Vec::new(), 0);
        let mut message = |answer: Answer, content_id| {
            reply_bytes += answer.body_bytes();
            (Part::Message(answer.with("OData-Version", "4.0").into_message(content_id)), reply_bytes > MAX_REPLY_BYTES)
        };
        let mut is_full = false;
        for step in steps {
            let is_set = matches!(step, Step::ChangeSet(_));
            let (content_id, outcome) = match step {
                _ if is_full => {
                    (None, Err(ItemError::TooLarge("the batch's reply is full; send the rest in another".into())))
                }
                Step::ChangeSet(members) => (None, self.change_set(who, members).await),
                Step::Single(single) => match *single {
                    (id, Ok(operation)) => {
                        (id.clone(), self.perform(who, operation).await.map(|answer| vec![(id, answer)]))
                    }
                    (id, Err(error)) => (id, Err(error)),
                },
            };
            match outcome {
                // An inner error would read as a plain no, and this is not one.
                Err(error @ ItemError::Uncertain(_)) => return Err(error),
                Err(error) => {
                    parts.push(message(error.into(), content_id).0);
                    if !goes_on || is_full {
                        break;
                    }
                }
                Ok(answers) => {
                    let (replies, full): (Vec<_>, Vec<_>) =
                        answers.into_iter().map(|(id, answer)| message(answer, id)).unzip();
                    is_full = full.contains(&true);
                    parts.extend(if is_set { vec![Part::ChangeSet(replies)] } else { replies });
                }
            }
        }
        let (content_type, body) = batch::write(&parts);
        Ok(Answer::new(200, &content_type, body))
    }

    async fn change_set(&self, who: &Authority, members: Vec<Numbered>) -> Result<Vec<(Option<String>, Answer)>> {
        let operations: Vec<_> =
            members.into_iter().map(|(id, operation)| Ok((id, operation?))).collect::<Result<_>>()?;
        self.write(who, move |session| {
            let (mut references, mut answers) = (References::new(), Vec::new());
            for (content_id, operation) in &operations {
                let changed = session.change(operation, &references)?;
                references.extend(content_id.clone().zip(changed.item));
                answers.push((content_id.clone(), changed.answer));
            }
            Ok(answers)
        })
        .await
    }
}
