//! `chunkvault transactions`: lists the open transactions of all of a vault's nodes, and ends one.

use anyhow::{Result, bail};
use chunkvault_base::{NodeId, TransactionId};
use clap::{Args, Subcommand};
use http::Method;

use super::connect::Connection;
use super::output;
use super::output::plain;
use crate::client::{Client, ClientError};
use crate::vault::{TransactionPage, TransactionStatus};

/// The arguments of `chunkvault transactions`.
#[derive(Args)]
#[command(
    after_help = "Prints the id, state, files, bytes, idle seconds and user of each. A user that starts with # is \
                        the vault's own work.\n\n\
                        Examples:\n  chunkvault transactions\n  chunkvault transactions abort 5c1f09a26b3775186e0d4c7aa1b2c3d4"
)]
pub struct Transactions {
    #[command(subcommand)]
    action: Option<Action>,
    /// As JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Action {
    /// List them, as no action does
    #[command(hide = true)]
    List,
    /// End transactions, and drop the bytes that they have staged
    Abort {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<TransactionId>,
    },
}

impl Transactions {
    /// Signs in, and carries out the chosen action.
    pub async fn run(self) -> Result<()> {
        let client = self.connection.connect_as_admin().await?;
        match self.action {
            Some(Action::Abort { ids }) => abort(&client, &ids).await,
            Some(Action::List) | None => list(&client, self.json).await,
        }
    }
}

async fn list(client: &Client, as_json: bool) -> Result<()> {
    let (mut all, other_nodes) = of_node(client, None).await?;
    let mut silent_nodes = 0;
    for node in other_nodes {
        match of_node(client, Some(node)).await {
            Ok((transactions, _)) => all.extend(transactions),
            Err(error) => {
                silent_nodes += 1;
                output::note(format!("node {node} is left out: {error}"));
            }
        }
    }

    if as_json {
        output::json(&all)?;
    } else {
        all.iter().try_for_each(print)?;
    }
    if silent_nodes > 0 {
        bail!("the list lacks the transactions of {silent_nodes} nodes");
    }
    Ok(())
}

/// Returns all of one node's transactions, and the other nodes. With no node, it is whichever answers first.
async fn of_node(
    client: &Client,
    mut node: Option<NodeId>,
) -> Result<(Vec<TransactionStatus>, Vec<NodeId>), ClientError> {
    let mut all = Vec::new();
    let mut after = String::new();
    loop {
        let node_text = node.map(|node| node.to_string()).unwrap_or_default();
        let path = format!("/admin/transactions?node={node_text}&after={after}");
        let page: TransactionPage = client.json(Method::GET, &path, None).await?;
        all.extend(page.transactions);
        let Some(next) = page.next else { return Ok((all, page.other_nodes)) };
        // A load balancer may take the next request to another node.
        node = Some(next.node());
        after = next.to_string();
    }
}

fn print(transaction: &TransactionStatus) -> Result<()> {
    let TransactionStatus { id, user, login, files, bytes, idle_seconds, in_doubt } = transaction;
    let state = if in_doubt.is_empty() { "open" } else { "in_doubt" };
    output::line(format!("{id}\t{state}\t{files}\t{bytes}\t{idle_seconds}\t{}", plain(login.as_ref().unwrap_or(user))))
}

async fn abort(client: &Client, ids: &[TransactionId]) -> Result<()> {
    let mut failures = 0;
    for id in ids {
        let request =
            client.json_request(Method::POST, &format!("/admin/transactions/abort?transactionid={id}"), None)?;
        if let Err(error) = client.send(&request).await {
            failures += 1;
            output::note(error);
        }
    }
    if failures > 0 {
        bail!("{failures} of {} transactions were not aborted", ids.len());
    }
    Ok(())
}
