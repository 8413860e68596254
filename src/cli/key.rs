//! `chunkvault key`: makes, lists and revokes the signed-in user's API keys at the built-in item server.

use std::time::Duration;

use anyhow::Result;
use chunkvault_items::API_KEYS_PATH;
use chunkvault_wire::text::url_escape;
use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::connect::Connection;
use super::output;
use crate::client::Client;
use crate::settings::values::positive_duration;

/// The arguments of `chunkvault key`.
#[derive(Args)]
#[command(after_help = "Example:\n  export CHUNKVAULT_TOKEN=$(chunkvault key create nightly-export --expires 90d)")]
pub struct Key {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Action {
    /// Make a key, and print it this once
    #[command(alias = "add")]
    Create {
        /// What it is for
        name: String,
        /// How long it lasts [default: until it is revoked]
        #[arg(long, value_name = "TIME", value_parser = positive_duration)]
        expires: Option<Duration>,
    },
    /// List your keys: id, creation, expiry and name
    List,
    /// End a key
    Revoke {
        /// As `key list` shows it
        id: String,
    },
}

impl Key {
    /// Signs in, and carries out the chosen action.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        match self.action {
            Action::Create { name, expires } => create(&client, &name, expires).await,
            Action::List => list(&client).await,
            Action::Revoke { id } => revoke(&client, &id).await,
        }
    }
}

fn keys_path() -> String {
    format!("/Server{API_KEYS_PATH}")
}

async fn create(client: &Client, name: &str, lifetime: Option<Duration>) -> Result<()> {
    let lifetime_seconds = lifetime.map(|time| time.as_secs().max(1));
    let body = json!({ "name": name, "expires_in": lifetime_seconds });
    let created: Value = client.json(Method::POST, &keys_path(), Some(&body)).await?;
    output::columns(&[&created["key"]])
}

async fn list(client: &Client) -> Result<()> {
    let listing: Value = client.json(Method::GET, &keys_path(), None).await?;
    let Some(keys) = listing["value"].as_array() else { return Ok(()) };
    for key in keys {
        output::columns(&[&key["id"], &key["created_on"], &key["expires_on"], &key["name"]])?;
    }
    Ok(())
}

async fn revoke(client: &Client, id: &str) -> Result<()> {
    let path = format!("{}/{}", keys_path(), url_escape(id));
    client.json::<Value>(Method::DELETE, &path, None).await?;
    Ok(())
}
