//! `$batch`: requests in order, and change sets that land whole or not at all.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::memory::{Budget, Charge};
use chunkvault_wire::batch::{Message, Part};
use chunkvault_wire::odata::{path, preference};
use chunkvault_wire::text::excerpt;
use chunkvault_wire::{batch, weight};
use http::{Method, Request};

use super::Unparsed;
use super::resource::References;
use crate::Items;
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model::{Authority, Session};
use crate::protocols::reply::Reply;

const MAX_REPLY_BYTES: usize = 32 << 20;

enum Step {
    /// A request that cannot be parsed fails in its turn, as it would alone.
    Single(Message),
    ChangeSet(Vec<Unparsed>),
}

fn unparsed(mut message: Message) -> Result<Unparsed> {
    let (method, url) = message.request_line()?;
    let url = path::relative(url).to_string();
    message.first_line = String::new();
    Ok(Unparsed { method, url, message })
}

/// A batch that breaks the rules for change sets is refused whole, before any of it runs.
fn plan(content_type: &str, body: &Bytes, max_nesting: usize) -> Result<Vec<Step>> {
    let mut content_ids = HashSet::new();
    let mut member = |part| {
        let Part::Message(message) = part else { return bad_request("a change set cannot hold another change set") };
        let request = unparsed(message)?;
        match &request.message.content_id {
            _ if request.is_read() => bad_request("a change set cannot hold a GET request"),
            None => bad_request("each request of a change set needs a Content-ID"),
            Some(id) if !content_ids.insert(id.clone()) => {
                bad_request(format!("the Content-ID {} is used twice", excerpt(id)))
            }
            Some(_) => Ok(request),
        }
    };
    let step = |part| match part {
        Part::Message(message) => Ok(Step::Single(message)),
        Part::ChangeSet(parts) => parts.into_iter().map(&mut member).collect::<Result<_>>().map(Step::ChangeSet),
    };
    batch::parse(content_type, body, max_nesting)?.into_iter().map(step).collect()
}

/// The replies to some requests of a batch, with the charge for their memory.
struct Replies {
    parts: Vec<Part>,
    body_bytes: usize,
    charge: Charge,
}

impl Replies {
    fn new(memory: &Budget) -> Self {
        Self { parts: Vec::new(), body_bytes: 0, charge: memory.empty() }
    }

    /// Never refused, since the request may have changed something. [`Self::require_room`] stops the next one.
    fn add(&mut self, reply: Reply, content_id: Option<String>) {
        let message = reply.with("OData-Version", "4.0").into_message(content_id);
        self.body_bytes += message.body.len();
        self.charge.set(self.charge.bytes() + weight::of_reply_in_batch(message.length()));
        self.parts.push(Part::Message(message));
    }

    fn add_change_set(&mut self, set: Self) {
        self.body_bytes += set.body_bytes;
        let bytes = self.charge.bytes() + set.charge.bytes();
        drop(set.charge);
        self.charge.set(bytes);
        self.parts.push(Part::ChangeSet(set.parts));
    }

    fn require_room(&mut self) -> Result<()> {
        if self.body_bytes > MAX_REPLY_BYTES {
            return Err(ItemError::TooLarge("the batch's reply is full; send the rest in another".into()));
        }
        Ok(self.charge.grow(0)?)
    }

    fn into_reply(self) -> Reply {
        let (content_type, body) = batch::write(&self.parts);
        Reply::new(200, &content_type, body)
    }
}

impl Items {
    pub(super) async fn batch(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        if request.method() != Method::POST {
            return Err(ItemError::MethodNotAllowed("$batch takes POST".into()));
        }
        let header = |name| header_text(request.headers(), name).unwrap_or_default();
        if preference(&header("prefer"), "respond-async").is_some() {
            return not_implemented("Prefer: respond-async");
        }
        let goes_on = preference(&header("prefer"), "odata.continue-on-error").is_some_and(|value| value != "false");
        let content_type = header("content-type");
        let body = request.body().clone();
        let max_nesting = self.context.max_nesting;
        let memory = who.memory.clone();
        let parse = move || {
            let charge = memory.charge(weight::of_batch(&body))?;
            Result::<_>::Ok((plan(&content_type, &body, max_nesting)?, Arc::new(charge)))
        };
        let (steps, steps_charge) = chunkvault_base::cpu::sized(request.body().len(), parse).await??;

        let mut replies = Replies::new(&who.memory);
        for step in steps {
            if let Err(error) = replies.require_room() {
                replies.add(error.into(), None);
                break;
            }
            let (content_id, outcome) = match step {
                Step::ChangeSet(members) => {
                    let set = self.change_set(who, members, steps_charge.clone()).await;
                    (None, set.map(|set| replies.add_change_set(set)))
                }
                Step::Single(message) => {
                    let content_id = message.content_id.clone();
                    let reply = async { self.perform(who, unparsed(message)?).await }.await;
                    (content_id.clone(), reply.map(|reply| replies.add(reply, content_id)))
                }
            };
            match outcome {
                Ok(()) => {}
                // An inner error would read as a plain no, and this is not one.
                Err(error @ ItemError::Uncertain(_)) => return Err(error),
                Err(error) => {
                    replies.add(error.into(), content_id);
                    if !goes_on || who.time.left().is_zero() {
                        break;
                    }
                }
            }
        }
        Ok(chunkvault_base::cpu::sized(replies.charge.bytes() / 3, move || replies.into_reply()).await?)
    }

    /// `charge` is for the members, which stay with the writer if the client hangs up.
    async fn change_set(&self, who: &Authority, members: Vec<Unparsed>, charge: Arc<Charge>) -> Result<Replies> {
        let body_bytes = members.iter().map(|member| member.url.len() + member.message.body.len()).sum();
        let change = move |session: &Session<'_>| {
            let _charge = &charge;
            session.change_all(&members)
        };
        self.write(&Authority { body_bytes, ..who.clone() }, change).await
    }
}

impl Session<'_> {
    fn change_all(&self, members: &[Unparsed]) -> Result<Replies> {
        let mut references = References::new();
        let mut replies = Replies::new(&self.who.memory);
        for member in members {
            let content_id = member.message.content_id.clone();
            let changed = self.change(&member.parse(self)?, &references)?;
            self.scratch.borrow_mut().set(0);
            references.extend(content_id.clone().zip(changed.item));
            replies.add(changed.reply, content_id);
            replies.charge.grow(0)?;
        }
        Ok(replies)
    }
}
