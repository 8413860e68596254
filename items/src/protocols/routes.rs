//! The item server's paths, relative to `/Server`.

use bytes::Bytes;
use chunkvault_base::extension;
use chunkvault_base::extension::{DOWNLOAD_TOKEN_PATH, KEYS_PATH, REGION_FILES_PATH};
use chunkvault_base::usage::USAGE_PATH;
use chunkvault_wire::adapters::ADAPTERS_PATH;
use chunkvault_wire::folders::FOLDERS_PATH;
use chunkvault_wire::folders::requests::{Call, Open};
use chunkvault_wire::text::{below, short_name, url_escape};
use http::{Method, Request};

use super::aml;
use super::api_keys::API_KEYS_PATH;
use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result};
use crate::model::{Actor, Authority};

const SOAP_PATH: &str = "/InnovatorServer.aspx";
const ODATA_PATH: &str = "/odata";
const SMALL_BODY_BYTES: usize = 32 << 10;

impl Items {
    /// Answers any request but a sign-in. All need credentials, but for the public keys and the use of a share link.
    pub(crate) async fn route(&self, request: Request<Bytes>) -> Reply {
        let path = request.uri().path();
        if path.eq_ignore_ascii_case(KEYS_PATH) {
            let keys = self.tokens.published_keys(&self.sessions).await;
            return keys.map_or_else(Reply::from, |keys| Reply::json(200, &keys));
        }
        if folders_call(path) == Some(Open::NAME) {
            return self.open_shared(&request).await.unwrap_or_else(Reply::from);
        }

        let is_soap = path.eq_ignore_ascii_case(SOAP_PATH);
        let refusal = |error: ItemError| if is_soap { aml::fault(&error) } else { Reply::from(error) };
        let who = match self.authority_of(&request).await {
            Ok(who) => who,
            Err(error) => return refusal(error),
        };
        let reply = if is_soap { self.soap(&who, &request).await } else { self.route_json(&who, &request).await };
        self.describe_caller(reply.unwrap_or_else(refusal), &who.actor)
    }

    async fn route_json(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        let path = request.uri().path();
        if let Some(resource) = below(ODATA_PATH, path) {
            return Ok(self.odata(who, resource, request).await);
        }
        if let Some(name) = folders_call(path) {
            return self.folders(who, name, request).await;
        }
        if path == ADAPTERS_PATH {
            return self.adapt_for_remote_vault(who, request.body()).await;
        }
        if let Some(key) = below(API_KEYS_PATH, path) {
            require_body_within(request, SMALL_BODY_BYTES)?;
            return self.api_keys(who, key.trim_matches('/'), request).await;
        }
        if request.method() == Method::POST && path.eq_ignore_ascii_case(DOWNLOAD_TOKEN_PATH) {
            require_body_within(request, SMALL_BODY_BYTES)?;
            return self.reply_with_download_token(who, request.body()).await;
        }
        if path.eq_ignore_ascii_case(USAGE_PATH) {
            return self.usage(who, request).await;
        }
        if path.eq_ignore_ascii_case(REGION_FILES_PATH) {
            require_body_within(request, SMALL_BODY_BYTES)?;
            return self.region_files(who, request).await;
        }
        self.vault_call(who, request).await
    }

    /// Adds the headers by which a vault in another process learns who its caller is.
    fn describe_caller(&self, mut reply: Reply, actor: &Actor) -> Reply {
        let mut roles = Vec::new();
        if actor.is_admin {
            roles.push(extension::ROLE_ADMIN);
        }
        if actor.is_vault() {
            roles.push(extension::ROLE_VAULT);
        }
        if actor.uses_api_key {
            roles.push(extension::ROLE_KEY);
        }
        if let Some(quota) = actor.quota_bytes {
            reply = reply.with(extension::QUOTA, quota.to_string());
        }
        reply
            .with(extension::USER, &actor.id)
            .with(extension::LOGIN, url_escape(&short_name(&actor.login)))
            .with(extension::FORMAT, chunkvault_storage::FORMAT.to_string())
            .with(extension::DATABASE, &self.context.database)
            .with(extension::ROLE, roles.join(", "))
    }
}

/// Returns the name of the call about folders that a path leads to, if it leads to one.
fn folders_call(path: &str) -> Option<&str> {
    Some(below(FOLDERS_PATH, path)?.trim_matches('/'))
}

/// Bounds the body of a call that takes a few values, and parses them on the spot without a charge.
pub(super) fn require_body_within(request: &Request<Bytes>, max_bytes: usize) -> Result<()> {
    if request.body().len() > max_bytes {
        return Err(ItemError::TooLarge(format!("the body of this call has at most {max_bytes} bytes")));
    }
    Ok(())
}
