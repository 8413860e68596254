use std::time::Duration;

use anyhow::Result;
use chunkvault_items::API_KEYS_PATH;
use chunkvault_wire::text::url_escape;
use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::connect::Connection;
use super::output;
use crate::settings::values::positive_duration;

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
    pub async fn run(self) -> Result<()> {
        let (client, keys) = (self.connection.connect().await?, format!("/Server{API_KEYS_PATH}"));
        match self.action {
            Action::Create { name, expires } => {
                let body = json!({ "name": name, "expires_in": expires.map(|time| time.as_secs().max(1)) });
                output::columns(&[&client.json::<Value>(Method::POST, &keys, Some(&body)).await?["key"]])
            }
            Action::List => {
                let listed: Value = client.json(Method::GET, &keys, None).await?;
                let mut all = listed["value"].as_array().into_iter().flatten();
                all.try_for_each(|key| {
                    output::columns(&[&key["id"], &key["created_on"], &key["expires_on"], &key["name"]])
                })
            }
            Action::Revoke { id } => Ok(client
                .json::<Value>(Method::DELETE, &format!("{keys}/{}", url_escape(&id)), None)
                .await
                .map(drop)?),
        }
    }
}
