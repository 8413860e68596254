//! Asking the hook whether an upload or a commit may go on.

use std::sync::Arc;

use chunkvault_base::environment::Environment;
use chunkvault_base::{TransactionId, VaultId};
use chunkvault_wire::text::excerpt;
use serde::Serialize;

use super::events::{self, EventType, FileFacts, Person};
use super::{Answer, Hook};
use crate::metrics::Metrics;
use crate::vault::error::{Code, Result};
use crate::vault::resources::Resources;
use crate::vault::transactions::Transaction;

/// The memory that a file takes in a question, besides two copies of its name.
const BYTES_PER_FILE: usize = 1 << 10;

/// The `data` of an event that is asked first.
#[derive(Serialize)]
struct Question<'a> {
    database: String,
    user: Person,
    transaction: TransactionId,
    files: &'a [FileFacts],
}

/// Puts the questions that `--hook-events` lists.
pub struct Questions {
    vault: VaultId,
    events: Vec<EventType>,
    hook: Option<Arc<dyn Hook>>,
    environment: Environment,
    metrics: Arc<Metrics>,
}

impl Questions {
    pub fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            events: resources.settings.hook.events.clone(),
            hook: resources.hook.clone(),
            environment: resources.environment.clone(),
            metrics: resources.metrics.clone(),
        })
    }

    /// Whether the hook wants to be asked this.
    pub fn asks(&self, kind: EventType) -> bool {
        self.events.contains(&kind)
    }

    /// Fails unless the hook says yes, or does not want to be asked.
    pub async fn ask(&self, kind: EventType, transaction: &Transaction, files: &[FileFacts]) -> Result<()> {
        let Some(hook) = self.hook.as_ref().filter(|_| self.asks(kind)) else { return Ok(()) };
        let name_bytes: usize = files.iter().flat_map(|file| file.name.iter().chain(&file.path)).map(String::len).sum();
        let _charge = transaction.memory.charge(files.len() * BYTES_PER_FILE + 2 * name_bytes)?;

        let user = Person::owning(transaction);
        let question = Question { database: transaction.database.name(), user, transaction: transaction.id, files };
        let body = events::body(kind, self.environment.now(), self.vault, &question);
        let answer = hook.post(&events::message_id(self.environment.random()), body).await;
        answer.count(kind, &self.metrics);

        match answer {
            Answer::Yes => Ok(()),
            Answer::No { status, message } => {
                let mut message =
                    message.unwrap_or_else(|| format!("the vault's hook has refused this, with {status}"));
                if let [FileFacts { id, name, .. }] = files {
                    let name = name.as_deref().map(|name| excerpt(name) + ", ").unwrap_or_default();
                    message += &format!(" (file {name}{id})");
                }
                let Person { id, login } = question.user;
                tracing::info!(
                    target: "audit",
                    event = "refused_by_hook",
                    r#type = kind.name(),
                    transaction = %transaction.id,
                    user = ?id,
                    login,
                    reason = message
                );
                Code::RefusedByHook.fail(message)
            }
            Answer::Unavailable(cause) => {
                tracing::warn!(r#type = kind.name(), cause, "the hook has not answered");
                Code::HookUnavailable.fail("the vault's hook, which has to allow this, does not answer; try again")
            }
        }
    }
}
