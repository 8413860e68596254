//! The sessions of the adapters. A session is a signed text, so beginning one writes nothing. Only its end is stored.

use chunkvault_base::Credentials;
use chunkvault_base::credentials::{Fingerprint, sha256};
use chunkvault_wire::adapters::{Adapter, SignedIn};
use serde::{Deserialize, Serialize};

use super::Authenticator;
use super::tokens::AccessClaims;
use crate::error::{Result, unauthorized};
use crate::model::authority::{Actor, OWN_AUTHORITY};
use crate::model::session::Session;

const DAY_SECONDS: u64 = 86_400;
const SESSION_LIFETIME_SECONDS: u64 = DAY_SECONDS;

/// What a session says.
#[derive(Clone, Serialize, Deserialize)]
pub struct SessionClaims {
    /// The id of the User.
    sub: String,
    password_version: i64,
    /// When it ends, in Unix seconds.
    exp: u64,
    /// Tells it from its user's other sessions.
    jti: String,
    is_lean: bool,
}

impl SessionClaims {
    fn digest(&self) -> Fingerprint {
        sha256(format!("session {}", self.jti).as_bytes())
    }
}

impl Authenticator {
    /// Begins a session for a user who has given their password.
    pub async fn begin_session(
        &self,
        adapter: Adapter,
        user: String,
        password: String,
        is_lean: bool,
    ) -> Result<SignedIn> {
        let actor = self.actor(&Credentials::Password { user, password, database: None }).await?;
        let environment = &self.sessions.context.environment;
        let claims = SessionClaims {
            sub: actor.id.clone(),
            password_version: actor.password_version,
            exp: environment.now_unix() + SESSION_LIFETIME_SECONDS,
            jti: format!("{:032x}", environment.random()),
            is_lean,
        };
        let session = self.tokens.sign_session(adapter, &claims)?;
        Ok(SignedIn { session, access_token: self.vaults_token_for(&actor)?, user: claims.sub, is_lean })
    }

    /// Checks that a session still holds.
    pub async fn resume_session(&self, adapter: Adapter, session: String) -> Result<SignedIn> {
        let (claims, actor) = self.holder_of_session(adapter, &session).await?;
        Ok(SignedIn {
            session,
            access_token: self.vaults_token_for(&actor)?,
            user: claims.sub,
            is_lean: claims.is_lean,
        })
    }

    /// Ends a session.
    pub async fn end_session(&self, adapter: Adapter, session: &str) -> Result<()> {
        let (claims, actor) = self.holder_of_session(adapter, session).await?;
        let end = move |session: &Session<'_>| {
            session.db.spend(actor.seq, &claims.digest(), session.context.environment.now_unix(), claims.exp)
        };
        self.sessions.write(&OWN_AUTHORITY, end).await
    }

    async fn holder_of_session(&self, adapter: Adapter, session: &str) -> Result<(SessionClaims, Actor)> {
        let Some(claims) = self.tokens.read_session(adapter, session) else {
            return unauthorized("the session is not valid; sign in again");
        };
        let look_up = move |session: &Session<'_>| {
            let now_unix = session.context.environment.now_unix();
            let user = session.db.item_by_id(&claims.sub)?;
            if let Some(actor) = user.map(|user| session.actor_of(user.seq)).transpose()?.flatten()
                && actor.password_version == claims.password_version
                && now_unix < claims.exp
                && !session.db.is_spent(actor.seq, &claims.digest(), now_unix)?
            {
                return Ok((claims.clone(), actor));
            }
            unauthorized("the session has ended; sign in again")
        };
        self.sessions.read(&OWN_AUTHORITY, look_up).await
    }

    /// Returns the token with which a vault acts for a user during one request. It outlasts a slow upload, and is the
    /// same all day, so that the caches of callers know it again.
    fn vaults_token_for(&self, actor: &Actor) -> Result<String> {
        let context = &self.sessions.context;
        let exp = (context.environment.now_unix() / DAY_SECONDS + 2) * DAY_SECONDS;
        self.tokens.access_token(&AccessClaims::new(actor, &context.database, exp, "session".into()))
    }
}
