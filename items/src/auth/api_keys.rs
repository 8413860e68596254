//! API keys for scripts. A key is random, so a plain SHA-256 of it is safe to store.

use bytes::Bytes;
use chunkvault_base::credentials::sha256;
use chunkvault_base::environment::timestamp;
use http::{Method, Request};
use rusqlite::{OptionalExtension, params};
use serde::Deserialize;
use serde_json::{Value, json};

use super::unauthorized;
use crate::Items;
use crate::access::{Actor, Authority, OWN_AUTHORITY};
use crate::answer::Answer;
use crate::audit::AuditLine;
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::model::Seq;
use crate::session::Session;

pub const API_KEYS_PATH: &str = "/ApiKeys";
pub const PREFIX: &str = "cvk_";
const MAX_KEYS_A_USER: usize = 100;
const MAX_NAME_BYTES: usize = 200;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewKey {
    name: String,
    /// Seconds.
    expires_in: Option<u32>,
}

impl Session<'_> {
    fn list_keys(&self) -> Result<Vec<Value>> {
        let query = "SELECT id, name, created_on, expires_on FROM api_keys WHERE user = ?1 ORDER BY created_on";
        let key = |row: &rusqlite::Row<'_>| {
            let (id, name, created, expires): (String, String, u64, Option<u64>) = row.try_into()?;
            Ok(
                json!({ "id": id, "name": name, "created_on": timestamp(created), "expires_on": expires.map(timestamp) }),
            )
        };
        Ok(self.db.sql.prepare_cached(query)?.query_map([self.who.actor.seq], key)?.collect::<Result<_, _>>()?)
    }

    fn add_key(&self, new: &NewKey) -> Result<Value> {
        if self.list_keys()?.len() >= MAX_KEYS_A_USER {
            return conflict(format!("a user has at most {MAX_KEYS_A_USER} API keys; revoke one first"));
        }
        let environment = &self.context.environment;
        let (id, now) = (format!("{:012x}", environment.random() >> 80), environment.now_unix());
        let key = format!("{PREFIX}{id}_{:032x}", environment.random());
        let expires = new.expires_in.map(|seconds| now + u64::from(seconds));
        self.execute(
            "INSERT INTO api_keys (id, user, name, secret_hash, created_on, expires_on) VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
            params![id, self.who.actor.seq, new.name, sha256(key.as_bytes()), now, expires],
        )?;
        let details = format!("expires {}", expires.map_or("never".into(), timestamp));
        self.audit(AuditLine { event: "key_added".into(), id: id.clone(), name: new.name.clone(), details });
        Ok(json!({ "id": id, "name": new.name, "key": key, "expires_on": expires.map(timestamp) }))
    }

    fn revoke_key(&self, id: &str) -> Result<()> {
        let actor = &self.who.actor;
        let query = "SELECT name, user FROM api_keys WHERE id = ?1 AND (user = ?2 OR ?3)";
        let found: Vec<(String, Seq)> =
            self.list(query, params![id, actor.seq, actor.is_admin], |row| row.try_into())?;
        let Some((name, owner)) = found.into_iter().next() else {
            return Err(ItemError::NotFound("you have no API key with that id; the list of keys has their ids".into()));
        };
        self.execute("DELETE FROM api_keys WHERE id = ?1", [id])?;
        self.effects.borrow_mut().changed_accounts = true;
        let details = format!("of {}", self.describe(Some(owner))?);
        self.audit(AuditLine { event: "key_deleted".into(), id: id.into(), name, details });
        Ok(())
    }
}

impl Items {
    pub(crate) async fn api_keys(&self, who: &Authority, id: &str, request: &Request<Bytes>) -> Result<Answer> {
        match (request.method(), id.to_string()) {
            (&Method::GET, id) if id.is_empty() => {
                Ok(Answer::json(200, &json!({ "value": self.read(who, |session| session.list_keys()).await? })))
            }
            // Otherwise a key could outlive its own expiry.
            (&Method::POST, _) if who.actor.uses_api_key => {
                forbidden("an API key cannot make another; sign in with the password")
            }
            (&Method::POST, id) if id.is_empty() => match serde_json::from_slice::<NewKey>(request.body()) {
                Ok(new) if new.name.len() > MAX_NAME_BYTES => {
                    bad_request(format!("a key's name has at most {MAX_NAME_BYTES} bytes"))
                }
                Ok(new) => Ok(Answer::json(201, &self.write(who, move |session| session.add_key(&new)).await?)),
                Err(error) => {
                    bad_request(format!("the body must hold a name, and may hold expires_in in seconds: {error}"))
                }
            },
            (&Method::DELETE, id) => {
                self.write(who, move |session| session.revoke_key(&id)).await.map(|()| Answer::empty(204))
            }
            _ => Err(ItemError::MethodNotAllowed(
                "API keys are listed with GET, made with POST and revoked with DELETE".into(),
            )),
        }
    }

    pub(super) async fn key_actor(&self, key: &str) -> Result<(Actor, Option<u64>)> {
        let hash = sha256(key.as_bytes());
        let found = self.read(&OWN_AUTHORITY, move |session| {
            let mut query =
                session.db.sql.prepare_cached("SELECT user, expires_on FROM api_keys WHERE secret_hash = ?1")?;
            let Some((user, expires)) = query.query_row([hash], |row| row.try_into()).optional()? else {
                return Ok(None);
            };
            Ok(session
                .actor_of(user)?
                .map(|actor| (Actor { uses_api_key: true, key_expires_unix: expires, ..actor }, expires)))
        });
        found.await?.map_or_else(|| unauthorized("the API key is unknown or revoked"), Ok)
    }
}
