//! Who is calling.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use chunkvault_base::extension::ProxiedUrl;
use chunkvault_base::memory::{Budget, MemoryPool};
use chunkvault_base::{TransactionId, VaultId};
use chunkvault_wire::language::ENGLISH;

use crate::database::TimeBudget;
use crate::item::Seq;

/// A signed-in user, or this process acting by itself.
#[derive(Debug, Clone, Default)]
pub struct Actor {
    /// The row number of the User. For this process it is zero, which no item has.
    pub seq: Seq,
    pub id: String,
    pub login: String,
    pub is_admin: bool,
    /// Access tokens carry this, so that a new password ends them.
    pub password_version: i64,
    /// Whether they have signed in with an API key.
    pub uses_api_key: bool,
    /// When that key ends, if it does.
    pub key_expires_unix: Option<u64>,
    /// The most bytes that their Files may hold.
    pub quota_bytes: Option<u64>,
    /// The vaults whose service account this is.
    pub vaults: Vec<VaultId>,
}

impl Actor {
    /// Whether this is the item server itself or the vault beside it, and not a User.
    pub fn is_this_process(&self) -> bool {
        self.seq == 0
    }

    /// Whether this is the account of some vault.
    pub fn is_vault(&self) -> bool {
        !self.vaults.is_empty()
    }
}

/// A vault's word that it holds the bytes of each File that a user's request creates.
#[derive(Debug, Clone)]
pub struct VaultEndorsement {
    /// The vaults for which the endorser may speak.
    pub vaults: Vec<VaultId>,
    /// The upload transaction that the bytes came in.
    pub transaction: Option<TransactionId>,
    /// The digest of the Files that it has verified.
    pub files: Option<String>,
    /// The vault's `--default-quota`, for an actor who has no quota here.
    pub default_quota_bytes: Option<u64>,
}

/// On whose behalf a request runs, and what it may spend.
#[derive(Debug, Clone)]
pub struct Authority {
    pub actor: Arc<Actor>,
    /// Present when a vault forwards the request for the actor.
    pub endorsement: Option<VaultEndorsement>,
    /// Where this caller reaches the server, if a trusted proxy has said so.
    pub proxied_url: Option<ProxiedUrl>,
    /// The code of the language in which the caller reads and writes multilingual text.
    pub language: String,
    pub memory: Budget,
    pub time: TimeBudget,
    /// The size of the request, by which a long one may be recognised before it runs.
    pub body_bytes: usize,
}

impl Authority {
    /// Returns the vaults whose word this request carries: those that endorse it, or else the actor's own.
    pub fn endorsing_vaults(&self) -> &[VaultId] {
        match &self.endorsement {
            Some(endorsement) => &endorsement.vaults,
            None => &self.actor.vaults,
        }
    }
}

/// The authority for what the server does by itself, such as setting up and looking up who is signing in. It has an
/// admin's rights and no limits.
pub static OWN_AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority {
    actor: Arc::new(Actor { is_admin: true, ..Actor::default() }),
    endorsement: None,
    proxied_url: None,
    language: ENGLISH.into(),
    memory: MemoryPool::unlimited().budget(),
    time: TimeBudget::new(Duration::MAX),
    body_bytes: 0,
});
