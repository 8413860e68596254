//! The calls of a vault in this process. They take and give plain values, with no request or reply text between.
//!
//! Each gives what the same call over HTTP would, through the same model and so under the same rules.

mod commit;
mod deletions;
mod files;
mod known_files;
mod regions;

use std::sync::Arc;

use chunkvault_base::calls::{As, Profile};
use chunkvault_base::memory::Budget;
use chunkvault_base::usage::{Usage, Whose};
use chunkvault_base::{Credentials, VaultId};
use chunkvault_wire::adapters::{self, Answer, Call};
use chunkvault_wire::text::short_name;
use jsonwebtoken::jwk::JwkSet;
use serde_json::Value;

pub(crate) use self::known_files::KnownFiles;
use crate::Items;
use crate::error::{ItemError, Result};
use crate::model::{Actor, Authority, Item, Link, Session, VAULT, VaultEndorsement};
use crate::protocols::{Admitted, calling_vault, log_if_internal, not_signed_in};

/// One call that a vault in this process is about to make.
pub struct DirectCall<'a> {
    items: &'a Items,
    vault: VaultId,
    who: As<'a>,
}

/// Why a direct call has failed, in the terms that it would have over HTTP.
#[derive(Debug)]
pub struct Refusal {
    pub status: u16,
    pub message: String,
}

impl From<ItemError> for Refusal {
    fn from(error: ItemError) -> Self {
        log_if_internal(&error);
        let (status, _) = error.status_and_code();
        Self { status, message: error.to_string() }
    }
}

impl<'a> DirectCall<'a> {
    /// Prepares a call by `vault`. The vault needs no token, since nothing from the network can reach this.
    pub fn new(items: &'a Items, vault: VaultId, who: As<'a>) -> Self {
        Self { items, vault, who }
    }

    /// Returns who the caller is. It fails with 404 if they may not see the calling vault.
    pub async fn identify(self) -> Result<Profile, Refusal> {
        let who = self.authority().await?;
        let vault = self.vault.to_string();
        self.items.read(&who, move |session| session.get(Some(VAULT), &vault).map(drop)).await?;

        Ok(Profile {
            user: Some(who.actor.id.clone()),
            login: Some(short_name(&who.actor.login)),
            database: Some(self.items.context.database.trim().into()),
            is_admin: who.actor.is_admin,
            uses_api_key: who.actor.uses_api_key,
            keeps_digests: true,
            quota_bytes: who.actor.quota_bytes,
        })
    }

    /// Returns who holds how many bytes.
    pub async fn usage(self, whose: Whose) -> Result<Usage, Refusal> {
        let who = self.authority().await?;
        Ok(self.items.read(&who, move |session| session.usage(whose)).await?)
    }

    /// Answers a GET of a path under `/odata`. It is for the rare calls whose answer is wanted as OData JSON.
    pub async fn read_odata(self, path: &str) -> Result<Value, Refusal> {
        let who = self.authority().await?;
        let reply = self.items.odata_get(&who, path).await?;
        Ok(serde_json::from_slice(&reply.body).unwrap_or_default())
    }

    /// Does the item server's half of an adapter's work. `memory` is the budget of the client's request.
    pub async fn adapt(self, call: Call, memory: &Budget) -> Result<Result<Answer, adapters::Refusal>, Refusal> {
        let who = self.items.authority(self.admit().await?, Some(memory));
        Ok(self.items.adapt(&who, call).await.map_err(adapters::Refusal::from))
    }

    async fn authority(&self) -> Result<Authority> {
        Ok(self.items.authority(self.admit().await?, None))
    }

    /// Returns the authority for a call that only a vault's own account may make.
    async fn authority_of_vault(&self) -> Result<Authority> {
        let who = self.authority().await?;
        calling_vault(Some(self.vault), &who.actor.vaults)?;
        Ok(who)
    }

    async fn admit(&self) -> Result<Admitted> {
        let vaults = vec![self.vault];
        Ok(match self.who {
            As::Caller(credentials) => Admitted { actor: self.actor(credentials).await?, endorsement: None },
            As::Vault => {
                let actor = Actor { id: "vault".into(), vaults, ..Actor::default() };
                Admitted { actor: Arc::new(actor), endorsement: None }
            }
            As::VaultFor(credentials) => {
                let endorsement =
                    VaultEndorsement { vaults, transaction: None, files: None, default_quota_bytes: None };
                Admitted { actor: self.actor(credentials).await?, endorsement: Some(endorsement) }
            }
        })
    }

    async fn actor(&self, credentials: &Credentials) -> Result<Arc<Actor>> {
        let Some(credentials) = credentials.as_headers_carry_them() else { return not_signed_in() };
        self.items.actor(&credentials).await
    }
}

impl Items {
    /// Returns the public keys with which any region can check a download token.
    pub fn public_keys(&self) -> JwkSet {
        JwkSet { keys: serde_json::from_value(self.tokens.download_key()).into_iter().collect() }
    }
}

/// Returns the vault that an item property points to, unless that is hidden from the caller.
fn linked_vault(session: &Session<'_>, item: &Item, name: &str) -> Result<Option<VaultId>> {
    Ok(match session.link(item, name)? {
        Link::To(vault) => vault.id.parse().ok(),
        Link::Unset | Link::Hidden => None,
    })
}

/// Returns a property that is stored as text.
fn string_property<'a>(item: &'a Item, name: &str) -> Option<&'a str> {
    item.props.get(name)?.as_str()
}

/// Returns a property that is a whole number, whether it is stored as one or as text.
fn number_property(item: &Item, name: &str) -> Option<u64> {
    item.text(name)?.trim().parse().ok()
}
