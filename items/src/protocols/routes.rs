//! The item server's paths, relative to `/Server`.

use bytes::Bytes;
use chunkvault_base::extension;
use chunkvault_base::extension::{DOWNLOAD_TOKEN_PATH, KEYS_PATH};
use chunkvault_wire::json::Json;
use chunkvault_wire::text::{short_name, strip_prefix_any_case, url_escape};
use http::{Method, Request};
use serde_json::json;

use super::reply::Reply;
use super::{API_KEYS_PATH, aml};
use crate::Items;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{Authority, FILE};

const SMALL_BODY_BYTES: usize = 32 << 10;

impl Items {
    pub(crate) async fn route(&self, request: Request<Bytes>) -> Reply {
        let is = |path: &str| request.uri().path().eq_ignore_ascii_case(path);
        if is(KEYS_PATH) {
            return Reply::json(200, &self.tokens.published_keys());
        }
        let is_soap = is("/InnovatorServer.aspx");
        let refusal = |error: ItemError| if is_soap { aml::fault(&error) } else { error.into() };
        let who = match self.authority(&request).await {
            Ok(who) => who,
            Err(error) => return refusal(error),
        };
        let reply = if is_soap { self.soap(&who, &request).await } else { self.signed_in(&who, &request).await };
        let roles = [
            (who.actor.is_admin, extension::ROLE_ADMIN),
            (!who.actor.vaults.is_empty(), extension::ROLE_VAULT),
            (who.actor.uses_api_key, extension::ROLE_KEY),
        ];
        let roles: Vec<_> = roles.into_iter().filter_map(|(has, role)| has.then_some(role)).collect();
        let reply = reply.unwrap_or_else(refusal).with(extension::USER, &who.actor.id);
        let reply = reply.with(extension::LOGIN, url_escape(&short_name(&who.actor.login)));
        let reply = reply.with(extension::FORMAT, chunkvault_storage::FORMAT.to_string());
        reply.with(extension::DATABASE, &self.context.database).with(extension::ROLE, roles.join(", "))
    }

    async fn signed_in(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        let path = request.uri().path();
        let under = |root| strip_prefix_any_case(path, root).filter(|rest| rest.is_empty() || rest.starts_with('/'));
        let is = |method: Method, root| request.method() == method && under(root) == Some("");
        if let Some(resource) = under("/odata") {
            Ok(self.odata(who, resource, request).await.unwrap_or_else(Reply::from).with("OData-Version", "4.0"))
        } else if let Some(key) = under(API_KEYS_PATH) {
            small_body(request)?;
            self.api_keys(who, key.trim_matches('/'), request).await
        } else if is(Method::POST, DOWNLOAD_TOKEN_PATH) {
            let id = self.file_asked_for(small_body(request)?)?;
            let file = self.read(who, move |session| session.download_of(&session.get(Some(FILE), &id)?)).await?;
            Ok(Reply::json(200, &json!({ "d": self.tokens.download_token(&file.claims)? })))
        } else {
            self.vault_call(who, request).await
        }
    }

    fn file_asked_for(&self, body: &[u8]) -> Result<String> {
        let body = Json::parse(body, self.context.max_nesting)?;
        match body.get("param").and_then(|param| param.get("fileId")?.text()) {
            Some(id) => Ok(id),
            None => bad_request(r#"the body must be {"param": {"fileId": "..."}}"#),
        }
    }
}

/// For a call that takes a few values, and parses them on the spot.
fn small_body(request: &Request<Bytes>) -> Result<&[u8]> {
    match request.body().len() > SMALL_BODY_BYTES {
        true => Err(ItemError::TooLarge(format!("the body of this call has at most {SMALL_BODY_BYTES} bytes"))),
        false => Ok(request.body()),
    }
}
