//! The paths that only a vault calls. They are this server's own, and no part of the documented interface.

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::deletions::{DELETED_FILES_PATH, PURGES_PATH, Purge, REMOVALS_PATH, RESTORES_PATH, Restoration};
use chunkvault_base::extension::{DIGESTS_PATH, MeasuredFile, VAULT_FILES_PATH};
use chunkvault_base::{VaultId, extension};
use chunkvault_wire::text::{excerpt, query_value};
use http::{Method, Request};
use serde::de::DeserializeOwned;

use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result, bad_request, forbidden};
use crate::model::Authority;

impl Items {
    pub(super) async fn vault_call(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        let path = request.uri().path();
        let is = |method: Method, known: &str| request.method() == method && path.eq_ignore_ascii_case(known);
        let query = |name| query_value(request.uri().query().unwrap_or_default(), name);
        let file = query("file").and_then(|id| id.parse().ok());
        let own_vault = || calling_vault(request, &who.actor.vaults);
        if is(Method::GET, VAULT_FILES_PATH) {
            let (vault, after) = (own_vault()?, query("after").unwrap_or_default());
            let files = self.read(who, move |session| session.files_at(vault, &after)).await?;
            return Ok(Reply::json(200, &files));
        }
        if is(Method::GET, REMOVALS_PATH) {
            let vault = own_vault()?;
            let after = query("after").and_then(|number| number.parse().ok()).unwrap_or(0);
            let removals = self.read(who, move |session| session.removals(vault, after, file)).await?;
            return Ok(Reply::json(200, &removals));
        }
        if is(Method::GET, DELETED_FILES_PATH) {
            own_vault()?;
            let Some(id) = file else { return bad_request("the query must be file=ID") };
            return Ok(Reply::json(200, &self.read(who, move |session| session.deleted_files(id)).await?));
        }
        if is(Method::POST, REMOVALS_PATH) {
            let vault = own_vault()?;
            let numbers: Vec<i64> = body(request)?;
            self.write(who, move |session| session.forget_removals(vault, &numbers)).await?;
        } else if is(Method::POST, DIGESTS_PATH) {
            let vault = own_vault()?;
            let measured: MeasuredFile = body(request)?;
            self.write(who, move |session| session.record_digest(vault, &measured)).await?;
        } else if is(Method::POST, RESTORES_PATH) {
            // A user's own restore comes under their credentials, with the vault's word beside them.
            let vault = calling_vault(request, who.endorsing_vaults())?;
            let restoration: Restoration = body(request)?;
            self.write(who, move |session| session.restore_file(vault, &restoration)).await?;
        } else if is(Method::POST, PURGES_PATH) {
            let vault = own_vault()?;
            let purge: Purge = body(request)?;
            self.write(who, move |session| session.note_purge(vault, &purge)).await?;
        } else {
            return Err(ItemError::NotFound(format!("the item server has no {} {}", request.method(), excerpt(path))));
        }
        Ok(Reply::empty(204))
    }
}

fn body<T: DeserializeOwned>(request: &Request<Bytes>) -> Result<T> {
    serde_json::from_slice(request.body())
        .map_err(|error| ItemError::BadRequest(format!("the body is unreadable: {error}")))
}

/// Which of `allowed` is calling. One service user may serve several vaults.
fn calling_vault(request: &Request<Bytes>, allowed: &[VaultId]) -> Result<VaultId> {
    let named = header_text(request.headers(), extension::VAULT_ID).and_then(|id| id.parse().ok());
    match named.or(allowed.first().copied()).filter(|vault| allowed.contains(vault)) {
        Some(vault) => Ok(vault),
        None => forbidden("only the user that a Vault names as its service_user may do that vault's work"),
    }
}
