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

pub const API_KEYS_PATH: &str = "/ApiKeys";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewKey {
    name: String,
    /// Seconds.
    expires_in: Option<u32>,
}

fn listed(key: &ApiKey) -> Value {
    let expires_on = key.expires_unix.map(timestamp);
    json!({ "id": key.id, "name": key.name, "created_on": timestamp(key.created_unix), "expires_on": expires_on })
}

fn issued(IssuedApiKey { key, secret }: &IssuedApiKey) -> Value {
    json!({ "id": key.id, "name": key.name, "key": secret, "expires_on": key.expires_unix.map(timestamp) })
}

impl Items {
    pub(super) async fn api_keys(&self, who: &Authority, id: &str, request: &Request<Bytes>) -> Result<Reply> {
        if request.method() == Method::POST {
            who.actor.require_may_make_keys()?;
        }
        match (request.method(), id.to_string()) {
            (&Method::GET, id) if id.is_empty() => {
                let keys = self.read(who, |session| session.list_keys()).await?;
                let keys: Vec<_> = keys.iter().map(listed).collect();
                Ok(Reply::json(200, &json!({ "value": keys })))
            }
            (&Method::POST, id) if id.is_empty() => match serde_json::from_slice::<NewKey>(request.body()) {
                Ok(new) => {
                    check_key_name(&new.name)?;
                    let key = self.write(who, move |session| session.add_key(&new.name, new.expires_in)).await?;
                    Ok(Reply::json(201, &issued(&key)))
                }
                Err(error) => {
                    bad_request(format!("the body must hold a name, and may hold expires_in in seconds: {error}"))
                }
            },
            (&Method::DELETE, id) => {
                self.write(who, move |session| session.revoke_key(&id)).await.map(|()| Reply::empty(204))
            }
            _ => Err(ItemError::MethodNotAllowed(
                "API keys are listed with GET, made with POST and revoked with DELETE".into(),
            )),
        }
    }
}
