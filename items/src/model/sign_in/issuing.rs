//! The three ways to an access token: a password, an authorization code, and a refresh token.

use serde_json::json;

use super::grants::{
    Client, CodeExchange, CodeTerms, Redeemed, Redemption, series_of, unknown_code, unknown_refresh_token,
};
use super::tokens::AccessClaims;
use super::{ACCESS_TOKEN_LIFETIME_SECONDS, Authenticator};
use crate::error::{Result, unauthorized};
use crate::model::authority::{Actor, OWN_AUTHORITY};

/// The scope by which a client asks for an ID token.
const OPENID: &str = "openid";

/// What a user types to sign in.
pub struct Login<'a> {
    pub database: Option<&'a str>,
    pub user: &'a str,
    pub password: &'a str,
}

/// What a client is given.
pub struct Issued {
    pub access_token: String,
    pub refresh_token: Option<String>,
    pub id_token: Option<String>,
    /// The scope that was asked for in an earlier request.
    pub scope: Option<String>,
}

impl Authenticator {
    /// Signs a user in with their password.
    pub async fn issue_for_password(&self, login: &Login<'_>, client: Client) -> Result<Issued> {
        let actor = self.check_login(login).await?;
        let mut refresh_token = None;
        if client.stays_signed_in() {
            let actor = actor.clone();
            let stored =
                self.sessions.write(&OWN_AUTHORITY, move |session| session.issue_refresh_token(&actor, &client));
            // A full disk must not keep anyone from signing in, and from reading their files.
            refresh_token =
                stored.await.inspect_err(|error| tracing::warn!(%error, "no refresh token was issued")).ok();
        }
        let access_token = self.access_token_for(&actor, refresh_token.as_deref())?;
        Ok(Issued { access_token, refresh_token, id_token: None, scope: None })
    }

    /// Signs a user in with their password, and returns a code that the client can exchange for tokens.
    pub async fn issue_code(&self, login: &Login<'_>, client: Client, terms: CodeTerms) -> Result<String> {
        let actor = self.check_login(login).await?;
        // A failure to make the key then costs no code.
        if client.asks_for(OPENID) {
            self.tokens.id_tokens.prepare(&self.sessions).await?;
        }
        self.sessions.write(&OWN_AUTHORITY, move |session| session.issue_code(&actor, &client, &terms)).await
    }

    /// Exchanges a code for tokens.
    pub async fn issue_for_code(&self, exchange: CodeExchange) -> Result<Issued> {
        let asked = exchange.clone();
        if !self.sessions.read(&OWN_AUTHORITY, move |session| session.knows_code(&asked)).await? {
            return Err(unknown_code());
        }
        let redeemed = self.sessions.write(&OWN_AUTHORITY, move |session| session.redeem_code(&exchange));
        self.tokens_for(redeemed.await?).await
    }

    /// Exchanges a refresh token for a new one and an access token.
    pub async fn issue_for_refresh_token(&self, token: String, client: String) -> Result<Issued> {
        if !self.knows_refresh_token(token.clone()).await? {
            return Err(unknown_refresh_token());
        }
        let rotated = self.sessions.write(&OWN_AUTHORITY, move |session| session.rotate_refresh_token(&token, &client));
        self.tokens_for(rotated.await?).await
    }

    /// Ends a refresh token, if there is such a one.
    pub async fn revoke(&self, token: String) -> Result<()> {
        if !self.knows_refresh_token(token.clone()).await? {
            return Ok(());
        }
        self.sessions.write(&OWN_AUTHORITY, move |session| session.revoke_refresh_token(&token)).await
    }

    async fn knows_refresh_token(&self, token: String) -> Result<bool> {
        self.sessions.read(&OWN_AUTHORITY, move |session| session.knows_refresh_token(&token)).await
    }

    async fn check_login(&self, login: &Login<'_>) -> Result<Actor> {
        self.check_database(login.database)?;
        self.check_password(login.user, login.password).await
    }

    async fn tokens_for(&self, redemption: Redemption) -> Result<Issued> {
        let Redemption::Granted(redeemed) = redemption else {
            return unauthorized(
                "the code or refresh token was used before, so its sign-in has been ended; sign in again",
            );
        };
        let Redeemed { actor, client, refresh_token, code } = *redeemed;
        let mut id_token = None;
        if let Some((terms, signed_in_unix)) = code.filter(|_| client.asks_for(OPENID)) {
            let now_unix = self.sessions.context.environment.now_unix();
            let mut claims = json!({
                "iss": terms.issuer,
                "sub": actor.id,
                "aud": client.id,
                "iat": now_unix,
                "exp": now_unix + ACCESS_TOKEN_LIFETIME_SECONDS,
                "auth_time": signed_in_unix,
                "preferred_username": actor.login,
            });
            if let Some(nonce) = terms.nonce {
                claims["nonce"] = nonce.into();
            }
            id_token = Some(self.tokens.id_tokens.sign(&self.sessions, &claims).await?);
        }
        let scope = Some(client.scope).filter(|scope| !scope.is_empty());
        let access_token = self.access_token_for(&actor, refresh_token.as_deref())?;
        Ok(Issued { access_token, refresh_token, id_token, scope })
    }

    fn access_token_for(&self, actor: &Actor, refresh_token: Option<&str>) -> Result<String> {
        let context = &self.sessions.context;
        let exp = context.environment.now_unix() + ACCESS_TOKEN_LIFETIME_SECONDS;
        let jti = format!("{:016x}", context.environment.random() as u64);
        let sid = refresh_token.and_then(series_of).map(String::from);
        self.tokens.access_token(&AccessClaims { sid, ..AccessClaims::new(actor, &context.database, exp, jti) })
    }
}
