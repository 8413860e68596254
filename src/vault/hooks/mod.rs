//! The operator's hook: a service that is asked before an upload and a commit, and is told what has happened to files.

mod delivery;
mod events;
mod questions;
mod queue;

use bytes::Bytes;
pub use delivery::Delivery;
pub use events::{EventType, FileFacts, News, Person};
pub use questions::Questions;
pub use queue::{HookStatus, NewsQueue};

use crate::metrics::Metrics;

/// Carries one event to the hook.
#[async_trait::async_trait]
pub trait Hook: Send + Sync {
    /// Posts the JSON under the message's `id`, and waits a limited time for the answer.
    async fn post(&self, id: &str, json: Bytes) -> Answer;
}

/// What has come of a post.
pub enum Answer {
    /// A status of 2xx.
    Yes,
    /// A status of 4xx, with the hook's own words if it gave any.
    No { status: u16, message: Option<String> },
    /// Any other status, or none. The text is for the operator.
    Unavailable(String),
}

impl Answer {
    /// Counts it in the metrics, as the answer to an event of this type.
    fn count(&self, kind: EventType, metrics: &Metrics) {
        let outcome = match self {
            Self::Yes => "accepted",
            Self::No { .. } => "refused",
            Self::Unavailable(_) => "failed",
        };
        metrics.hook_calls.get_or_create(&[("type", kind.name()), ("outcome", outcome)]).inc();
    }
}

/// What the vault needs to know of its hook.
#[derive(Debug, Clone, Default)]
pub struct HookSettings {
    /// Empty without a hook.
    pub events: Vec<EventType>,
    pub max_backlog: u64,
    /// How the addresses begin at which the hook can read staged bytes.
    pub public_url: String,
}
