//! Passing an adapter's calls to the built-in item server.

use chunkvault_base::memory::Budget;
use chunkvault_wire::adapters::{Answer, Call, Refusal};

use super::{As, Result, Upstream};

impl Upstream {
    /// Makes a call that brings no files. `memory` is the budget of the client's request.
    pub async fn adapt(&self, who: As<'_>, call: &Call, memory: &Budget) -> Result<Result<Answer, Refusal>> {
        self.call(who, &|proof| self.server.adapt(proof, call, memory)).await
    }
}
