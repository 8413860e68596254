//! How the client commands find a server and sign in.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use chunkvault_items::admin_password_path;
use clap::Args;
use url::Url;

use super::home::logins_path;
use super::output;
use crate::client::saved_logins::SavedLogins;
use crate::client::{Client, ClientError, Login};
use crate::settings::values::{Unquoted, base_url, is_loopback, proxy, proxy_url};
use crate::settings::{read_text, secret, variable};
use crate::upstream::Account;
use crate::upstream::http_client::HttpClient;
use crate::upstream::proxy::Proxy;

const ADMIN: &str = "admin";
const LOCAL_URL: &str = "http://127.0.0.1:8080";
/// How long a command waits for a proxy that has had too many requests, unless it has a `--retry-for`.
const LIMIT_PATIENCE: Duration = Duration::from_secs(60);

/// The flags that say which server is called, and as whom.
#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// The server's address [default: that of the last login, or else http://127.0.0.1:8080]
    #[arg(long, global = true, env = "CHUNKVAULT_URL", value_parser = base_url)]
    url: Option<String>,
    /// Who signs in, with the password in CHUNKVAULT_PASSWORD [default: who has logged in, or else admin]
    #[arg(long, global = true, env = "CHUNKVAULT_USER", value_name = "NAME")]
    user: Option<String>,
}

/// The flags that every client command has: its [`Target`], and the way there.
#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    #[command(flatten)]
    pub target: Target,
    /// The HTTP proxy through which the server is called. NO_PROXY lists the exceptions [env: CHUNKVAULT_PROXY,
    /// HTTPS_PROXY, HTTP_PROXY, ALL_PROXY]
    #[arg(long, global = true, value_name = "URL", value_parser = Unquoted(proxy))]
    pub proxy: Option<Proxy>,
}

impl Connection {
    /// Returns a client that is signed in, and that gives up at the first failure.
    ///
    /// It signs in at once, so that a wrong address or password is an error here and not after many tries.
    pub async fn connect(&self) -> Result<Client> {
        self.sign_in(LIMIT_PATIENCE).await
    }

    /// Like [`Self::connect`], with a client that keeps trying a failing request for as long as `patience`.
    pub async fn connect_patiently(&self, patience: Duration) -> Result<Client> {
        let mut client = self.sign_in(patience).await?;
        client.patience = patience;
        Ok(client)
    }

    /// Like [`Self::connect`], for a command that needs folders. `what` names it.
    pub async fn connect_for_folders(&self, what: &str) -> Result<Client> {
        let client = self.connect().await?;
        client.require_built_in_item_server(what).await?;
        Ok(client)
    }

    /// Returns a client for the admin routes. It uses the server's own admin token if that is set, and else signs in.
    pub async fn connect_as_admin(&self) -> Result<Client> {
        match secret("CHUNKVAULT_ADMIN_TOKEN")? {
            Some(token) => self.client(&self.target.url(), Login::Token(token)),
            None => self.connect().await,
        }
    }

    /// Returns a client that can only sign in and out.
    pub fn client_without_login(&self, url: &str) -> Result<Client> {
        self.client(url, Login::Token(String::new()))
    }

    async fn sign_in(&self, limit_patience: Duration) -> Result<Client> {
        let url = self.target.url();
        require_server_root(&url)?;
        let mut client = self.client(&url, self.target.login(&url)?)?;
        client.limit_patience = limit_patience;
        client.credentials().await.map_err(|error| with_advice(&url, error))?;
        Ok(client)
    }

    fn client(&self, url: &str, login: Login) -> Result<Client> {
        let mut client = Client::new(HttpClient::new(self.proxy_for(url)?)?, url.into(), login);
        client.limit_patience = LIMIT_PATIENCE;
        client.on_retry = warn_of;
        Ok(client)
    }

    /// Finds the proxy. No variable applies to a server on this machine, since it may be set for that server's own calls.
    fn proxy_for(&self, url: &str) -> Result<Option<Proxy>> {
        let own_variable = variable("CHUNKVAULT_PROXY").map(|text| proxy(&text));
        let own_variable = own_variable.transpose().map_err(|why| anyhow!("CHUNKVAULT_PROXY: {why}"))?;
        if self.proxy.is_some() || is_loopback(url) {
            return Ok(self.proxy.clone());
        }
        if own_variable.is_some() {
            return Ok(own_variable);
        }

        let for_all = usual_proxy("ALL_PROXY");
        let for_http = usual_proxy("HTTP_PROXY").or(for_all.clone());
        let for_https = usual_proxy("HTTPS_PROXY").or(for_all);
        let is_any_set = for_http.is_some() || for_https.is_some();
        Ok(is_any_set.then(|| Proxy::by_scheme(for_http.as_ref(), for_https.as_ref())))
    }
}

