//! `chunkvault region`: edits the item server's Vault items, its replication rules and its users' read priorities.

mod remove;

use anyhow::{Context, Result, bail};
use chunkvault_base::{VAULT_SERVER_PATH, VaultId};
use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::connect::Connection;
use super::new_password::NewPassword;
use super::output;
use super::output::plain;
use crate::client::Client;
use crate::settings::values::base_url;
use crate::upstream::Rule;
use crate::upstream::rules::{Window, extension};

/// The arguments of `chunkvault region`.
#[derive(Args)]
#[command(after_help = "A region is named by its name or its id. The stock one is Default.\n\nExamples:\n  \
                        chunkvault region add shanghai https://vault-sh.example.com\n  \
                        chunkvault region rule Default --to shanghai\n  \
                        chunkvault region rule Default --to archive --move --types pdf,stp --window 22:00-06:00\n  \
                        chunkvault region priority designer shanghai Default --write-to shanghai\n  \
                        chunkvault region remove shanghai --to Default")]
pub struct Region {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Action {
    /// Add a region and its service user, and print what its server needs
    Add {
        name: String,
        /// Where clients reach its vault
        #[arg(value_name = "URL", value_parser = base_url)]
        public_url: String,
        /// Its --vault-id [default: a new one]
        #[arg(long, value_name = "ID")]
        id: Option<VaultId>,
    },
    /// Change where clients reach a region's vault
    SetUrl {
        region: String,
        #[arg(value_name = "URL", value_parser = base_url)]
        public_url: String,
    },
    /// Move away the files that only this region holds, and then remove it with its rules and its service user
    Remove {
        region: String,
        /// The region that takes over its files and its users [default: the one at --url]
        #[arg(long, value_name = "REGION")]
        to: Option<String>,
    },
    /// List the regions and the active rules
    List,
    /// Add a replication rule, --to some regions or --on-demand, and print its id
    Rule {
        source: String,
        /// The regions that get copies, with commas between
        #[arg(long, value_name = "REGIONS", value_delimiter = ',', required_unless_present = "on_demand")]
        to: Vec<String>,
        /// Copy when a file is read, to the reader's first region, instead of after each commit
        #[arg(long)]
        on_demand: bool,
        /// Drop the source's copy afterwards
        #[arg(long = "move")]
        moves: bool,
        /// Only files whose names end like this, with commas between, such as pdf,stp
        #[arg(long, value_name = "ENDINGS", value_delimiter = ',', value_parser = extension)]
        types: Vec<String>,
        /// Start copies only in this part of the day, in UTC, such as 22:00-06:00
        #[arg(long, value_name = "FROM-UNTIL")]
        window: Option<Window>,
    },
    /// Delete a replication rule
    DeleteRule {
        /// As `region list` shows it
        id: VaultId,
    },
    /// Set the regions that a user reads from, best first
    Priority {
        login: String,
        #[arg(required = true, value_name = "REGION")]
        regions: Vec<String>,
        /// Also make this region the user's default vault, where their uploads go
        #[arg(long, value_name = "REGION")]
        write_to: Option<String>,
    },
}

impl Region {
    /// Signs in, and carries out the chosen action.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        let known = KnownRegions(client.regions().await?);

        match self.action {
            Action::Add { name, public_url, id } => {
                if known.find(&name).is_some() {
                    bail!("there is a region {name:?} already");
                }
                let id = id.unwrap_or_else(|| VaultId(rand::random()));
                add_region(&client, id, &name, &public_url).await
            }
            Action::SetUrl { region, public_url } => set_url(&client, known.id_of(&region)?, &public_url).await,
            Action::Remove { region, to } => remove::run(&client, &known, &region, to.as_deref()).await,
            Action::List => list(&client, &known).await,
            Action::Rule { source, to, on_demand, moves, types: mut extensions, window } => {
                extensions.sort();
                extensions.dedup();
                let targets = known.ids_of(&to)?;
                let source = known.id_of(&source)?;
                let id = add_rule(&client, &Rule { source, on_demand, moves, targets, extensions, window }).await?;
                output::line(plain(&id))
            }
            Action::DeleteRule { id } => {
                client.delete_existing(&format!("ReplicationRule('{id}')")).await?;
                Ok(())
            }
            Action::Priority { login, regions, write_to } => {
                set_priority(&client, &known, &login, &regions, write_to.as_deref()).await
            }
        }
    }
}

/// The regions that the item server had when the command began.
struct KnownRegions(Vec<chunkvault_base::Region>);

impl KnownRegions {
    /// Finds a region by its id, or by its name in any letter case.
    fn find(&self, name_or_id: &str) -> Option<&chunkvault_base::Region> {
        let name = name_or_id.trim().to_lowercase();
        let id = name_or_id.parse().ok();
        self.0.iter().find(|region| region.name.to_lowercase() == name || Some(region.id) == id)
    }

    fn require(&self, name_or_id: &str) -> Result<&chunkvault_base::Region> {
        let unknown = || format!("there is no region {name_or_id:?}; `chunkvault region list` shows them");
        self.find(name_or_id).with_context(unknown)
    }

    fn id_of(&self, name_or_id: &str) -> Result<VaultId> {
        Ok(self.require(name_or_id)?.id)
    }

    fn ids_of(&self, names_or_ids: &[String]) -> Result<Vec<VaultId>> {
        names_or_ids.iter().map(|name_or_id| self.id_of(name_or_id)).collect()
    }

    /// Returns a region's name, or its id if it is not known.
    fn name_of(&self, id: VaultId) -> String {
        match self.0.iter().find(|region| region.id == id) {
            Some(region) => region.name.clone(),
            None => id.to_string(),
        }
    }
}

