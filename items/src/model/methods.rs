//! Methods, which are calls to the operator's service.
//!
//! A method cannot be undone, and a job of the database may run twice. So a session only prepares the call, and it is
//! made afterwards, outside any transaction.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_base::environment::Environment;
use chunkvault_base::memory::Charge;
use chunkvault_wire::json::{Checked, Json};
use chunkvault_wire::text::{excerpt, short_name};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::authority::Authority;
use super::effects::AuditLine;
use super::session::Session;
use crate::error::{ItemError, Result};
use crate::item::Seq;
use crate::item::names::check_name;
use crate::method_service::{MethodAnswer, MethodService};
use crate::turns::{Turn, Turns};

/// The type of a call's input when neither its address nor its body names one.
const DEFAULT_TYPE: &str = "Method";
const CALLS_AT_ONCE: usize = 128;
const CALLS_AT_ONCE_FOR_A_USER: usize = 32;
/// An answer becomes a tree, and then a reply.
const COPIES_OF_AN_ANSWER: usize = 3;
/// How much of an error's body is searched for its message.
const MAX_ERROR_BYTES: usize = 64 << 10;
const MAX_MESSAGE_CHARACTERS: usize = 2000;

/// A call as a client has asked for it.
pub struct MethodRequest<'a> {
    pub name: &'a str,
    pub kind: Option<&'a str>,
    /// The item that it is about.
    pub id: Option<&'a str>,
    /// The input item.
    pub input: Option<&'a Json>,
}

/// A call that the caller may make.
pub struct MethodCall {
    name: String,
    pub kind: String,
    id: Option<String>,
    json: Bytes,
}

/// What the service is sent.
#[derive(Serialize)]
struct Message<'a> {
    method: &'a str,
    database: &'a str,
    user: Value,
    #[serde(rename = "type")]
    kind: &'a str,
    id: Option<&'a str>,
    item: Option<Box<RawValue>>,
}

/// What a method has returned, which is nothing if its answer had no body.
pub struct MethodResult {
    pub json: Option<Json>,
    _charge: Charge,
}

impl Session<'_> {
    /// Checks that the caller may read the item that a call is about, and writes what the service is sent.
    pub fn prepare_method(&self, request: &MethodRequest<'_>) -> Result<MethodCall> {
        let name = request.name;
        check_name(name)?;
        // Only a commit comes with a vault's endorsement.
        if self.who.endorsement.is_some() {
            return Err(self.refuse_method_in_change(name));
        }
        let item = request.id.map(|id| self.get(request.kind, id)).transpose()?;
        let kind = item.as_ref().map(|item| item.kind.as_str()).or(request.kind).unwrap_or(DEFAULT_TYPE);
        let id = item.as_ref().map(|item| item.id.clone());

        let actor = &self.who.actor;
        let user = json!({ "id": actor.id, "login_name": actor.login, "is_admin": actor.is_admin });
        let item = request.input.map(|input| RawValue::from_string(input.to_string())).transpose();
        let item = item.map_err(|error| ItemError::BadRequest(format!("the method's input is unusable: {error}")))?;
        let message = Message { method: name, database: &self.context.database, user, kind, id: id.as_deref(), item };
        let text = serde_json::to_string(&message).unwrap_or_default();
        let json = self.who.memory.charge(text.capacity())?.attach_to(text.into());
        Ok(MethodCall { name: name.into(), kind: kind.into(), id, json })
    }

    /// Returns the error for a method that stands among changes.
    pub fn refuse_method_in_change(&self, name: &str) -> ItemError {
        if !self.context.has_methods {
            return no_service(name);
        }
        ItemError::BadRequest(format!(
            "the method {} cannot be undone, so it cannot be part of a change set, a commit or an AML request with \
             other Items; send it alone",
            excerpt(name)
        ))
    }
}

/// Makes the calls, a bounded number at a time.
pub struct Methods {
    service: Option<Arc<dyn MethodService>>,
    turns: Turns<Seq>,
    max_nesting: usize,
    environment: Environment,
}

impl Methods {
    /// Without a service, every call is refused.
    pub fn new(service: Option<Arc<dyn MethodService>>, max_nesting: usize, environment: Environment) -> Self {
        Self { service, turns: Turns::new(CALLS_AT_ONCE, CALLS_AT_ONCE_FOR_A_USER), max_nesting, environment }
    }

