//! The operator's own service, which runs the methods that clients call.

use bytes::Bytes;
use chunkvault_base::memory::Budget;

/// Delivers calls to the service. It is passed in, so that the item server needs no HTTP client of its own.
#[async_trait::async_trait]
pub trait MethodService: Send + Sync {
    /// Posts JSON to the method of this name, and charges its answer to `memory`. The error says why there is none.
    async fn call(&self, name: &str, json: Bytes, memory: &Budget) -> Result<MethodAnswer, String>;
}

/// What the service has answered.
pub struct MethodAnswer {
    pub status: u16,
    pub body: Bytes,
}
