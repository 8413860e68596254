//! `chunkvault login` and `chunkvault logout`: keeping a sign-in from one command to the next.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use rustix::termios::{self, LocalModes, OptionalActions, Termios};

use super::connect::{Connection, credentials_variable};
use super::home::logins_path;
use super::output;
use crate::client::saved_logins::LockedLogins;
use crate::settings::values::base_url;
use crate::settings::{secret, variable};
use crate::upstream::Account;

/// The arguments of `chunkvault login`.
#[derive(Args)]
#[command(
    after_help = "It asks for the password, or takes it from CHUNKVAULT_PASSWORD or standard input. It keeps a token, \
                        never the password, and later commands call this server as this user.\n\n\
                        Example:\n  chunkvault login https://vault.example.com --user ann"
)]
pub struct Login {
    /// The server's address
    #[arg(id = "address", value_name = "URL", value_parser = base_url)]
    url: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

/// The arguments of `chunkvault logout`.
#[derive(Args)]
pub struct Logout {
    /// The server's address [default: that of the last login]
    #[arg(id = "address", value_name = "URL", value_parser = base_url)]
    url: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

impl Login {
    /// Signs in, and saves the tokens in place of any earlier ones for that server.
    pub async fn run(self) -> Result<()> {
        let url = self.url.clone().unwrap_or_else(|| self.connection.target.url_to_sign_in_at());
        let user = self.connection.target.user_at(&url);
        let password = match secret("CHUNKVAULT_PASSWORD")? {
            Some(password) => password,
            None => ask_for_password(&format!("Password of {user} at {url} (--user names another): ")).await?,
        };

        let database = variable("CHUNKVAULT_DATABASE").unwrap_or_default();
        let account = Account::new(&user, &password, &database).staying_signed_in();
        let client = self.connection.client_without_login(&url)?;
        let login = client.sign_in(&account).await.map_err(|error| super::connect::with_advice(&url, error))?;
        if login.refresh_token.is_none() {
            output::note(
                "warning: the server gave no refresh token, so this login lasts only as long as its access token",
            );
        }

        let mut file = LockedLogins::open(&logins_path()).await?;
        let replaced = file.logins.servers.insert(url.clone(), login);
        file.logins.default_url = Some(url.clone());
        file.save().await?;
        if let Some(replaced) = replaced {
            _ = client.sign_out(&replaced).await;
        }

        output::note(format!("signed in as {user} at {url}"));
        if let Some(name) = credentials_variable() {
            output::note(format!("{name} is set, and for as long as it is, commands use that and not this login"));
        }
        Ok(())
    }
}

impl Logout {
    /// Forgets the tokens, and ends them at the server.
    pub async fn run(self) -> Result<()> {
        let url = self.url.clone().unwrap_or_else(|| self.connection.target.url_to_sign_in_at());
        let mut file = LockedLogins::open(&logins_path()).await?;
        let Some(login) = file.logins.servers.remove(&url) else {
            output::note(format!("there is no login at {url}"));
            return Ok(());
        };
        file.logins.default_url.take_if(|default| *default == url);
        file.save().await?;

        let ended = self.connection.client_without_login(&url)?.sign_out(&login).await;
        ended.context("the token is gone from this machine, but the server has not ended it; a new password would")?;
        output::note(format!("signed {} out at {url}", login.user));
        Ok(())
    }
}

/// Reads a line from standard input. On a terminal it asks first, and does not show what is typed.
async fn ask_for_password(question: &str) -> Result<String> {
    let _hidden = if io::stdin().is_terminal() { Some(HiddenTyping::begin(question)?) } else { None };
    let reading = tokio::task::spawn_blocking(|| io::stdin().lines().next().transpose());
    let line = tokio::select! {
        line = reading => line?.context("cannot read the password")?,
        // Otherwise the process would end with the terminal still hiding what is typed.
        _ = tokio::signal::ctrl_c() => bail!("interrupted"),
    };
    let password = line.unwrap_or_default();
    ensure!(
        !password.is_empty(),
        "no password was given; type it on a terminal, pipe it in, or set CHUNKVAULT_PASSWORD"
    );
    Ok(password)
}

/// Keeps the terminal from showing what is typed, for as long as it lives.
struct HiddenTyping(Termios);

impl HiddenTyping {
    fn begin(question: &str) -> io::Result<Self> {
        let usual = termios::tcgetattr(io::stdin())?;
        let mut hidden = usual.clone();
        hidden.local_modes.remove(LocalModes::ECHO);
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &hidden)?;
        _ = write!(io::stderr(), "{}", output::plain(question));
        Ok(Self(usual))
    }
}

impl Drop for HiddenTyping {
    fn drop(&mut self) {
        _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
        _ = writeln!(io::stderr());
    }
}