    /// Makes a call once. The wait for it counts as time that the request has spent.
    pub async fn call(&self, who: &Authority, call: &MethodCall) -> Result<MethodResult> {
        let Some(service) = &self.service else { return Err(no_service(&call.name)) };
        let started = Instant::now();
        let turn = self.turns.take(who.actor.seq, who.time.left() / 2).await;
        who.time.spend(started.elapsed());
        let Some(turn) = turn else {
            return Err(ItemError::Busy("too many methods are running; this one was not called".into()));
        };

        let details = format!("type {}", call.kind);
        let id = call.id.clone().unwrap_or_default();
        AuditLine { event: "method_called".into(), id, name: short_name(&call.name), details }.log(&who.actor);

        let started = Instant::now();
        let outcome = self.send(service.clone(), turn, who, call).await;
        who.time.spend(started.elapsed());
        self.read_answer(who, call, outcome.map_err(|why| call.failure(&why))?).await
    }

    /// Sends a call on a task of its own. The method runs on if its client hangs up, and so must keep its turn.
    async fn send(
        &self,
        service: Arc<dyn MethodService>,
        turn: Turn,
        who: &Authority,
        call: &MethodCall,
    ) -> Result<MethodAnswer, String> {
        let name = call.name.clone();
        let json = call.json.clone();
        let memory = who.memory.clone();
        let patience = who.time.left();
        let (sender, receiver) = oneshot::channel();
        (self.environment.spawner)(Box::pin(async move {
            if let Ok(outcome) = tokio::time::timeout(patience, service.call(&name, json, &memory)).await {
                _ = sender.send(outcome);
            }
            drop(turn);
        }));
        receiver.await.map_err(|_| "it gave no answer within --max-request-time, and may still be running")?
    }

    async fn read_answer(&self, who: &Authority, call: &MethodCall, answer: MethodAnswer) -> Result<MethodResult> {
        let MethodAnswer { status, body } = answer;
        if !(200..300).contains(&status) {
            return Err(call.refusal(status, &body));
        }
        let mut charge = who.memory.empty();
        let max_nesting = self.max_nesting;
        let parsed = cpu::run_by_size(body.len(), move || -> Result<MethodResult> {
            if body.trim_ascii().is_empty() {
                return Ok(MethodResult { json: None, _charge: charge });
            }
            let checked = Checked::new(&body, max_nesting)?;
            charge.grow(COPIES_OF_AN_ANSWER * checked.weight())?;
            Ok(MethodResult { json: Some(checked.build()?), _charge: charge })
        });
        parsed.await?.map_err(|error| call.unusable_answer(&error.to_string()))
    }
}

impl MethodCall {
    /// Returns the error for an answer that came, and cannot be passed on.
    pub fn unusable_answer(&self, why: &str) -> ItemError {
        self.failure(&format!("it ran, but its answer is unusable: {why}"))
    }

    fn failure(&self, why: &str) -> ItemError {
        tracing::warn!(method = self.name, reason = why, "a method has failed");
        ItemError::MethodFailed { status: 502, message: format!("the method {} failed: {why}", excerpt(&self.name)) }
    }

    /// Passes on the service's objection to a call. Three of the 4xx would tell the client to sign in again or to repeat
    /// the call, so those count as failures of the service, as all other statuses do.
    fn refusal(&self, status: u16, body: &[u8]) -> ItemError {
        let said = message_in(&body[..body.len().min(MAX_ERROR_BYTES)]);
        let said: String = said.trim().chars().take(MAX_MESSAGE_CHARACTERS).collect();
        if !(400..500).contains(&status) || matches!(status, 401 | 407 | 429) {
            // It may be a stack trace, which is for the operator alone.
            tracing::warn!(method = self.name, status, said, "a method's service has answered with an error");
            return self.failure(&format!("its service answered {status}"));
        }
        ItemError::MethodFailed { status, message: format!("the method {} refused: {said}", excerpt(&self.name)) }
    }
}

fn no_service(name: &str) -> ItemError {
    ItemError::NotImplemented(format!(
        "the action or method {} is not supported: it is not built in, and this server has no --methods-url",
        excerpt(name)
    ))
}

/// Returns the message of an error in the usual forms of JSON, or else the text itself.
fn message_in(body: &[u8]) -> String {
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let stated =
        ["/error/message", "/message", "/error", "/detail"].into_iter().find_map(|at| json.pointer(at)?.as_str());
    stated.map_or_else(|| String::from_utf8_lossy(body).into_owned(), str::to_string)
}
