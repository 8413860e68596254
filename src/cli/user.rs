//! `chunkvault user`: adds, lists and deletes the built-in item server's users, and sets their passwords and quotas.

use anyhow::{Context, Result};
use chunkvault_base::usage::QUOTA_PROPERTY;
use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::connect::Connection;
use super::new_password::NewPassword;
use super::output;
use crate::client::Client;
use crate::settings::values;

/// The arguments of `chunkvault user`.
#[derive(Args)]
#[command(after_help = "A new password is CHUNKVAULT_NEW_PASSWORD, or else is generated and printed.\n\n\
                        Examples:\n  chunkvault user add designer\n  CHUNKVAULT_NEW_PASSWORD_FILE=secret.txt chunkvault user password designer")]
pub struct User {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Action {
    /// Add a user
    Add {
        login: String,
        /// Let them manage users, regions and permissions, and read everything
        #[arg(long)]
        admin: bool,
    },
    /// List the users: id, login, role and default vault
    List,
    /// Set a user's password, or your own
    Password { login: Option<String> },
    /// Limit the bytes that a user may hold
    Quota {
        login: String,
        /// Such as 50GiB, or `default` for the server's --default-quota
        #[arg(value_name = "SIZE", value_parser = quota)]
        bytes: Quota,
    },
    /// Delete a user. Their items and files stay
    Delete { login: String },
}

/// A number of bytes. `None` stands for the word `default`.
type Quota = Option<u64>;

fn quota(text: &str) -> Result<Quota, String> {
    if text.trim().eq_ignore_ascii_case("default") {
        return Ok(None);
    }
    values::size(text).map(Some).map_err(|expected| format!("{expected}, or the word default"))
}

impl User {
    /// Signs in, and carries out the chosen action.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        match self.action {
            Action::Add { login, admin } => add(&client, &login, admin).await,
            Action::List => client.each_entity("User?$select=login_name,is_admin,default_vault", print_user).await,
            Action::Password { login } => set_password(&client, login.as_deref()).await,
            Action::Quota { login, bytes } => set_quota(&client, &login, bytes).await,
            Action::Delete { login } => delete(&client, &login).await,
        }
    }
}

async fn add(client: &Client, login: &str, is_admin: bool) -> Result<()> {
    let password = NewPassword::choose()?;
    let user = json!({ "login_name": login, "password": password.to_send(), "is_admin": is_admin });
    let added = client.odata(Method::POST, "User", Some(&user)).await?;

    output::columns(&[&added["id"], &added["login_name"]])?;
    password.show()
}

fn print_user(user: Value) -> Result<()> {
    let role = if output::is_true(&user["is_admin"]) { "admin" } else { "user" };
    output::columns(&[&user["id"], &user["login_name"], &role.into(), &user["default_vault@aras.keyed_name"]])
}

/// Sets the password of the user with this login, or with none that of the user who is signed in.
async fn set_password(client: &Client, login: Option<&str>) -> Result<()> {
    let id = match login {
        Some(login) => client.user_named(login).await?,
        None => client.user_id().await?.context("name the user")?,
    };
    let password = NewPassword::choose()?;
    let change = json!({ "password": password.to_send() });
    client.odata(Method::PATCH, &format!("User('{id}')"), Some(&change)).await?;
    password.show()
}

async fn set_quota(client: &Client, login: &str, bytes: Quota) -> Result<()> {
    client.require_built_in_item_server("a user's own quota").await?;
    let id = client.user_named(login).await?;
    client.odata(Method::PATCH, &format!("User('{id}')"), Some(&json!({ QUOTA_PROPERTY: bytes }))).await?;
    Ok(())
}

async fn delete(client: &Client, login: &str) -> Result<()> {
    let id = client.user_named(login).await?;
    client.odata(Method::DELETE, &format!("User('{id}')"), None).await?;
    Ok(())
}
