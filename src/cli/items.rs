//! `chunkvault items`: works on the built-in item server's database itself.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use chunkvault_base::cpu;
use chunkvault_items::{ItemsLocation, PostgresUrl};
use chunkvault_storage::Error as StorageError;
use clap::{Args, Subcommand};

use super::output;
use crate::server::node::{item_database_of_last_run, postgres_location};
use crate::settings::values::Unquoted;
use crate::settings::{LogFormat, variable};

#[derive(Args)]
#[command(after_help = "The password of PostgreSQL is CHUNKVAULT_ITEM_DATABASE_PASSWORD.\n\n\
                        Examples:\n  chunkvault items copy --to postgres://vault@db.example.com/items\n  \
                        chunkvault items copy --from postgres://vault@db.example.com/items --to vault-data")]
pub struct Items {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Copy the item database between SQLite and PostgreSQL, and verify it. All of its servers must be stopped
    Copy {
        #[command(flatten)]
        source: Source,
        /// A postgres:// URL or a data folder, which has no items yet
        #[arg(long, value_name = "URL|DIR")]
        to: String,
    },
    /// Say that nothing is missing since a failover, so that files without a File leave the trash again
    ForgetFailover {
        #[command(flatten)]
        source: Source,
    },
}

/// Which database is meant.
#[derive(Args)]
struct Source {
    /// The data folder whose item database is meant, be that in SQLite or where its last start had it
    #[arg(long, value_name = "DIR", default_value = "./vault-data", env = "CHUNKVAULT_DATA")]
    data: PathBuf,
    /// The PostgreSQL database that is meant instead
    #[arg(long, value_name = "URL", visible_alias = "item-database", value_parser = Unquoted(str::parse::<PostgresUrl>))]
    from: Option<PostgresUrl>,
}

impl Items {
    /// Does what was asked, and prints what has come of it.
    pub async fn run(self) -> Result<()> {
        super::serve::start_logging(LogFormat::Text, "warn");
        let outcome = cpu::off_thread(move || match self.action {
            Action::Copy { source, to } => copy(&source, &to),
            Action::ForgetFailover { source } => forget_failover(&source),
        });
        output::line(outcome.await?.map_err(advise_if_in_use)?)
    }
}

impl Source {
    /// Returns the database. If the other side of a copy `is_postgres`, a folder's own SQLite comes before any URL
    /// that has not been typed.
    fn location(&self, other_is_postgres: bool) -> Result<ItemsLocation> {
        let mut url = self.from.clone();
        if url.is_none() && !other_is_postgres {
            url = variable("CHUNKVAULT_ITEM_DATABASE").map(|text| parse_url(&text)).transpose()?;
        }
        match url.or_else(|| item_database_of_last_run(&self.data)) {
            Some(url) => postgres_location(url),
            None => Ok(ItemsLocation::Folder(self.data.clone())),
        }
    }
}

fn copy(source: &Source, to: &str) -> Result<String> {
    let is_to_postgres = PostgresUrl::is_meant_by(to);
    let target = if is_to_postgres {
        postgres_location(parse_url(to).context("--to")?)?
    } else if to.contains("://") || to.is_empty() {
        bail!("--to must be a postgres:// URL or a folder");
    } else {
        ItemsLocation::Folder(to.into())
    };
    let source = source.location(is_to_postgres)?;
    if source.to_string() == target.to_string() {
        bail!("the items are in {target} already");
    }

    let copied = source.copy_to(&target)?;
    let next_step = match &target {
        ItemsLocation::Postgres { url, .. } => format!(
            "Start each node with --item-database '{url}'. Nodes that had an --item-server drop that, and need \
             --switch-item-server once"
        ),
        ItemsLocation::Folder(data) => {
            format!(
                "Start one node with --data {} and the same --store, without --item-database, and once with \
                 --switch-item-server. Delete the other nodes' records under vault.meta/nodes/ in the store",
                data.display()
            )
        }
    };
    Ok(format!(
        "{} items ({} rows in all) copied from {source} to {target}, and verified\n{next_step}",
        copied.items, copied.rows
    ))
}

fn forget_failover(source: &Source) -> Result<String> {
    let location = source.location(false)?;
    Ok(match location.forget_failover()? {
        true => format!("the failover of {location} is forgotten"),
        false => format!("{location} has not failed over"),
    })
}

fn parse_url(text: &str) -> Result<PostgresUrl> {
    text.parse().map_err(|why: String| anyhow!(why))
}

fn advise_if_in_use(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(StorageError::InUse(_)) => anyhow!("{error}. Stop that server first"),
        _ => error,
    }
}
