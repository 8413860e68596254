//! Lets an operator list the open transactions and end them. Any node passes such a call on to the one that is meant.

use chunkvault_base::NodeId;

use crate::server::app::App;
use crate::server::forward;
use crate::server::reply::{self, Response};
use crate::server::request::{Call, parse_optional_id};
use crate::upstream::Caller;
use crate::vault::Result;

/// Answers with one page of the transactions of this node, or of the one in `?node=`.
pub async fn list(app: &App, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    if let Some(node) = parse_optional_id::<NodeId>("the node in the query", call.query("node"))?
        && let Some(url) = vault.nodes.url_of(node).await?
    {
        return forward::to_owner(app, &url, call).await;
    }
    let after = parse_optional_id("after in the query", call.query("after"))?;
    reply::charged_json(&call.memory, &vault.monitor.transactions_after(after).await?)
}

/// Ends the transaction that the call names. `admin` is `None` for the holder of the admin token.
pub async fn abort(app: &App, admin: Option<&Caller>, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    let id = call.transaction_id()?;
    if let Some(owner_url) = vault.nodes.owner_url(id).await? {
        return forward::to_owner(app, &owner_url, call).await;
    }
    vault.commits.abort(admin, id).await?;
    Ok(reply::empty(204))
}
