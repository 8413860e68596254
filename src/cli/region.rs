use anyhow::{Context, Result, bail};
use chunkvault_base::{VAULT_SERVER_PATH, VaultId};
use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::connect::Connection;
use super::output;
use super::output::plain;
use super::user::NewPassword;
use crate::client::Client;
use crate::settings::values::base_url;
use crate::upstream;
use crate::upstream::Rule;
use crate::upstream::rules::{ListedRule, Window, extension};

#[derive(Args)]
#[command(after_help = "A region is named by its name or its id. The stock one is Default.\n\nExamples:\n  \
                        chunkvault region add shanghai https://vault-sh.example.com\n  \
                        chunkvault region rule Default --to shanghai\n  \
                        chunkvault region rule Default --to archive --move --types pdf,stp --window 22:00-06:00\n  \
                        chunkvault region priority designer shanghai Default --write-to shanghai")]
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

pub async fn regions(client: &Client) -> Result<Vec<chunkvault_base::Region>> {
    Ok(client.entities("Vault").await?.iter().filter_map(upstream::region_of).collect())
}

/// The active rules, each with its id.
pub async fn rules(client: &Client) -> Result<Vec<ListedRule>> {
    let entities = client.entities(Rule::QUERY.trim_start_matches("/odata/")).await?;
    Ok(entities.iter().filter_map(Rule::from_entity).collect())
}

fn vault_url(public_url: &str) -> String {
    let region = chunkvault_base::Region { id: VaultId(0), name: String::new(), url: public_url.into() };
    format!("{}{VAULT_SERVER_PATH}", region.base_url())
}

fn describe(rule: &Rule, name: impl Fn(&VaultId) -> String) -> String {
    let how = if rule.moves { "move" } else { "copy" };
    let when = if rule.on_demand { "on demand" } else { "on change" };
    let targets = match rule.targets.is_empty() {
        true => "any".into(),
        false => rule.targets.iter().map(&name).collect::<Vec<_>>().join(", "),
    };
    let mut text = format!("{how} {when} from {} to {targets}", name(&rule.source));
    if !rule.extensions.is_empty() {
        text += &format!("; only {}", rule.extensions.join(", "));
    }
    if let Some(window) = rule.window {
        text += &format!("; {window} UTC");
    }
    text
}

/// Prints the rule's id. A rule that exists already is not added twice.
async fn add_rule(client: &Client, rule: Rule) -> Result<()> {
    if rule.targets.contains(&rule.source) {
        bail!("a rule cannot lead from a region to itself");
    }
    if let Some((id, _)) = rules(client).await?.into_iter().find(|(_, known)| known.as_ref() == Ok(&rule)) {
        return output::line(plain(&id));
    }
    let targets = rule.targets.iter().map(|id| json!({ "related_id@odata.bind": format!("Vault('{id}')") }));
    let types = rule.extensions.iter().map(|extension| json!({ "extension": extension }));
    let mut entity = json!({
        "source_id@odata.bind": format!("Vault('{}')", rule.source),
        "initiator_type": if rule.on_demand { "onDemand" } else { "onChange" },
        "replication_type": if rule.moves { "Move" } else { "Copy" },
        "is_active": "1",
        "ReplicationRuleTargetVault": targets.collect::<Vec<_>>(),
    });
    if !rule.extensions.is_empty() {
        entity["ReplicationRuleFileType"] = types.collect();
    }
    if let Some(window) = rule.window {
        entity["time_window"] = json!(window.to_string());
    }
    let added: Value = client.json(Method::POST, "/Server/odata/ReplicationRule", Some(&entity)).await?;
    output::columns(&[&added["id"]])
}

async fn list(client: &Client, regions: &[chunkvault_base::Region]) -> Result<()> {
    regions.iter().try_for_each(|region| {
        output::line(format!("region\t{}\t{}\t{}", region.id, plain(&region.name), plain(region.base_url())))
    })?;
    let name = |id: &VaultId| {
        regions.iter().find(|region| region.id == *id).map_or_else(|| id.to_string(), |region| region.name.clone())
    };
    for (id, rule) in rules(client).await? {
        let text = match rule {
            Ok(rule) => describe(&rule, name),
            Err(skipped) => format!("skipped at {}: {}", name(&skipped.source), skipped.reason),
        };
        output::columns(&[&json!("rule"), &json!(id), &json!(text)])?;
    }
    Ok(())
}

impl Region {
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        let regions = regions(&client).await?;
        let find = |name: &str| {
            regions.iter().find(|region| {
                region.name.to_lowercase() == name.trim().to_lowercase() || name.parse() == Ok(region.id)
            })
        };
        let id_of = |name: &str| {
            let region = find(name)
                .with_context(|| format!("there is no region {name:?}; `chunkvault region list` shows them"))?;
            anyhow::Ok(region.id)
        };
        let link = |name: &str| id_of(name).map(|id| format!("Vault('{id}')"));
        let call = async |method, path: &str, body: Option<Value>| {
            client.json::<Value>(method, &format!("/Server/odata/{path}"), body.as_ref()).await
        };
        match self.action {
            Action::Add { name, .. } if find(&name).is_some() => bail!("there is a region {name:?} already"),
            Action::Add { name, public_url, id } => {
                let (id, password) = (id.unwrap_or_else(|| VaultId(rand::random())), NewPassword::choose()?);
                let login = format!("vault-{}", name.to_lowercase().replace(char::is_whitespace, "-"));
                let user = json!({ "login_name": login, "password": password.to_send() });
                call(
                    Method::POST,
                    "Vault",
                    Some(json!({ "id": id, "name": name, "vault_url": vault_url(&public_url), "service_user": user })),
                )
                .await?;
                output::line(format!("id\t{id}\nservice-user\t{}", plain(&login)))?;
                password.show()?;
                output::note(format!(
                    "Start it with that password in CHUNKVAULT_SERVICE_PASSWORD:\n  \
                     chunkvault serve --item-server {}/Server --vault-id {id} --service-user {login} --public-url {public_url}",
                    client.url
                ));
            }
            Action::SetUrl { region, public_url } => {
                _ = call(Method::PATCH, &link(&region)?, Some(json!({ "vault_url": vault_url(&public_url) }))).await?
            }
            Action::List => list(&client, &regions).await?,
            Action::Rule { source, to, on_demand, moves, types: mut extensions, window } => {
                extensions.sort();
                extensions.dedup();
                let targets = to.iter().map(|name| id_of(name)).collect::<Result<_>>()?;
                add_rule(&client, Rule { source: id_of(&source)?, on_demand, moves, targets, extensions, window })
                    .await?;
            }
            Action::DeleteRule { id } => {
                // Deleting what is not there succeeds, and would hide a mistyped id.
                call(Method::GET, &format!("ReplicationRule('{id}')"), None).await?;
                call(Method::DELETE, &format!("ReplicationRule('{id}')"), None).await?;
            }
            Action::Priority { login, regions, write_to } => {
                let user = format!("User('{}')", client.user_named(&login).await?);
                let old = client.entities(&format!("{user}/ReadPriority")).await?;
                let mut rows: Vec<_> =
                    old.iter().map(|row| json!({ "id": row["id"], "@aras.action": "delete" })).collect();
                for (index, region) in regions.iter().enumerate() {
                    rows.push(json!({ "related_id@odata.bind": link(region)?, "priority": index + 1 }));
                }
                let mut change = json!({ "ReadPriority": rows });
                if let Some(region) = write_to {
                    change["default_vault@odata.bind"] = link(&region)?.into();
                }
                call(Method::PATCH, &user, Some(change)).await?;
            }
        }
        Ok(())
    }
}
