//! The state that all requests share, and the checks that many handlers start with.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use chunkvault_base::credentials::Fingerprint;
use chunkvault_base::memory::Budget;
use chunkvault_base::{Credentials, VaultId};
use tokio_util::sync::CancellationToken;

use super::allowance::AnonymousAllowance;
use super::body::Buffer;
use super::node::Node;
use crate::settings::Settings;
use crate::upstream::Caller;
use crate::vault::{Code, Result, Vault};

/// What every handler is given besides its request.
pub struct App {
    pub settings: Settings,
    pub node: Node,
    /// `--public-url`, or else the URL at which the server listens.
    pub public_url: String,
    /// The digest of `CHUNKVAULT_ADMIN_TOKEN`, if that is set.
    pub admin_token: Option<Fingerprint>,
    pub anonymous_allowance: AnonymousAllowance,
    /// Whether the log already tells of a proxy whose headers are ignored.
    pub has_warned_of_proxy: AtomicBool,
    /// Cancelled when the server begins to stop.
    pub stopping: CancellationToken,
}

impl App {
    /// Returns the vault, or an error for the client if this server has none.
    pub fn vault(&self) -> Result<&Arc<Vault>> {
        match &self.node.vault {
            Some(vault) => Ok(vault),
            None => Code::NotFound.fail("this is an item server alone (--items-only); call a vault"),
        }
    }

    /// Finds out whose credentials these are. From here on, the request's `memory` counts as that user's.
    pub async fn caller(&self, credentials: Option<Credentials>, memory: &Budget) -> Result<Caller> {
        let credentials = require_credentials(credentials)?;
        let mut caller = self.node.upstream.caller(credentials).await?;
        memory.assign(&caller.user);
        caller.memory = Some(memory.clone());
        Ok(caller)
    }

    /// Finds out whose credentials these are, without trusting a remembered answer.
    ///
    /// It is for the routes where the vault acts on the caller's role, with no later word from the item server.
    pub async fn caller_now(&self, credentials: Option<Credentials>) -> Result<Caller> {
        let credentials = require_credentials(credentials)?;
        Ok(self.node.upstream.caller_now(credentials).await?)
    }

    /// Fails if a request's VAULTID is the id of another vault. Clients often leave it out, so all else passes.
    pub fn check_vault_id(&self, named: Option<String>) -> Result<()> {
        let Some(named) = named else { return Ok(()) };
        let own_id = self.settings.vault_id;
        match named.trim().parse::<VaultId>() {
            Ok(id) if id != own_id => {
                Code::WrongVault.fail(format!("VAULTID names {named}, but this is vault {own_id}"))
            }
            _ => Ok(()),
        }
    }

    /// Makes a buffer for a body of up to `--max-commit-size`, which is charged to `memory`.
    pub fn buffer(&self, memory: &Budget) -> Buffer {
        Buffer::new(self.settings.limits.max_commit_size, memory)
    }

    /// Returns how deeply the items of a commit may be nested.
    pub fn max_nesting(&self) -> usize {
        self.settings.limits.max_nesting.into()
    }
}

fn require_credentials(credentials: Option<Credentials>) -> Result<Credentials> {
    credentials.ok_or_else(|| {
        Code::Unauthorized.because("sign in first: send Authorization: Bearer, or AUTHUSER, AUTHPASSWORD and DATABASE")
    })
}
