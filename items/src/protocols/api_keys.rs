//! The routes that list, make and revoke API keys.

use bytes::Bytes;
use chunkvault_base::environment::timestamp;
use http::{Method, Request};
use serde::Deserialize;
use serde_json::{Value, json};

use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{ApiKey, Authority, IssuedApiKey, check_key_name};

/// Where a user's API keys are, relative to `/Server`.
pub const API_KEYS_PATH: &str = "/ApiKeys";

/// The body of a request for a new key.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewKey {
    name: String,
    #[serde(rename = "expires_in")]
    lifetime_seconds: Option<u32>,
}

impl Items {
    /// Answers a request about the caller's key with this id, or about all of their keys if the id is empty.
    pub(super) async fn api_keys(&self, who: &Authority, id: &str, request: &Request<Bytes>) -> Result<Reply> {
        if request.method() == Method::POST {
            who.actor.require_may_make_keys()?;
        }
        match *request.method() {
            Method::GET if id.is_empty() => self.list_keys(who).await,
            Method::POST if id.is_empty() => self.make_key(who, request.body()).await,
            Method::DELETE => self.revoke_key(who, id.into()).await,
            _ => Err(ItemError::MethodNotAllowed(
                "API keys are listed with GET, made with POST and revoked with DELETE".into(),
            )),
        }
    }

    async fn list_keys(&self, who: &Authority) -> Result<Reply> {
        let keys = self.read(who, |session| session.list_keys()).await?;
        let keys: Vec<_> = keys.iter().map(listed).collect();
        Ok(Reply::json(200, &json!({ "value": keys })))
    }

    async fn make_key(&self, who: &Authority, body: &[u8]) -> Result<Reply> {
        let new: NewKey = match serde_json::from_slice(body) {
            Ok(new) => new,
            Err(error) => {
                return bad_request(format!("the body must hold a name, and may hold expires_in in seconds: {error}"));
            }
        };
        check_key_name(&new.name)?;
        let key = self.write(who, move |session| session.add_key(&new.name, new.lifetime_seconds)).await?;
        Ok(Reply::json(201, &issued(&key)))
    }

    async fn revoke_key(&self, who: &Authority, id: String) -> Result<Reply> {
        self.write(who, move |session| session.revoke_key(&id)).await?;
        Ok(Reply::empty(204))
    }
}

fn listed(key: &ApiKey) -> Value {
    let expires_on = key.expires_unix.map(timestamp);
    json!({ "id": key.id, "name": key.name, "created_on": timestamp(key.created_unix), "expires_on": expires_on })
}

/// This is the only reply that holds a key's secret.
fn issued(IssuedApiKey { key, secret }: &IssuedApiKey) -> Value {
    json!({ "id": key.id, "name": key.name, "key": secret, "expires_on": key.expires_unix.map(timestamp) })
}
