//! A PostgreSQL database as a whole: checking it at a start, and making its tables.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use chunkvault_storage::{FORMAT, failpoint};
use chunkvault_wire::text::fold_case;
use deadpool_postgres::Object;

use super::address::PostgresUrl;
use super::connection::PostgresConnection;
use super::server::{NODES_LOCK, Purpose, Server, with_cause};
use crate::database::value::params;
use crate::error::Result;

/// How long a start waits for a server that is down, since the two are often started together.
const STARTING_TIME: Duration = Duration::from_secs(15);
const PAUSE_BETWEEN_TRIES: Duration = Duration::from_millis(250);
/// In the form of `server_version_num`.
const OLDEST_VERSION: i32 = 150_000;
/// The advisory lock under which the tables are made or upgraded. It is "cvformat" in ASCII.
const FORMAT_LOCK: i64 = 0x6376_666F_726D_6174;
/// No letter or digit has a higher code.
const LAST_LETTER: char = '\u{3FFFF}';

/// What is done with a database that has no tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfEmpty {
    Create,
    /// The tables are made, and then undone.
    Rehearse,
    Refuse,
}

/// Checks the server's settings and the database's format. Any number of nodes may do this at once. Blocks.
pub fn open(
    url: &PostgresUrl,
    password: Option<&str>,
    purpose: Purpose,
    if_empty: IfEmpty,
) -> anyhow::Result<Arc<Server>> {
    let server = Server::new(url, password, purpose).map_err(|error| cannot_open(url, error))?;
    let open = async {
        let mut client = connect_patiently(&server).await?;
        for warning in check_settings(&client).await? {
            tracing::warn!("{warning}");
        }
        check_or_create_tables(&mut client, if_empty).await
    };
    server.wait_for(open).map_err(|error| cannot_open(url, error))?;
    Ok(server)
}

/// Checks what a start would, but changes nothing. Returns the warnings of a start. Blocks.
pub fn examine(url: &PostgresUrl, password: Option<&str>) -> anyhow::Result<Vec<&'static str>> {
    let server = Server::new(url, password, Purpose::Command).map_err(|error| cannot_open(url, error))?;
    let examine = async {
        let mut client = server.connect().await.map_err(|error| anyhow!(error.cause))?;
        check_or_create_tables(&mut client, IfEmpty::Rehearse).await?;
        check_settings(&client).await
    };
    server.wait_for(examine).map_err(|error| cannot_open(url, error))
}

fn cannot_open(url: &PostgresUrl, error: anyhow::Error) -> anyhow::Error {
    let in_plain_words = match error.downcast_ref() {
        Some(of_driver) => anyhow!(with_cause(of_driver)),
        None => error,
    };
    in_plain_words.context(format!("cannot open the item database {url}"))
}

async fn connect_patiently(server: &Server) -> anyhow::Result<Object> {
    let deadline = Instant::now() + STARTING_TIME;
    let mut has_warned = false;
    loop {
        let error = match server.connect().await {
            Ok(client) => return Ok(client),
            Err(error) => error,
        };
        if !error.may_pass || Instant::now() > deadline {
            bail!(error.cause);
        }
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!(cause = error.cause, "waiting for the item database");
        }
        tokio::time::sleep(PAUSE_BETWEEN_TRIES).await;
    }
}

/// Fails if the server cannot be used, and returns a warning for each setting by which it could lose data.
async fn check_settings(client: &Object) -> anyhow::Result<Vec<&'static str>> {
    let query = "SELECT CAST(current_setting('server_version_num') AS INTEGER), current_setting('server_encoding'), \
                 current_setting('fsync'), (SELECT reset_val FROM pg_settings WHERE name = 'synchronous_commit')";
    let row = client.query_one(query, &[]).await?;
    let version: i32 = row.try_get(0)?;
    let encoding: &str = row.try_get(1)?;
    ensure!(version >= OLDEST_VERSION, "it runs PostgreSQL {}, and 15 or later is needed", version / 10_000);
    ensure!(encoding == "UTF8", "its encoding is {encoding}; create the database with ENCODING 'UTF8'");

    let mut warnings = Vec::new();
    if row.try_get::<_, &str>(2)? == "off" {
        warnings.push("PostgreSQL has fsync = off, so a power cut can lose acknowledged commits and damage the items");
    }
    if row.try_get::<_, &str>(3)? == "off" {
        warnings.push(
            "PostgreSQL has synchronous_commit = off, with which a crash would lose acknowledged commits; this node \
             turns it on for its own connections",
        );
    }
    Ok(warnings)
}

