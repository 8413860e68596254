//! Authorization codes, which work once, and refresh tokens, which are replaced at each use.
//!
//! Both have the form `PREFIX_ID_SECRET`. All the refresh tokens that follow from one sign-in share their id, so an
//! earlier one is recognised when it turns up again. Then someone has a copy, and the whole series is ended.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chunkvault_base::credentials::{Fingerprint, sha256};
use chunkvault_wire::text::short_name;
use serde::{Deserialize, Serialize};

use crate::database::Grant;
use crate::error::{ItemError, Result, bad_request, unauthorized};
use crate::model::authority::Actor;
use crate::model::effects::AuditLine;
use crate::model::session::Session;

const CODE_PREFIX: &str = "cvc";
const REFRESH_PREFIX: &str = "cvr";
const CODE_LIFETIME_SECONDS: u64 = 300;
/// It is counted from the token's last use.
const REFRESH_LIFETIME_SECONDS: u64 = 30 * 86_400;
/// Two tabs or threads of one client may send the same secret together. So soon after, a repeat is only refused.
const REPEAT_GRACE_SECONDS: u64 = 30;
const SECRET_DIGITS: usize = 32;
const MAX_GRANTS_A_USER: u32 = 1000;
const MAX_STORED_BYTES: usize = 4000;
/// The scope by which a client asks for a refresh token.
const OFFLINE_ACCESS: &str = "offline_access";

/// The program that asks for tokens, and what it asks for.
#[derive(Clone)]
pub struct Client {
    pub id: String,
    /// Words with spaces between them. Whatever they are, a token has all of its user's rights.
    pub scope: String,
}

impl Client {
    /// Whether the scope has this word.
    pub fn asks_for(&self, word: &str) -> bool {
        self.scope.split_whitespace().any(|known| known == word)
    }

    /// Whether it is to get a refresh token.
    pub fn stays_signed_in(&self) -> bool {
        self.asks_for(OFFLINE_ACCESS)
    }
}

/// What a code was issued for.
#[derive(Clone, Serialize, Deserialize)]
pub struct CodeTerms {
    pub redirect_uri: String,
    /// The SHA-256 of the verifier, which only the client that has begun the sign-in knows.
    pub challenge: String,
    /// These two go into the ID token.
    pub issuer: String,
    pub nonce: Option<String>,
}

/// What a client sends to have a code exchanged.
#[derive(Clone)]
pub struct CodeExchange {
    pub code: String,
    pub client: String,
    pub redirect_uri: String,
    pub verifier: String,
}

/// What a code or a refresh token has been traded for.
pub struct Redeemed {
    pub actor: Actor,
    pub client: Client,
    pub refresh_token: Option<String>,
    /// For a code: its terms, and when its user has signed in.
    pub code: Option<(CodeTerms, u64)>,
}

/// How an exchange has ended, if it was not simply refused.
pub enum Redemption {
    Granted(Box<Redeemed>),
    /// A used secret has turned up again, and its series has been ended. This is no error, which would undo that.
    Reused,
}

impl CodeExchange {
    /// Returns the id of the refresh tokens that the code leads to. A code is seen in a browser's history, so it must not
    /// be enough to tell that id.
    fn refresh_id(&self) -> String {
        let digest = sha256(format!("{} {}", self.code, self.verifier).as_bytes());
        digest.iter().take(16).map(|byte| format!("{byte:02x}")).collect()
    }
}

