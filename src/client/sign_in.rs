//! How a client gets the credentials for its requests, and keeps them from one request to the next.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use chunkvault_base::Credentials;
use chunkvault_base::environment::Environment;
use http::{Request, Response, Uri};

use super::exchange::CALL_TIMEOUT;
use super::saved_logins::{LockedLogins, SavedLogin, SavedLogins};
use super::{Client, ClientError, Result};
use crate::upstream::{Account, IssuedTokens, SIGN_IN_IS_DOWN, SendError, UpstreamError, form_request, refresh_form};

/// A saved access token is renewed this long before its end.
const RENEWAL_MARGIN_SECONDS: u64 = 60;

/// How a client proves who it is.
pub enum Login {
    /// A bearer token or an API key, which is sent as it is.
    Token(String),
    /// A user and a password, which are exchanged for a token whenever one is needed.
    Password(Account),
    /// The tokens for the client's server in the file of [`SavedLogins`] at this path.
    Saved(PathBuf),
}

impl Client {
    /// Returns the credentials for a request, and signs in first if there are none yet.
    pub async fn credentials(&self) -> Result<Credentials> {
        self.credentials_other_than(None).await
    }

    /// Returns credentials in place of those that the server has just refused.
    ///
    /// Of many requests that are refused together, only the first signs in again. The others get its token.
    pub(super) async fn renew_credentials(&self, refused: &Credentials) -> Result<Credentials> {
        self.credentials_other_than(Some(refused)).await
    }

    async fn credentials_other_than(&self, refused: Option<&Credentials>) -> Result<Credentials> {
        let mut kept = self.token.lock().await;
        if let Some(known) = kept.as_ref()
            && Some(known) != refused
        {
            return Ok(known.clone());
        }
        let token = match &self.login {
            Login::Token(token) => token.clone(),
            Login::Password(account) => self.sign_in(account).await?.access_token,
            Login::Saved(path) => self.saved_token(path, refused).await?,
        };
        Ok(kept.insert(Credentials::Bearer(token)).clone())
    }

    /// Signs in with a password.
    pub async fn sign_in(&self, account: &Account) -> Result<SavedLogin> {
        let endpoint = self.oauth_endpoint("token")?;
        let issued = account.request_tokens(|form| self.post_form(&endpoint, form)).await;
        let refusal = |cause| format!("cannot sign in as {}: {cause}", account.user);
        Ok(to_save(&account.user, issued.map_err(|error| sign_in_error(&endpoint, error, refusal))?))
    }

    /// Ends a saved login at the server.
    pub async fn sign_out(&self, login: &SavedLogin) -> Result<()> {
        let Some(token) = &login.refresh_token else { return Ok(()) };
        let endpoint = self.oauth_endpoint("revocation")?;
        let sent = self.post_form(&endpoint, form_request(&[("token", token)])).await;
        let reply = sent.map_err(|cause| ClientError::unreachable(&endpoint, cause))?;
        if reply.status().is_success() { Ok(()) } else { Err(ClientError::from_response(&reply)) }
    }

    /// Returns the saved access token, and first renews it if it has run out or has been refused.
    async fn saved_token(&self, path: &Path, refused: Option<&Credentials>) -> Result<String> {
        let is_usable = |login: &SavedLogin| {
            let has_time = login.expires_unix > Environment::system().now_unix() + RENEWAL_MARGIN_SECONDS;
            has_time && refused != Some(&Credentials::Bearer(login.access_token.clone()))
        };
        // Most commands need not write, so they work in a home folder that is full or read-only.
        if let Some(login) = SavedLogins::read(path)?.servers.remove(&self.url).filter(is_usable) {
            return Ok(login.access_token);
        }

        let ended = |cause: String| format!("the login has ended ({cause}); run `chunkvault login {}`", self.url);
        let mut file = LockedLogins::open(path).await?;
        let Some(login) = file.logins.servers.get_mut(&self.url) else {
            return Err(ClientError::Other(ended("it was removed".into())));
        };
        // Another command may have renewed it meanwhile.
        if is_usable(login) {
            return Ok(login.access_token.clone());
        }
        let Some(refresh_token) = &login.refresh_token else {
            return Err(ClientError::Other(ended("this server does not renew tokens".into())));
        };

        let endpoint = self.oauth_endpoint("token")?;
        let reply = self.post_form(&endpoint, refresh_form(refresh_token)).await.map_err(UpstreamError::from);
        let issued = reply.and_then(|reply| IssuedTokens::read(&reply));
        let mut renewed = to_save(&login.user, issued.map_err(|error| sign_in_error(&endpoint, error, ended))?);
        renewed.refresh_token = renewed.refresh_token.or(login.refresh_token.take());
        *login = renewed.clone();
        file.save().await?;
        Ok(renewed.access_token)
    }

    /// Forms go straight to this client's own address, so that a password goes nowhere else.
    fn oauth_endpoint(&self, name: &str) -> Result<Uri> {
        Ok(Uri::try_from(format!("{}/OAuthServer/connect/{name}", self.url)).map_err(http::Error::from)?)
    }

    async fn post_form(&self, endpoint: &Uri, mut form: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        *form.uri_mut() = endpoint.clone();
        self.fetch_unsigned(form).await
    }

    /// Sends a request with no credentials, and returns the reply whatever its status. It waits out a proxy's limit.
    pub(super) async fn fetch_unsigned(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        let mut pauses = self.pauses(self.limit_patience);
        loop {
            let reply = self.http.fetch(request.clone(), CALL_TIMEOUT).await?;
            match ClientError::limit_in(&reply) {
                Some(limit) if pauses.wait_after(&limit).await => {}
                _ => return Ok(reply),
            }
        }
    }
}

fn to_save(user: &str, issued: IssuedTokens) -> SavedLogin {
    SavedLogin {
        user: user.into(),
        access_token: issued.access_token,
        expires_unix: Environment::system().now_unix() + issued.lifetime.as_secs(),
        refresh_token: issued.refresh_token,
    }
}

/// Words a failed sign-in. `refusal` does that for the server's reason to refuse it.
fn sign_in_error(endpoint: &Uri, error: UpstreamError, refusal: impl Fn(String) -> String) -> ClientError {
    match error {
        UpstreamError::Unavailable(message) if message.starts_with(SIGN_IN_IS_DOWN) => {
            ClientError::Refused { status: 503, code: "item_server_unavailable".into(), message }
        }
        UpstreamError::Unavailable(cause) => {
            let cause = cause.trim_start_matches("cannot connect: ");
            ClientError::unreachable(endpoint, SendError::NotSent(cause.into()))
        }
        UpstreamError::Unauthorized(cause) | UpstreamError::Throttled(cause) => ClientError::Other(refusal(cause)),
        error => ClientError::Other(format!("cannot sign in at {endpoint}: {error}")),
    }
}
