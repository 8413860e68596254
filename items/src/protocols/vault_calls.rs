//! The paths that a vault in another process calls, and those behind `chunkvault region remove`. They are this server's
//! own, and no part of the documented interface.

use bytes::Bytes;
use chunkvault_base::VaultId;
use chunkvault_base::credentials::header_text;
use chunkvault_base::deletions::{
    DELETED_FILES_PATH, FAILOVER_PATH, PURGES_PATH, Purge, REMOVALS_PATH, REPLICAS_PATH, RESTORES_PATH, Restoration,
};
use chunkvault_base::extension::{DIGESTS_PATH, GivenUpCopy, MeasuredFile, VAULT_FILES_PATH, VAULT_ID};
use chunkvault_base::usage::Whose;
use chunkvault_wire::text::{excerpt, query_value};
use http::{Method, Request};
use serde::de::DeserializeOwned;

use super::credentials::calling_vault;
use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{Authority, Session};

impl Items {
    /// Answers one of a vault's calls. Any other path is not found.
    pub(super) async fn vault_call(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        match *request.method() {
            Method::GET => self.list_for_vault(who, request).await,
            Method::POST => {
                self.change_for_vault(who, request).await?;
                Ok(Reply::empty(204))
            }
            _ => no_such_call(request),
        }
    }

    /// Answers a call to [`USAGE_PATH`](chunkvault_base::usage::USAGE_PATH).
    pub(super) async fn usage(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        if request.method() != Method::GET {
            return no_such_call(request);
        }
        let whose = match query_value(request.uri().query().unwrap_or_default(), "users").map(|count| count.parse()) {
            None => Whose::Own,
            Some(Ok(count)) => Whose::Largest(count),
            Some(Err(_)) => return bad_request("users must be a whole number"),
        };
        self.read(who, move |session| Ok(Reply::json(200, &session.usage(whose)?))).await
    }

    /// Answers a call to [`REGION_FILES_PATH`](chunkvault_base::extension::REGION_FILES_PATH).
    pub(super) async fn region_files(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        if request.method() == Method::POST {
            let copy: GivenUpCopy = body_of(request)?;
            self.write(who, move |session| session.give_up_copy(&copy)).await?;
            return Ok(Reply::empty(204));
        }

        let query = request.uri().query().unwrap_or_default();
        let after = query_value(query, "after").unwrap_or_default();
        let Some(region) = query_value(query, "region").and_then(|id| id.parse().ok()) else {
            return bad_request("the query must have region=ID");
        };
        let list = move |session: &Session<'_>| {
            session.require_may_remove_region(region)?;
            Ok(Reply::json(200, &session.files_at(region, &after)?))
        };
        self.read(who, list).await
    }

    async fn list_for_vault(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        let is = |path: &str| request.uri().path().eq_ignore_ascii_case(path);
        let query = request.uri().query().unwrap_or_default();
        let after = query_value(query, "after").unwrap_or_default();
        let file = query_value(query, "file").and_then(|id| id.parse().ok());

        if is(VAULT_FILES_PATH) {
            let vault = own_vault(who, request)?;
            let files = self.read(who, move |session| session.files_at(vault, &after)).await?;
            Ok(Reply::json(200, &files))
        } else if is(REMOVALS_PATH) {
            let vault = own_vault(who, request)?;
            let after = after.parse().unwrap_or(0);
            let removals = self.read(who, move |session| session.removals(vault, after, file)).await?;
            Ok(Reply::json(200, &removals))
        } else if is(DELETED_FILES_PATH) {
            own_vault(who, request)?;
            let Some(id) = file else { return bad_request("the query must be file=ID") };
            let deleted = self.read(who, move |session| session.deleted_files(id)).await?;
            Ok(Reply::json(200, &deleted))
        } else if is(FAILOVER_PATH) {
            own_vault(who, request)?;
            Ok(Reply::json(200, &self.read(who, |session| session.has_failed_over()).await?))
        } else if is(REPLICAS_PATH) {
            own_vault(who, request)?;
            Ok(Reply::json(200, &self.sessions.await_replicas(who).await?))
        } else {
            no_such_call(request)
        }
    }

    async fn change_for_vault(&self, who: &Authority, request: &Request<Bytes>) -> Result<()> {
        let is = |path: &str| request.uri().path().eq_ignore_ascii_case(path);
        if is(REMOVALS_PATH) {
            let vault = own_vault(who, request)?;
            let numbers: Vec<i64> = body_of(request)?;
            self.write(who, move |session| session.forget_removals(vault, &numbers)).await
        } else if is(DIGESTS_PATH) {
            let vault = own_vault(who, request)?;
            let measured: MeasuredFile = body_of(request)?;
            self.write(who, move |session| session.record_digest(vault, &measured)).await
        } else if is(RESTORES_PATH) {
            // A user's own restore comes under their credentials, with the vault's word beside them.
            let vault = calling_vault(named_vault(request), who.endorsing_vaults())?;
            let restoration: Restoration = body_of(request)?;
            self.write(who, move |session| session.restore_file(vault, &restoration)).await
        } else if is(PURGES_PATH) {
            let vault = own_vault(who, request)?;
            let purge: Purge = body_of(request)?;
            self.write(who, move |session| session.note_purge(vault, &purge)).await
        } else {
            no_such_call(request)
        }
    }
}

fn named_vault(request: &Request<Bytes>) -> Option<VaultId> {
    header_text(request.headers(), VAULT_ID)?.parse().ok()
}

/// Returns the vault that is calling under its own service account.
fn own_vault(who: &Authority, request: &Request<Bytes>) -> Result<VaultId> {
    calling_vault(named_vault(request), &who.actor.vaults)
}

fn body_of<T: DeserializeOwned>(request: &Request<Bytes>) -> Result<T> {
    serde_json::from_slice(request.body())
        .map_err(|error| ItemError::BadRequest(format!("the body is unreadable: {error}")))
}

fn no_such_call<T>(request: &Request<Bytes>) -> Result<T> {
    Err(ItemError::NotFound(format!("the item server has no {} {}", request.method(), excerpt(request.uri().path()))))
}