impl Session<'_> {
    /// Makes a code for a user whose password has just been checked.
    pub(super) fn issue_code(&self, actor: &Actor, client: &Client, terms: &CodeTerms) -> Result<String> {
        let terms = serde_json::to_string(terms).unwrap_or_default();
        self.add_grant(self.random_hex(), actor, client, Some(terms))
    }

    /// Makes the first refresh token of a series, for a user whose password has just been checked.
    pub(super) fn issue_refresh_token(&self, actor: &Actor, client: &Client) -> Result<String> {
        self.add_grant(self.random_hex(), actor, client, None)
    }

    /// Whether a refresh token could change anything. Anyone can send one, so this is asked before the writer is troubled.
    pub(super) fn knows_refresh_token(&self, token: &str) -> Result<bool> {
        Ok(self.grant_of(token, REFRESH_PREFIX)?.is_some())
    }

    /// Does the same as [`Self::knows_refresh_token`] for a code.
    pub(super) fn knows_code(&self, exchange: &CodeExchange) -> Result<bool> {
        Ok(self.grant_of(&exchange.code, CODE_PREFIX)?.is_some() || self.db.grant(&exchange.refresh_id())?.is_some())
    }

    /// Uses a code up. One that is sent with a wrong verifier stays, since that sender is not its client.
    pub(super) fn redeem_code(&self, exchange: &CodeExchange) -> Result<Redemption> {
        let grant = self.grant_of(&exchange.code, CODE_PREFIX)?;
        let Some(grant) = grant.filter(|grant| is_secret(&exchange.code, &grant.secret_hash)) else {
            // A page that is loaded twice sends its code twice, before the first refresh token has been used.
            let is_prompt_repeat = |series: &Grant| series.previous_hash.is_none() && self.is_just_renewed(series);
            return match self.db.grant(&exchange.refresh_id())? {
                Some(series) if !is_prompt_repeat(&series) => self.end_copied(&series),
                _ => Err(unknown_code()),
            };
        };
        let terms: CodeTerms = serde_json::from_str(grant.code_terms.as_deref().unwrap_or_default())
            .map_err(|error| ItemError::Database(format!("an authorization code is unreadable: {error}")))?;
        if terms.redirect_uri.trim_end_matches('/') != exchange.redirect_uri.trim_end_matches('/') {
            return unauthorized("the code was issued for another redirect_uri");
        }
        if URL_SAFE_NO_PAD.encode(sha256(exchange.verifier.as_bytes())) != terms.challenge {
            return unauthorized("the code_verifier does not match the code_challenge");
        }
        let actor = self.holder_of(&grant, &exchange.client)?;
        self.db.delete_grant(&grant.id)?;

        let client = Client { id: grant.client, scope: grant.scope };
        let mut refresh_token = None;
        if client.stays_signed_in() {
            refresh_token = Some(self.add_grant(exchange.refresh_id(), &actor, &client, None)?);
        }
        Ok(Redemption::Granted(Box::new(Redeemed {
            actor,
            client,
            refresh_token,
            code: Some((terms, grant.renewed_unix)),
        })))
    }

    /// Replaces a refresh token with the next of its series.
    pub(super) fn rotate_refresh_token(&self, token: &str, client: &str) -> Result<Redemption> {
        let Some(mut grant) = self.grant_of(token, REFRESH_PREFIX)? else { return Err(unknown_refresh_token()) };
        if !is_secret(token, &grant.secret_hash) {
            let is_previous = grant.previous_hash.is_some_and(|previous| is_secret(token, &previous));
            if is_previous && self.is_just_renewed(&grant) {
                return unauthorized("the refresh token has just been used; go on with the one that replaced it");
            }
            return self.end_copied(&grant);
        }
        let actor = self.holder_of(&grant, client)?;

        let next = self.new_token(REFRESH_PREFIX, &grant.id);
        grant.previous_hash = Some(grant.secret_hash);
        grant.secret_hash = sha256(next.as_bytes());
        grant.renewed_unix = self.context.environment.now_unix();
        grant.expires_unix = grant.renewed_unix + REFRESH_LIFETIME_SECONDS;
        self.db.save_grant(&grant)?;
        let client = Client { id: grant.client, scope: grant.scope };
        Ok(Redemption::Granted(Box::new(Redeemed { actor, client, refresh_token: Some(next), code: None })))
    }

    /// Ends the series that a refresh token belongs to.
    pub(super) fn revoke_refresh_token(&self, token: &str) -> Result<()> {
        match self.grant_of(token, REFRESH_PREFIX)? {
            Some(grant) => self.end_series(&grant),
            None => Ok(()),
        }
    }

    /// Stores a code if it has terms, and otherwise a refresh token. Returns its text.
    fn add_grant(&self, id: String, actor: &Actor, client: &Client, code_terms: Option<String>) -> Result<String> {
        if client.id.len() + client.scope.len() + code_terms.as_ref().map_or(0, String::len) > MAX_STORED_BYTES {
            return bad_request(format!("the client's id, scope, address and nonce pass {MAX_STORED_BYTES} bytes"));
        }
        let (prefix, lifetime_seconds) = match code_terms {
            Some(_) => (CODE_PREFIX, CODE_LIFETIME_SECONDS),
            None => (REFRESH_PREFIX, REFRESH_LIFETIME_SECONDS),
        };
        let token = self.new_token(prefix, &id);
        let now_unix = self.context.environment.now_unix();
        self.db.trim_grants(actor.seq, MAX_GRANTS_A_USER - 1)?;
        self.db.save_grant(&Grant {
            id,
            user: actor.seq,
            password_version: actor.password_version,
            client: client.id.clone(),
            scope: client.scope.clone(),
            secret_hash: sha256(token.as_bytes()),
            previous_hash: None,
            renewed_unix: now_unix,
            expires_unix: now_unix + lifetime_seconds,
            code_terms,
        })?;
        Ok(token)
    }

    /// Finds a grant by the id in a token of the given kind. It does not look at the secret.
    fn grant_of(&self, token: &str, prefix: &str) -> Result<Option<Grant>> {
        let [stated_prefix, id, secret] = token.split('_').collect::<Vec<_>>()[..] else { return Ok(None) };
        // A token that was cut or padded on its way is no sign of a thief.
        if secret.len() != SECRET_DIGITS {
            return Ok(None);
        }
        let is_code = prefix == CODE_PREFIX;
        Ok(self.db.grant(id)?.filter(|grant| stated_prefix == prefix && grant.code_terms.is_some() == is_code))
    }

    /// Returns the user of a grant, if it still holds and is this client's.
    fn holder_of(&self, grant: &Grant, client: &str) -> Result<Actor> {
        if grant.client != client {
            return unauthorized("the code or refresh token was issued to another client_id");
        }
        if grant.expires_unix <= self.context.environment.now_unix() {
            return unauthorized("the code or refresh token has expired; sign in again");
        }
        match self.actor_of(grant.user)? {
            Some(actor) if actor.password_version == grant.password_version => Ok(actor),
            _ => unauthorized("the user or their password has changed; sign in again"),
        }
    }

    fn is_just_renewed(&self, grant: &Grant) -> bool {
        self.context.environment.now_unix() < grant.renewed_unix + REPEAT_GRACE_SECONDS
    }

    /// Ends a series of refresh tokens of which someone else seems to have one.
    fn end_copied(&self, grant: &Grant) -> Result<Redemption> {
        self.end_series(grant)?;
        let user = self.load(grant.user)?;
        let name = short_name(&user.text("login_name").unwrap_or_default());
        let details = format!("client {}", short_name(&grant.client));
        self.audit(AuditLine { event: "token_reused".into(), id: user.id, name, details });
        Ok(Redemption::Reused)
    }

    /// Ends a series of refresh tokens, and with it the access tokens that it has given.
    fn end_series(&self, grant: &Grant) -> Result<()> {
        self.effects.borrow_mut().changed_accounts = true;
        self.db.delete_grant(&grant.id)
    }

    fn new_token(&self, prefix: &str, id: &str) -> String {
        format!("{prefix}_{id}_{}", self.random_hex())
    }

    fn random_hex(&self) -> String {
        format!("{:0SECRET_DIGITS$x}", self.context.environment.random())
    }
}

/// Returns the id that a refresh token shares with the others of its series.
pub fn series_of(refresh_token: &str) -> Option<&str> {
    refresh_token.split('_').nth(1)
}

/// Returns the error for a code that is not stored.
pub fn unknown_code() -> ItemError {
    ItemError::Unauthorized("the code is unknown, or has been used; sign in again".into())
}

/// Returns the error for a refresh token that is not stored.
pub fn unknown_refresh_token() -> ItemError {
    ItemError::Unauthorized("the refresh token is unknown, or has been revoked; sign in again".into())
}

fn is_secret(token: &str, stored_hash: &Fingerprint) -> bool {
    verify_slices_are_equal(&sha256(token.as_bytes()), stored_hash).is_ok()
}
