use anyhow::{Context, Result};
use chunkvault_base::credentials::{generated_password, md5_hex};
use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::connect::Connection;
use super::output;
use crate::settings::secret;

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
    /// Delete a user. Their items and files stay
    Delete { login: String },
}

/// A shorter password than this earns a warning.
const ADVISED_PASSWORD_LENGTH: usize = 12;

/// A password for someone, and whether it still has to be shown.
pub struct NewPassword {
    text: String,
    is_generated: bool,
}

impl NewPassword {
    pub fn choose() -> Result<Self> {
        let given = secret("CHUNKVAULT_NEW_PASSWORD")?;
        Ok(Self { is_generated: given.is_none(), text: given.unwrap_or_else(|| generated_password(rand::random())) })
    }

    /// What the server is sent. A generated password goes as its MD5, which passes any `--min-password-length`.
    pub fn to_send(&self) -> String {
        if self.is_generated { md5_hex(&self.text) } else { self.text.clone() }
    }

    /// Call this once the password is set. It prints a generated one, and warns of a short one.
    pub fn show(&self) -> Result<()> {
        if self.text.chars().count() < ADVISED_PASSWORD_LENGTH {
            output::note(format!(
                "warning: this password is short and easy to guess; use at least {ADVISED_PASSWORD_LENGTH} characters"
            ));
        }
        if self.is_generated { output::line(format!("password\t{}", self.text)) } else { Ok(()) }
    }
}

impl User {
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        let call = async |method, path: String, body: Option<Value>| {
            client.json::<Value>(method, &format!("/Server/odata/{path}"), body.as_ref()).await
        };
        match self.action {
            Action::Add { login, admin } => {
                let password = NewPassword::choose()?;
                let user = call(
                    Method::POST,
                    "User".into(),
                    Some(json!({ "login_name": login, "password": password.to_send(), "is_admin": admin })),
                )
                .await?;
                output::columns(&[&user["id"], &user["login_name"]])?;
                password.show()
            }
            Action::List => {
                let print = |user: Value| {
                    let is_admin = [json!(true), json!(1), json!("1"), json!("true")].contains(&user["is_admin"]);
                    output::columns(&[
                        &user["id"],
                        &user["login_name"],
                        &json!(if is_admin { "admin" } else { "user" }),
                        &user["default_vault@aras.keyed_name"],
                    ])
                };
                client.each_entity("User?$select=login_name,is_admin,default_vault", print).await
            }
            Action::Password { login } => {
                let id = match login {
                    Some(login) => client.user_named(&login).await?,
                    None => client.user_id().await?.context("name the user")?,
                };
                let password = NewPassword::choose()?;
                call(Method::PATCH, format!("User('{id}')"), Some(json!({ "password": password.to_send() }))).await?;
                password.show()
            }
            Action::Delete { login } => {
                Ok(call(Method::DELETE, format!("User('{}')", client.user_named(&login).await?), None)
                    .await
                    .map(drop)?)
            }
        }
    }
}
