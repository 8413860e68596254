//! `$batch`: requests in order, and change sets that land whole or not at all.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_base::credentials::header_text;
use chunkvault_base::memory::{Budget, Charge};
use chunkvault_wire::batch::{Message, Part};
use chunkvault_wire::commit::MeasuredBatch;
use chunkvault_wire::odata::preference;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::{batch, weight};
use http::{Method, Request};

use super::operation::Unparsed;
use super::replies::Replies;
use super::resource::References;
use crate::Items;
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model::{Authority, Session};
use crate::protocols::reply::Reply;

/// The steps of a batch. One that breaks the rules for change sets is refused whole, before any of it runs.
struct Plan {
    steps: Vec<Step>,
    /// For the memory of the steps.
    charge: Arc<Charge>,
}

/// What runs in one transaction.
enum Step {
    /// A request that cannot be parsed fails in its turn, as it would alone.
    Single(Message),
    ChangeSet(Vec<Unparsed>),
}

/// The Content-IDs that the change sets of one batch have used.
type ContentIds = HashSet<String>;

impl Plan {
    fn parse(content_type: &str, body: &Bytes, max_nesting: usize, memory: &Budget) -> Result<Self> {
        let charge = Arc::new(memory.charge(weight::of_batch(body))?);
        let mut content_ids = ContentIds::new();
        let step = |part| match part {
            Part::Message(message) => Ok(Step::Single(message)),
            Part::ChangeSet(parts) => members_of(parts, &mut content_ids).map(Step::ChangeSet),
        };
        let parts = batch::parse(content_type, body, max_nesting)?;
        let steps = parts.into_iter().map(step).collect::<Result<_>>()?;
        Ok(Self { steps, charge })
    }
}

fn members_of(change_set: Vec<Part>, content_ids: &mut ContentIds) -> Result<Vec<Unparsed>> {
    let mut members = Vec::with_capacity(change_set.len());
    for part in change_set {
        let Part::Message(message) = part else { return bad_request("a change set cannot hold another change set") };
        let member = Unparsed::from_message(message)?;
        check_member(&member, content_ids)?;
        members.push(member);
    }
    Ok(members)
}

fn check_member(member: &Unparsed, content_ids: &mut ContentIds) -> Result<()> {
    if member.is_read() {
        return bad_request("a change set cannot hold a GET request");
    }
    let Some(id) = member.content_id() else { return bad_request("each request of a change set needs a Content-ID") };
    if !content_ids.insert(id.into()) {
        return bad_request(format!("the Content-ID {} is used twice", excerpt(id)));
    }
    Ok(())
}

/// Returns the requests of a commit. If there are several, they must keep to the rules for change sets.
fn requests_of(commit: &MeasuredBatch) -> Result<Vec<Unparsed>> {
    let mut requests = Vec::with_capacity(commit.request_count());
    let mut content_ids = ContentIds::new();
    for (message, completion) in commit.requests() {
        let mut request = Unparsed::from_message(message.clone())?;
        request.completion = Some(completion);
        if commit.request_count() > 1 {
            check_member(&request, &mut content_ids)?;
        }
        requests.push(request);
    }
    Ok(requests)
}

impl Items {
    /// Answers a request to `$batch`.
    pub(super) async fn batch(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        if request.method() != Method::POST {
            return Err(ItemError::MethodNotAllowed("$batch takes POST".into()));
        }
        let prefer = header_text(request.headers(), "prefer").unwrap_or_default();
        if preference(&prefer, "respond-async").is_some() {
            return not_implemented("Prefer: respond-async");
        }
        let continues_on_error = preference(&prefer, "odata.continue-on-error").is_some_and(|value| value != "false");
        let plan = self.plan(who, request).await?;

        let mut replies = Replies::new(&who.memory);
        for step in plan.steps {
            if let Err(error) = replies.require_room() {
                replies.add(error.into(), None);
                break;
            }
            let content_id = match &step {
                Step::Single(message) => message.content_id.clone(),
                Step::ChangeSet(_) => None,
            };
            match self.run_step(who, step, &plan.charge, &mut replies).await {
                Ok(()) => {}
                // An inner error would read as a plain no, and this is not one.
                Err(error @ ItemError::Uncertain(_)) => return Err(error),
                Err(error) => {
                    // If the time has run out during a step that failed for another reason, the next step says so.
                    let is_last =
                        !continues_on_error || matches!(error, ItemError::OutOfTime | ItemError::WaitedTooLong);
                    replies.add(error.into(), content_id);
                    if is_last {
                        break;
                    }
                }
            }
        }
        replies.write().await
    }

    /// Runs a commit from the vault in this process, whole or not at all. Its replies are those of a `$batch` with the
    /// same requests.
    pub(crate) async fn commit_batch(&self, who: &Authority, commit: &MeasuredBatch) -> Result<Replies> {
        let shared = commit.clone();
        let requests = cpu::run_by_size(commit.length(), move || requests_of(&shared)).await??;

        let mut replies = Replies::new(&who.memory);
        replies.require_room()?;
        match <[Unparsed; 1]>::try_from(requests) {
            Ok([only]) => self.run_single(who, only, &mut replies).await?,
            // The vault has charged the commit for this copy of its requests.
            Err(members) => replies.add_change_set(self.run_change_set(who, members, None).await?),
        }
        Ok(replies)
    }

    async fn plan(&self, who: &Authority, request: &Request<Bytes>) -> Result<Plan> {
        let content_type = header_text(request.headers(), "content-type").unwrap_or_default();
        let body = request.body().clone();
        let max_nesting = self.context.max_nesting;
        let memory = who.memory.clone();
        cpu::run_by_size(body.len(), move || Plan::parse(&content_type, &body, max_nesting, &memory)).await?
    }

    /// Adds the step's replies if it succeeds.
    async fn run_step(&self, who: &Authority, step: Step, charge: &Arc<Charge>, replies: &mut Replies) -> Result<()> {
        who.time.require_some()?;
        match step {
            Step::Single(message) => self.run_single(who, Unparsed::from_message(message)?, replies).await?,
            Step::ChangeSet(members) => {
                let set = self.run_change_set(who, members, Some(charge.clone())).await?;
                replies.add_change_set(set);
            }
        }
        Ok(())
    }

    async fn run_single(&self, who: &Authority, request: Unparsed, replies: &mut Replies) -> Result<()> {
        let content_id = request.content_id().map(str::to_string);
        let reply = self.perform(who, request).await?;
        replies.add(reply, content_id);
        Ok(())
    }

    /// `charge` is for the members. It goes along with them, since they stay with the writer if the client hangs up.
    async fn run_change_set(
        &self,
        who: &Authority,
        members: Vec<Unparsed>,
        charge: Option<Arc<Charge>>,
    ) -> Result<Replies> {
        let body_bytes = members.iter().map(Unparsed::length).sum();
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
            let changed = self.change(&member.parse(self)?, &references)?;
            // The member's trees are gone, and only its reply is left.
            self.release_down_to(0);

            let content_id = member.content_id().map(str::to_string);
            if let Some(id) = &content_id
                && let Some(item) = changed.item
            {
                references.insert(id.clone(), item);
            }
            replies.add(changed.reply, content_id);
            replies.require_memory()?;
        }
        Ok(replies)
    }
}
