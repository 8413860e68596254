//! The vault's half of the adapters, which serve the interfaces of Maximo and ARIS.
//!
//! It finds out who is calling, takes the bytes of files out of a request and puts them into a reply. All the rest goes
//! to the built-in item server, whether that is in this process or in another.

pub mod aris;
mod files;
pub mod maximo;
mod maximo_bulk;
mod picture;
mod replies;
mod sessions;

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::memory::Budget;
use chunkvault_wire::adapters::{self, Adapter, Answer, Refusal, Request, Task};

use crate::server::app::App;
use crate::upstream::{As, Caller, UpstreamError};
use crate::vault::{Code, Error};

/// Why a request has failed.
enum Failure {
    /// The router logs and counts these, as on any route.
    Vault(Error),
    ItemServer(Refusal),
}

type Outcome<T> = Result<T, Failure>;

impl<Cause: Into<Error>> From<Cause> for Failure {
    fn from(cause: Cause) -> Self {
        Self::Vault(cause.into())
    }
}

impl Failure {
    fn into_refusal(self) -> Refusal {
        match self {
            Self::Vault(error) => refusal_of(&error),
            Self::ItemServer(refusal) => refusal,
        }
    }
}

/// Returns one of the vault's own errors in the form that each interface can write.
pub fn refusal_of(error: &Error) -> Refusal {
    Refusal::new(error.code.status(), error.code.name(), &error.message)
}

/// One request of a signed-in caller.
struct Visit<'a> {
    app: &'a Arc<App>,
    adapter: Adapter,
    caller: Caller,
    memory: Budget,
    request: Request,
}

impl Visit<'_> {
    /// Passes a request that brings no files to the item server.
    async fn ask(&self, request: Request, body: Bytes) -> Outcome<Answer> {
        let call = adapters::Call { task: Task::Request(self.adapter, request), body };
        let who = As::VaultFor(&self.caller.credentials);
        self.app.node.upstream.adapt(who, &call, &self.memory).await?.map_err(Failure::ItemServer)
    }
}

/// Fails unless there is a vault here, and its item server can do the other half. No password goes to a foreign one.
async fn require_built_in_item_server(app: &App) -> Outcome<()> {
    app.vault()?;
    match app.node.upstream.is_built_in().await {
        Ok(true) => Ok(()),
        Ok(false) | Err(UpstreamError::NoServiceAccount) => Err(Code::NotImplemented
            .because("this interface needs the built-in item server, and --service-user if that is in another process")
            .into()),
        Err(error) => Err(error.into()),
    }
}
