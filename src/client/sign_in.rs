//! How a client gets the credentials for its requests, and keeps them from one request to the next.

use bytes::Bytes;
use chunkvault_base::Credentials;
use http::{Request, Uri};

use super::exchange::CALL_TIMEOUT;
use super::{Client, ClientError, Result};
use crate::upstream::{Account, SendError, UpstreamError};

/// How a client proves who it is.
pub enum Login {
    /// A bearer token or an API key, which is sent as it is.
    Token(String),
    /// A user and a password, which are exchanged for a token whenever one is needed.
    Password(Account),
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
        let account = match &self.login {
            Login::Token(token) => return Ok(Credentials::Bearer(token.clone())),
            Login::Password(account) => account,
        };
        let mut kept = self.token.lock().await;
        if let Some(known) = kept.as_ref()
            && Some(known) != refused
        {
            return Ok(known.clone());
        }
        let credentials = self.sign_in(account).await?;
        *kept = Some(credentials.clone());
        Ok(credentials)
    }

    async fn sign_in(&self, account: &Account) -> Result<Credentials> {
        // The form goes straight to this client's own address, so that the password goes nowhere else.
        let endpoint = format!("{}/OAuthServer/connect/token", self.url);
        let endpoint = Uri::try_from(endpoint).map_err(http::Error::from)?;
        let post = |mut form: Request<Bytes>| {
            *form.uri_mut() = endpoint.clone();
            self.http.fetch(form, CALL_TIMEOUT)
        };

        match account.request_token(post).await {
            Ok((token, _)) => Ok(Credentials::Bearer(token)),
            Err(UpstreamError::Unavailable(cause)) => {
                let cause = cause.trim_start_matches("cannot connect: ");
                Err(ClientError::unreachable(&endpoint, SendError::NotSent(cause.into())))
            }
            Err(UpstreamError::Unauthorized(cause) | UpstreamError::Throttled(cause)) => {
                Err(ClientError::Other(format!("cannot sign in as {}: {cause}", account.user)))
            }
            Err(error) => Err(ClientError::Other(format!("cannot sign in at {endpoint}: {error}"))),
        }
    }
}
