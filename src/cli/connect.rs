//! How the client commands find a server and sign in.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use chunkvault_items::admin_password_path;
use clap::Args;

use super::output;
use crate::client::{Client, ClientError, Login};
use crate::settings::values::{ProxyParser, base_url, is_loopback, proxy};
use crate::settings::{read_text, secret, variable};
use crate::upstream::Account;
use crate::upstream::http_client::HttpClient;
use crate::upstream::proxy::Proxy;

const ADMIN: &str = "admin";

/// The flags that say which server is called, and as whom.
#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// The server's address
    #[arg(long, global = true, env = "CHUNKVAULT_URL", default_value = "http://127.0.0.1:8080", value_parser = base_url)]
    pub url: String,
    /// Who signs in, with the password in CHUNKVAULT_PASSWORD [default: admin]
    #[arg(long, global = true, env = "CHUNKVAULT_USER", value_name = "NAME")]
    user: Option<String>,
}

/// The flags that every client command has: its [`Target`], and the way there.
#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    #[command(flatten)]
    pub target: Target,
    /// The HTTP proxy through which the server is called. NO_PROXY lists the exceptions [env: CHUNKVAULT_PROXY]
    #[arg(long, global = true, value_name = "URL", value_parser = ProxyParser)]
    pub proxy: Option<Proxy>,
}

impl Connection {
    /// Returns a client that is signed in, and that gives up at the first failure.
    ///
    /// It signs in at once, so that a wrong address or password is an error here and not after many tries.
    pub async fn connect(&self) -> Result<Client> {
        let url = &self.target.url;
        let mut client = Client::new(self.http_client()?, url.clone(), self.target.login()?);
        match client.credentials().await {
            Ok(_) => {}
            // This is what rustls calls a reply in plain HTTP.
            Err(error) if error.to_string().contains("InvalidContentType") => {
                bail!("{url} does not speak TLS; try http://")
            }
            Err(error @ ClientError::Unreachable { .. }) => {
                bail!("{error}. Is the server running? --url or CHUNKVAULT_URL sets its address")
            }
            Err(error) => return Err(error.into()),
        }
        client.on_retry = warn_of;
        Ok(client)
    }

    /// Like [`Self::connect`], with a client that keeps trying a failing request for as long as `patience`.
    pub async fn connect_patiently(&self, patience: Duration) -> Result<Client> {
        let mut client = self.connect().await?;
        client.patience = patience;
        Ok(client)
    }

    /// Returns a client for the admin routes. It uses the server's own admin token if that is set, and else signs in.
    pub async fn connect_as_admin(&self) -> Result<Client> {
        match secret("CHUNKVAULT_ADMIN_TOKEN")? {
            Some(token) => Ok(Client::new(self.http_client()?, self.target.url.clone(), Login::Token(token))),
            None => self.connect().await,
        }
    }

    fn http_client(&self) -> Result<HttpClient> {
        let from_variable = self.proxy_from_variable()?;
        let proxy = self.proxy.clone().or(from_variable);
        Ok(HttpClient::new(proxy)?)
    }

    /// Reads `CHUNKVAULT_PROXY`. It does not apply to a server on this machine, since it may be set for that server's
    /// own calls.
    fn proxy_from_variable(&self) -> Result<Option<Proxy>> {
        let Some(text) = variable("CHUNKVAULT_PROXY") else { return Ok(None) };
        let proxy = proxy(&text).map_err(|why| anyhow!("CHUNKVAULT_PROXY: {why}"))?;
        Ok(if is_loopback(&self.target.url) { None } else { Some(proxy) })
    }
}

impl Target {
    /// Finds the token or the password to sign in with.
    fn login(&self) -> Result<Login> {
        if self.url.to_ascii_lowercase().ends_with("/server") {
            bail!("--url or CHUNKVAULT_URL is the server's address without /Server");
        }
        if let Some(token) = secret("CHUNKVAULT_TOKEN")? {
            return Ok(Login::Token(token.trim().into()));
        }
        let user = self.user.as_deref().filter(|user| !user.is_empty()).unwrap_or(ADMIN);
        let password = self.password_of(user)?;
        let database = variable("CHUNKVAULT_DATABASE").unwrap_or_default();
        Ok(Login::Password(Account::new(user, &password, &database)))
    }

    /// Finds a user's password. That of the admin of a server on this machine may also be where the server has it.
    fn password_of(&self, user: &str) -> Result<String> {
        const ADVICE: &str = "set CHUNKVAULT_PASSWORD, or CHUNKVAULT_TOKEN";

        if let Some(password) = secret("CHUNKVAULT_PASSWORD")? {
            return Ok(password);
        }
        let url = &self.url;
        if user != ADMIN || !is_loopback(url) {
            bail!("no credentials for {user} at {url}: {ADVICE}");
        }

        let data = variable("CHUNKVAULT_DATA").unwrap_or_else(|| "vault-data".into());
        let generated = admin_password_path(Path::new(&data));
        if generated.exists() {
            return Ok(read_text(&generated)?.trim().into());
        }
        match secret("CHUNKVAULT_ADMIN_PASSWORD")? {
            Some(password) => Ok(password),
            None => bail!("no credentials for {user} at {url} (there is no {}): {ADVICE}", generated.display()),
        }
    }
}

/// Tells the user of a failure that the client gets past by itself.
fn warn_of(error: &ClientError) {
    if error.is_transient() {
        output::note(format!("{error}; trying again"));
    } else {
        output::note(error);
    }
}