async fn check_or_create_tables(client: &mut Object, if_empty: IfEmpty) -> anyhow::Result<()> {
    // One transaction, so that a kill leaves all of the tables or none.
    let transaction = client.transaction().await?;
    transaction.execute("SELECT pg_advisory_xact_lock($1)", &[&FORMAT_LOCK]).await?;
    let query = "SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'chunkvault'), \
                 EXISTS (SELECT FROM pg_tables WHERE schemaname = 'chunkvault' AND tablename = 'format')";
    let row = transaction.query_one(query, &[]).await?;
    let has_schema: bool = row.try_get(0)?;
    let has_tables: bool = row.try_get(1)?;

    if has_tables {
        let row = transaction.query_one("SELECT version FROM chunkvault.format", &[]).await?;
        let found = row.try_get::<_, i32>(0)?.cast_unsigned();
        if found > FORMAT {
            bail!(chunkvault_storage::Error::NewerFormat { what: "it".into(), found });
        }
        return Ok(transaction.commit().await?);
    }

    ensure!(if_empty != IfEmpty::Refuse, "it has no items; no chunkvault has used it yet");
    if !has_schema {
        transaction.batch_execute("CREATE SCHEMA chunkvault").await?;
    }
    transaction.batch_execute(&functions()).await?;
    transaction.batch_execute(include_str!("schema.sql")).await?;
    transaction.execute("INSERT INTO format VALUES ($1, lineage())", &[&FORMAT.cast_signed()]).await?;
    failpoint("upgrade.items").context("cannot make the tables")?;
    if if_empty == IfEmpty::Rehearse {
        return Ok(transaction.rollback().await?);
    }
    Ok(transaction.commit().await?)
}

/// Questions about the database as a whole.
impl PostgresConnection {
    /// Whether a replica has taken over since the tables were made, or they have been restored from a dump.
    pub fn has_other_lineage(&self) -> Result<bool> {
        Ok(self.number("SELECT 1 FROM format WHERE lineage <> lineage()", &[])?.is_some())
    }

    /// Returns the size of the tables and their indexes.
    pub fn stored_bytes(&self) -> Result<u64> {
        let query = "SELECT CAST(sum(pg_total_relation_size(oid)) AS BIGINT) FROM pg_class \
                     WHERE relkind = 'r' AND relnamespace = CAST('chunkvault' AS regnamespace)";
        Ok(self.number(query, &[])?.unwrap_or_default().cast_unsigned())
    }

    /// Returns false if a node is connected. Otherwise none can connect until the transaction ends.
    pub fn try_to_keep_nodes_out(&self) -> Result<bool> {
        Ok(self.number("SELECT 1 WHERE pg_try_advisory_xact_lock(?1)", params![NODES_LOCK])?.is_some())
    }
}

/// Returns the text of `functions.sql`, with its tables of letters filled in.
fn functions() -> String {
    let mut capitals = String::new();
    let mut small_letters = String::new();
    for capital in ('\u{80}'..=LAST_LETTER).filter(|letter| letter.is_uppercase()) {
        let small = fold_case(&capital.to_string());
        if !small.starts_with(capital) {
            capitals.push(capital);
            small_letters += &small;
        }
    }
    include_str!("functions.sql")
        .replace("{CAPITALS}", &capitals)
        .replace("{SMALL_LETTERS}", &small_letters)
        .replace("{LETTERS_AND_DIGITS}", &ranges_of(char::is_alphanumeric))
}

/// Returns the characters that pass a test, as the ranges of a regular expression.
fn ranges_of(passes: fn(char) -> bool) -> String {
    let mut ranges = String::new();
    let mut characters = ('0'..=LAST_LETTER).peekable();
    while let Some(first) = characters.find(|character| passes(*character)) {
        let mut last = first;
        while let Some(next) = characters.next_if(|character| passes(*character)) {
            last = next;
        }
        ranges.extend([first, '-', last]);
    }
    ranges
}
