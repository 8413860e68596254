//! How the client commands find a server and sign in.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use chunkvault_items::admin_password_path;
use chunkvault_wire::text::url_escape;
use clap::Args;
use http::Method;
use serde_json::Value;

use super::output;
use crate::client::{Client, ClientError, Login};
use crate::settings::values::{ProxyParser, base_url, proxy};
use crate::settings::{read_text, secret};
use crate::upstream::Account;
use crate::upstream::http_client::HttpClient;
use crate::upstream::proxy::Proxy;

/// Which server, and as whom.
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

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    #[command(flatten)]
    pub target: Target,
    /// The HTTP proxy through which the server is called. NO_PROXY lists the exceptions [env: CHUNKVAULT_PROXY]
    #[arg(long, global = true, value_name = "URL", value_parser = ProxyParser)]
    pub proxy: Option<Proxy>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn is_loopback(url: &str) -> bool {
    match url::Url::parse(url).ok().and_then(|url| url.host().map(|host| host.to_owned())) {
        Some(url::Host::Domain(name)) => name == "localhost",
        Some(url::Host::Ipv4(address)) => address.is_loopback(),
        Some(url::Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

impl Connection {
    /// The variable does not apply to a server on this machine, since it may be set for that server's own calls.
    fn http(&self) -> Result<HttpClient> {
        let from_variable = variable("CHUNKVAULT_PROXY").map(|text| proxy(&text)).transpose();
        let from_variable = from_variable.map_err(|why| anyhow::anyhow!("CHUNKVAULT_PROXY: {why}"))?;
        Ok(HttpClient::new(self.proxy.clone().or(from_variable.filter(|_| !is_loopback(&self.target.url))))?)
    }

    fn login(&self) -> Result<Login> {
        if self.target.url.to_ascii_lowercase().ends_with("/server") {
            bail!("--url or CHUNKVAULT_URL is the server's address without /Server");
        }
        if let Some(token) = secret("CHUNKVAULT_TOKEN")? {
            return Ok(Login::Token(token.trim().into()));
        }
        let user = self.target.user.clone().filter(|user| !user.is_empty()).unwrap_or_else(|| "admin".into());
        let generated =
            admin_password_path(&PathBuf::from(variable("CHUNKVAULT_DATA").unwrap_or_else(|| "vault-data".into())));
        let is_local_admin = user == "admin" && is_loopback(&self.target.url);
        let password = match secret("CHUNKVAULT_PASSWORD")? {
            Some(password) => Some(password),
            None if is_local_admin && generated.exists() => Some(read_text(&generated)?.trim().into()),
            None if is_local_admin => secret("CHUNKVAULT_ADMIN_PASSWORD")?,
            None => None,
        };
        let Some(password) = password else {
            let looked = if is_local_admin { format!(" (there is no {})", generated.display()) } else { String::new() };
            bail!(
                "no credentials for {user} at {}{looked}: set CHUNKVAULT_PASSWORD, or CHUNKVAULT_TOKEN",
                self.target.url
            );
        };
        Ok(Login::Password(Account::new(&user, &password, &variable("CHUNKVAULT_DATABASE").unwrap_or_default())))
    }

    /// Signs in at once, so that a wrong address or password is an error now and not after many tries.
    pub async fn connect(&self) -> Result<Client> {
        let mut client = Client::new(self.http()?, self.target.url.clone(), self.login()?);
        match client.credentials(None).await {
            Err(error) if error.to_string().contains("InvalidContentType") => {
                bail!("{} does not speak TLS; try http://", self.target.url)
            }
            Err(error @ ClientError::Unreachable { .. }) => {
                bail!("{error}. Is the server running? --url or CHUNKVAULT_URL sets its address")
            }
            other => drop(other?),
        }
        client.on_retry = |error| {
            output::note(if error.is_transient() { format!("{error}; trying again") } else { error.to_string() })
        };
        Ok(client)
    }

    pub async fn connect_patiently(&self, patience: Duration) -> Result<Client> {
        let mut client = self.connect().await?;
        client.patience = patience;
        Ok(client)
    }

    /// For the admin routes, which also take the server's own admin token.
    pub async fn connect_as_admin(&self) -> Result<Client> {
        match secret("CHUNKVAULT_ADMIN_TOKEN")? {
            Some(token) => Ok(Client::new(self.http()?, self.target.url.clone(), Login::Token(token))),
            None => self.connect().await,
        }
    }
}

/// Text as an OData string, ready for a URL.
pub fn literal(text: &str) -> String {
    url_escape(&format!("'{}'", text.replace('\'', "''")))
}

impl Client {
    /// Passes each entity of a query to `each`, a page at a time.
    pub async fn each_entity(&self, query: &str, mut each: impl FnMut(Value) -> Result<()>) -> Result<()> {
        let mut url = format!("/Server/odata/{query}");
        loop {
            let mut page: Value = self.json(Method::GET, &url, None).await?;
            let Some(Value::Array(entities)) = page.get_mut("value").map(Value::take) else {
                bail!("the item server sent no list")
            };
            entities.into_iter().try_for_each(&mut each)?;
            // By way of our own address, which may not be the one that the item server knows itself by.
            let Some(next) = page["@odata.nextLink"].as_str() else { return Ok(()) };
            url = format!("/Server/odata/{}", chunkvault_wire::odata::path::relative(next));
        }
    }

    pub async fn entities(&self, query: &str) -> Result<Vec<Value>> {
        let mut all = Vec::new();
        self.each_entity(query, |entity| {
            all.push(entity);
            Ok(())
        })
        .await?;
        Ok(all)
    }

    /// The id of the user with this login, in any letter case.
    pub async fn user_named(&self, login: &str) -> Result<String> {
        let candidates = self.entities(&format!("User?$filter=startswith(login_name,{})", literal(login))).await?;
        let user = candidates
            .iter()
            .find(|user| user["login_name"].as_str().is_some_and(|name| name.eq_ignore_ascii_case(login)));
        Ok(user.and_then(|user| user["id"].as_str()).with_context(|| format!("there is no user {login:?}"))?.into())
    }
}
