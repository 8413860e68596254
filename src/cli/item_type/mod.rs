//! `chunkvault type`: lists, shows and declares the built-in item server's types.

mod plm;
mod spec;

use anyhow::{Context, Result};
use chunkvault_base::extension::DORMANT;
use clap::{Args, Subcommand, ValueEnum};
use http::Method;
use serde_json::Value;

use self::spec::TypeSpec;
use super::connect::Connection;
use super::output;
use crate::client::Client;

/// The arguments of `chunkvault type`.
#[derive(Args)]
#[command(after_help = "Examples:\n  chunkvault type install plm\n  \
                        chunkvault type add Valve --versions automatic --number V- --property bore:integer:required")]
pub struct Type {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Action {
    /// List the declared types: id, name, and when they make versions
    List,
    /// Show a type, and then its properties: name, kind, whether required, default and source
    Show { name: String },
    /// Declare a type
    Add(TypeSpec),
    /// Declare a ready-made set of types. Those that are declared already stay as they are
    Install { set: TypeSet },
}

#[derive(Clone, Copy, ValueEnum)]
enum TypeSet {
    /// Part, Document, CAD and PR, with numbers, a first state and versions
    Plm,
}

impl Type {
    /// Signs in, and carries out the chosen action.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect().await?;
        match self.action {
            Action::List => client.each_entity("ItemType?$orderby=name", |item_type| print_type(&item_type)).await,
            Action::Show { name } => show(&client, &name).await,
            Action::Add(spec) => add(&client, &spec).await,
            Action::Install { set: TypeSet::Plm } => install(&client, plm::types()).await,
        }
    }
}

async fn add(client: &Client, spec: &TypeSpec) -> Result<()> {
    client.require_built_in_item_server("declaring a type").await?;
    let added = client.odata(Method::POST, "ItemType", Some(&spec.to_json())).await?;
    print_type(&added)
}

async fn install(client: &Client, types: Vec<TypeSpec>) -> Result<()> {
    let declared = item_types(client).await?;
    for spec in types {
        if declared.iter().any(|item_type| declares(item_type, &spec.name) && !is_dormant(item_type)) {
            output::note(format!("{} is declared already, and stays as it is", spec.name));
        } else {
            add(client, &spec).await?;
        }
    }
    Ok(())
}

async fn show(client: &Client, name: &str) -> Result<()> {
    let declared = item_types(client).await?;
    let named = declared.iter().filter(|item_type| declares(item_type, name));
    let item_type = named
        .min_by_key(|item_type| is_dormant(item_type))
        .with_context(|| format!("the type {name:?} is not declared; `chunkvault type list` shows those that are"))?;
    print_type(item_type)?;

    let id = item_type["id"].as_str().unwrap_or_default();
    client.each_entity(&format!("ItemType('{id}')/Property?$select=*"), print_property).await
}

async fn item_types(client: &Client) -> Result<Vec<Value>> {
    let mut all = Vec::new();
    let keep = |item_type| {
        all.push(item_type);
        Ok(())
    };
    client.each_entity("ItemType", keep).await?;
    Ok(all)
}

/// Type names ignore letter case, and a space in one is the same as `_`.
fn declares(item_type: &Value, name: &str) -> bool {
    let spelt = |name: &str| name.trim().replace(' ', "_").to_ascii_lowercase();
    item_type["name"].as_str().is_some_and(|declared| spelt(declared) == spelt(name))
}

fn is_dormant(item_type: &Value) -> bool {
    item_type.get(DORMANT).is_some()
}

fn print_type(item_type: &Value) -> Result<()> {
    let behaviour = if is_dormant(item_type) {
        "no effect until an admin saves it"
    } else if item_type["implementation_type"] == "polymorphic" {
        "poly"
    } else if !output::is_true(&item_type["is_versionable"]) {
        "never"
    } else if output::is_true(&item_type["manual_versioning"]) {
        "on-request"
    } else {
        "automatic"
    };
    output::columns(&[&item_type["id"], &item_type["name"], &behaviour.into()])
}

fn print_property(property: Value) -> Result<()> {
    let need = if output::is_true(&property["is_required"]) { "required" } else { "optional" };
    let source = property.get("data_source@aras.keyed_name").unwrap_or(&property["data_source"]);
    output::columns(&[&property["name"], &property["data_type"], &need.into(), &property["default_value"], source])
}