/// Returns the OData path of a region's Vault item, which is also how another item links to it.
fn vault_path(id: VaultId) -> String {
    format!("Vault('{id}')")
}

/// Returns the `vault_url` of a Vault item: the public URL with the download route at its end, once.
fn vault_url(public_url: &str) -> String {
    let region = chunkvault_base::Region { id: VaultId(0), name: String::new(), url: public_url.into() };
    format!("{}{VAULT_SERVER_PATH}", region.base_url())
}

/// Returns the login of the service user that a new region of this name gets.
fn service_login(region_name: &str) -> String {
    format!("vault-{}", region_name.to_lowercase().replace(char::is_whitespace, "-"))
}

/// Creates a Vault item together with its service user, and prints what the region's server is started with.
async fn add_region(client: &Client, id: VaultId, name: &str, public_url: &str) -> Result<()> {
    let password = NewPassword::choose()?;
    let login = service_login(name);
    let vault = json!({
        "id": id,
        "name": name,
        "vault_url": vault_url(public_url),
        "service_user": { "login_name": login, "password": password.to_send() },
    });
    client.odata(Method::POST, "Vault", Some(&vault)).await?;

    output::line(format!("id\t{id}\nservice-user\t{}", plain(&login)))?;
    password.show()?;
    output::note(format!(
        "Start it with that password in CHUNKVAULT_SERVICE_PASSWORD:\n  \
         chunkvault serve --item-server {}/Server --vault-id {id} --service-user {login} --public-url {public_url}",
        client.url
    ));
    Ok(())
}

async fn set_url(client: &Client, id: VaultId, public_url: &str) -> Result<()> {
    let change = json!({ "vault_url": vault_url(public_url) });
    client.odata(Method::PATCH, &vault_path(id), Some(&change)).await?;
    Ok(())
}

async fn list(client: &Client, known: &KnownRegions) -> Result<()> {
    for region in &known.0 {
        output::line(format!("region\t{}\t{}\t{}", region.id, plain(&region.name), plain(region.base_url())))?;
    }
    for (id, rule) in client.rules().await? {
        let description = match rule {
            Ok(rule) => describe(&rule, known),
            Err(skipped) => format!("skipped at {}: {}", known.name_of(skipped.source), skipped.reason),
        };
        output::line(format!("rule\t{}\t{}", plain(&id), plain(&description)))?;
    }
    Ok(())
}

/// Puts a rule into words, such as `copy on change from Default to shanghai; only pdf`.
fn describe(rule: &Rule, known: &KnownRegions) -> String {
    let how = if rule.moves { "move" } else { "copy" };
    let when = if rule.on_demand { "on demand" } else { "on change" };
    let source = known.name_of(rule.source);
    let target_names: Vec<_> = rule.targets.iter().map(|id| known.name_of(*id)).collect();
    let targets = if target_names.is_empty() { "any".into() } else { target_names.join(", ") };

    let mut text = format!("{how} {when} from {source} to {targets}");
    if !rule.extensions.is_empty() {
        text += &format!("; only {}", rule.extensions.join(", "));
    }
    if let Some(window) = rule.window {
        text += &format!("; {window} UTC");
    }
    text
}

/// Adds a rule unless it exists already, and returns its id either way.
async fn add_rule(client: &Client, rule: &Rule) -> Result<String> {
    if rule.targets.contains(&rule.source) {
        bail!("a rule cannot lead from a region to itself");
    }
    for (id, existing) in client.rules().await? {
        if existing.as_ref() == Ok(rule) {
            return Ok(id);
        }
    }
    let added = client.odata(Method::POST, "ReplicationRule", Some(&rule_entity(rule))).await?;
    Ok(added["id"].as_str().unwrap_or_default().into())
}

/// Writes a rule as a ReplicationRule item with its rows.
fn rule_entity(rule: &Rule) -> Value {
    let target_rows: Vec<_> =
        rule.targets.iter().map(|id| json!({ "related_id@odata.bind": vault_path(*id) })).collect();
    let mut entity = json!({
        "source_id@odata.bind": vault_path(rule.source),
        "initiator_type": if rule.on_demand { "onDemand" } else { "onChange" },
        "replication_type": if rule.moves { "Move" } else { "Copy" },
        "is_active": "1",
        "ReplicationRuleTargetVault": target_rows,
    });
    if !rule.extensions.is_empty() {
        let type_rows = rule.extensions.iter().map(|extension| json!({ "extension": extension }));
        entity["ReplicationRuleFileType"] = type_rows.collect();
    }
    if let Some(window) = rule.window {
        entity["time_window"] = window.to_string().into();
    }
    entity
}

/// Replaces a user's ReadPriority rows, and perhaps their default vault, in one change.
async fn set_priority(
    client: &Client,
    known: &KnownRegions,
    login: &str,
    read_from: &[String],
    write_to: Option<&str>,
) -> Result<()> {
    let user_path = format!("User('{}')", client.user_named(login).await?);

    let mut rows = Vec::new();
    for old_row in client.entities(&format!("{user_path}/ReadPriority")).await? {
        rows.push(json!({ "id": old_row["id"], "@aras.action": "delete" }));
    }
    for (index, id) in known.ids_of(read_from)?.into_iter().enumerate() {
        rows.push(json!({ "related_id@odata.bind": vault_path(id), "priority": index + 1 }));
    }

    let mut change = json!({ "ReadPriority": rows });
    if let Some(region) = write_to {
        change["default_vault@odata.bind"] = vault_path(known.id_of(region)?).into();
    }
    client.odata(Method::PATCH, &user_path, Some(&change)).await?;
    Ok(())
}
