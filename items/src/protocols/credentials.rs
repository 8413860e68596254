//! Reading from a request's headers who is calling, and which vault endorses the call.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::{InProcessVault, ProxiedUrl};
use chunkvault_base::memory::Budget;
use chunkvault_base::{Credentials, extension};
use chunkvault_wire::text::excerpt;
use http::Request;

use crate::Items;
use crate::database::TimeBudget;
use crate::error::{ItemError, Result, unauthorized};
use crate::model::{Actor, Authority, VaultEndorsement};

impl Items {
    pub(super) async fn authority(&self, request: &Request<Bytes>) -> Result<Authority> {
        let (actor, endorsement) = self.identify(request).await?;
        // A request from the network has been charged for its body already.
        let memory = request.extensions().get::<Budget>().cloned().unwrap_or_else(|| self.memory.budget());
        memory.assign(&actor.id);
        Ok(Authority {
            actor,
            endorsement,
            proxied_url: request.extensions().get::<ProxiedUrl>().cloned(),
            memory,
            time: TimeBudget::new(self.request_time),
            body_bytes: request.body().len(),
        })
    }

    async fn identify(&self, request: &Request<Bytes>) -> Result<(Arc<Actor>, Option<VaultEndorsement>)> {
        let header = |name| header_text(request.headers(), name);
        let in_process = request.extensions().get::<InProcessVault>().map(|vault| vec![vault.0]);
        let Some(credentials) = Credentials::from_headers(request.headers()) else {
            return match in_process {
                Some(vaults) => Ok((Arc::new(Actor { vaults, id: "vault".into(), ..Actor::default() }), None)),
                None => unauthorized("sign in first: send Authorization: Bearer with a token or an API key"),
            };
        };
        let actor = self.actor(&credentials).await?;
        let service =
            Credentials::from_fields(|name| header(extension::VAULT_AUTHORIZATION).filter(|_| name == "authorization"));
        let vaults = match service {
            None => in_process,
            Some(service) => match self.actor(&service).await {
                Err(ItemError::Unauthorized(why)) => return Err(ItemError::VaultUnauthorized(why)),
                Ok(service) if service.vaults.is_empty() => {
                    return Err(ItemError::Forbidden(format!(
                        "no Vault names {} as its service_user",
                        excerpt(&service.login)
                    )));
                }
                service => Some(service?.vaults.clone()),
            },
        };
        let transaction = header(extension::VAULT_TRANSACTION).and_then(|id| id.parse().ok());
        Ok((
            actor,
            vaults.map(|vaults| VaultEndorsement { vaults, transaction, files: header(extension::VAULT_FILES) }),
        ))
    }
}