/// Reads one of the variables that all programs share. As in curl, its name in small letters comes first.
fn usual_proxy(name: &str) -> Option<Url> {
    let text = variable(&name.to_lowercase()).or_else(|| variable(name))?;
    // It may be meant for other programs, which can use more kinds of proxy.
    proxy_url(&text).inspect_err(|why| output::note(format!("warning: {name} is not used: {why}"))).ok()
}

impl Target {
    /// Returns the server's address.
    ///
    /// Credentials in variables were set up with some server in mind, so they are never sent to that of a login.
    pub fn url(&self) -> String {
        let has_own_credentials = credentials_variable().is_some() || is_set("CHUNKVAULT_ADMIN_TOKEN");
        if has_own_credentials { self.url.clone().unwrap_or(LOCAL_URL.into()) } else { self.url_to_sign_in_at() }
    }

    /// Returns the address that was given, or else that of the last login.
    pub fn url_to_sign_in_at(&self) -> String {
        let last = || SavedLogins::read(&logins_path()).ok()?.default_url;
        self.url.clone().or_else(last).unwrap_or(LOCAL_URL.into())
    }

    /// Returns the user who was named, or else the one who has logged in at a server.
    pub fn user_at(&self, url: &str) -> String {
        let saved = || Some(SavedLogins::read(&logins_path()).ok()?.servers.remove(url)?.user);
        self.named_user().map(String::from).or_else(saved).unwrap_or(ADMIN.into())
    }

    fn named_user(&self) -> Option<&str> {
        self.user.as_deref().filter(|user| !user.is_empty())
    }

    /// Finds the token or the password to sign in with.
    fn login(&self, url: &str) -> Result<Login> {
        if let Some(token) = secret("CHUNKVAULT_TOKEN")? {
            return Ok(Login::Token(token.trim().into()));
        }
        let user = self.named_user().unwrap_or(ADMIN);
        let password = match secret("CHUNKVAULT_PASSWORD")? {
            Some(password) => password,
            None if self.has_saved_login(url)? => return Ok(Login::Saved(logins_path())),
            None => local_admin_password(user, url)?,
        };
        let database = variable("CHUNKVAULT_DATABASE").unwrap_or_default();
        Ok(Login::Password(Account::new(user, &password, &database)))
    }

    fn has_saved_login(&self, url: &str) -> Result<bool> {
        // A script that has never logged in must not fail for a home folder that it cannot read.
        let path = logins_path();
        let saved = if path.exists() { SavedLogins::read(&path)?.servers.remove(url) } else { None };
        Ok(saved.is_some_and(|saved| self.named_user().is_none_or(|user| user.eq_ignore_ascii_case(&saved.user))))
    }
}

/// Finds the password of the admin of a server on this machine where that server has it.
fn local_admin_password(user: &str, url: &str) -> Result<String> {
    let advice = format!("set CHUNKVAULT_PASSWORD, or CHUNKVAULT_TOKEN, or run `chunkvault login {url}`");
    if user != ADMIN || !is_loopback(url) {
        bail!("no credentials for {user} at {url}: {advice}");
    }

    let data = variable("CHUNKVAULT_DATA").unwrap_or_else(|| "vault-data".into());
    let generated = admin_password_path(Path::new(&data));
    if generated.exists() {
        return Ok(read_text(&generated)?.trim().into());
    }
    match secret("CHUNKVAULT_ADMIN_PASSWORD")? {
        Some(password) => Ok(password),
        None => bail!("no credentials for {user} at {url} (there is no {}): {advice}", generated.display()),
    }
}

/// Returns the variable that gives a user's credentials, if one is set.
pub fn credentials_variable() -> Option<&'static str> {
    ["CHUNKVAULT_TOKEN", "CHUNKVAULT_PASSWORD"].into_iter().find(|name| is_set(name))
}

fn is_set(secret_name: &str) -> bool {
    !matches!(secret(secret_name), Ok(None))
}

fn require_server_root(url: &str) -> Result<()> {
    ensure!(
        !url.to_ascii_lowercase().ends_with("/server"),
        "--url or CHUNKVAULT_URL is the server's address without /Server"
    );
    Ok(())
}

/// Adds to the failure of a sign-in what the user can do about it.
pub fn with_advice(url: &str, error: ClientError) -> anyhow::Error {
    match error {
        // This is what rustls calls a reply in plain HTTP.
        _ if error.to_string().contains("InvalidContentType") => anyhow!("{url} does not speak TLS; try http://"),
        ClientError::Unreachable { .. } => {
            anyhow!("{error}. Is the server running? --url or CHUNKVAULT_URL sets its address")
        }
        _ => require_server_root(url).err().unwrap_or_else(|| error.into()),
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
