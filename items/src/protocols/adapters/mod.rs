//! The item server's half of the adapters: the way in, and what Maximo's and ARIS's translations share.
//!
//! Only a vault calls this, so an interface is off unless some vault's `--protocols` names it.

mod charges;
mod file_marker;
mod items;

use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_wire::adapters::{self, Adapter, Answer, Call, Refusal, Request, SessionTask, Task};

pub use self::charges::{MAX_ROWS, Object};
pub use self::file_marker::FileMarker;
pub use self::items::{draft_for, lasting_id, new_file};
use super::reply::{Reply, log_if_internal, retry_after_seconds};
use crate::Items;
use crate::error::{ItemError, Result, forbidden};
use crate::model::Authority;

impl From<ItemError> for Refusal {
    fn from(error: ItemError) -> Self {
        log_if_internal(&error);
        let (status, code) = error.status_and_code();
        Self { retry_after_seconds: retry_after_seconds(&error), ..Self::new(status, code, error.to_string()) }
    }
}

impl Items {
    /// Answers a call that has come over HTTP.
    pub(super) async fn adapt_for_remote_vault(&self, who: &Authority, body: &Bytes) -> Result<Reply> {
        if who.endorsing_vaults().is_empty() {
            return forbidden("only a vault makes this call. One in another process needs --service-user");
        }
        let _charge = who.memory.charge(2 * body.len())?;
        let written = body.clone();
        let call = cpu::run_by_size(body.len(), move || Call::read(&written)).await??;
        let reply = Answer::write(&self.adapt(who, call).await.map_err(Refusal::from));
        Ok(Reply::new(reply.status, adapters::CONTENT_TYPE, reply.body))
    }

    /// Answers a vault's call.
    pub(crate) async fn adapt(&self, who: &Authority, call: Call) -> Result<Answer> {
        let (adapter, request) = match call.task {
            Task::Session(adapter, task) => return self.attend_to_session(adapter, task).await,
            Task::Request(adapter, request) => (adapter, request),
        };
        let mut who = Authority { body_bytes: call.body.len(), ..who.clone() };
        // Only in a commit does the vault's word stand for any File.
        who.endorsement.take_if(|endorsement| endorsement.files.is_none());
        match adapter {
            Adapter::Maximo => self.maximo(&who, request, call.body).await,
            Adapter::Aris => self.aris(who, request, call.body).await,
        }
    }

    async fn attend_to_session(&self, adapter: Adapter, task: SessionTask) -> Result<Answer> {
        let signed_in = match task {
            SessionTask::Begin { user, password, is_lean } => {
                self.authenticator.begin_session(adapter, user, password, is_lean).await?
            }
            SessionTask::Resume(session) => self.authenticator.resume_session(adapter, session).await?,
            SessionTask::End(session) => {
                self.authenticator.end_session(adapter, &session).await?;
                return Ok(Answer::empty(204));
            }
        };
        Ok(Answer::json(200, &signed_in))
    }
}

/// Fails for a path that exists, but not for this method.
pub fn wrong_method<T>(request: &Request) -> Result<T> {
    let overriding = request.header("x-method-override").map(|_| " with this x-method-override").unwrap_or_default();
    Err(ItemError::MethodNotAllowed(format!("this path does not take {}{overriding}", request.method)))
}
