//! Reading from a request who is calling, and which vault endorses the call.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::{
    ProxiedUrl, VAULT_AUTHORIZATION, VAULT_DEFAULT_QUOTA, VAULT_FILES, VAULT_TRANSACTION,
};
use chunkvault_base::memory::Budget;
use chunkvault_base::{Credentials, VaultId};
use chunkvault_wire::language::{self, ENGLISH};
use chunkvault_wire::text::excerpt;
use http::{HeaderMap, Request};

use crate::Items;
use crate::database::TimeBudget;
use crate::error::{ItemError, Result, forbidden, unauthorized};
use crate::model::{Actor, Authority, VaultEndorsement};

/// A caller whose credentials have been accepted, and the vault that speaks for their call, if one does.
pub struct Admitted {
    pub actor: Arc<Actor>,
    pub endorsement: Option<VaultEndorsement>,
}

/// Refuses a call that carries no credentials.
pub fn not_signed_in<T>() -> Result<T> {
    unauthorized("sign in first: send Authorization: Bearer with a token or an API key")
}

/// Returns which of the `allowed` vaults is calling: the one that it has `named`, or else the first.
/// A call has to name one because one service user may serve several.
pub fn calling_vault(named: Option<VaultId>, allowed: &[VaultId]) -> Result<VaultId> {
    match named.or(allowed.first().copied()) {
        Some(vault) if allowed.contains(&vault) => Ok(vault),
        _ => forbidden("only the user that a Vault names as its service_user may do that vault's work"),
    }
}

impl Items {
    /// Gives a caller the budgets for one request. `memory` is the budget that the request has already, if it has one.
    pub(crate) fn authority(&self, caller: Admitted, memory: Option<&Budget>) -> Authority {
        let memory = memory.cloned().unwrap_or_else(|| self.memory.budget());
        memory.assign(&caller.actor.id);
        Authority {
            actor: caller.actor,
            endorsement: caller.endorsement,
            proxied_url: None,
            language: ENGLISH.into(),
            memory,
            time: TimeBudget::new(self.request_time),
            body_bytes: 0,
        }
    }

    /// Checks the credentials of an HTTP request, and returns on whose behalf it runs.
    pub(super) async fn authority_of(&self, request: &Request<Bytes>) -> Result<Authority> {
        let Some(credentials) = Credentials::from_headers(request.headers()) else { return not_signed_in() };
        let actor = self.actor(&credentials).await?;
        let endorsement = self.endorsement_in(request.headers()).await?;

        // A request from the network has a budget, which has been charged for its body.
        let mut who = self.authority(Admitted { actor, endorsement }, request.extensions().get::<Budget>());
        who.proxied_url = request.extensions().get::<ProxiedUrl>().cloned();
        let language_in = |name| language::preferred(&header_text(request.headers(), name)?);
        if let Some(language) = language_in("locale").or_else(|| language_in("accept-language")) {
            who.language = language;
        }
        who.body_bytes = request.body().len();
        Ok(who)
    }

    /// Checks the service token that a vault has sent beside a caller's credentials, if it has.
    async fn endorsement_in(&self, headers: &HeaderMap) -> Result<Option<VaultEndorsement>> {
        let authorization = header_text(headers, VAULT_AUTHORIZATION);
        let Some(token) = authorization.as_deref().and_then(Credentials::from_authorization) else { return Ok(None) };
        let service = match self.actor(&token).await {
            Err(ItemError::Unauthorized(why)) => return Err(ItemError::VaultUnauthorized(why)),
            other => other?,
        };
        if !service.is_vault() {
            return forbidden(format!("no Vault names {} as its service_user", excerpt(&service.login)));
        }
        Ok(Some(VaultEndorsement {
            vaults: service.vaults.clone(),
            transaction: header_text(headers, VAULT_TRANSACTION).and_then(|id| id.parse().ok()),
            files: header_text(headers, VAULT_FILES),
            default_quota_bytes: header_text(headers, VAULT_DEFAULT_QUOTA).and_then(|bytes| bytes.parse().ok()),
        }))
    }
}
