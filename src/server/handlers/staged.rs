//! Serves the bytes of a commit to the hook that is being asked about it.

use super::download::range_not_satisfiable;
use super::ranges::Selection;
use crate::server::app::App;
use crate::server::forward;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::vault::Result;

/// Answers a GET of the `url` of a `commit.requested` event. Its token stands in for credentials.
pub async fn handle(app: &App, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    if let Some(owner_url) = vault.nodes.owner_url(call.transaction_id()?).await? {
        return forward::to_owner(app, &owner_url, call).await;
    }

    let staged = vault.screening.staged_for_hook(&call.query("token").unwrap_or_default(), call.file_id()?)?;
    let Some(selection) = Selection::of(call.header("range"), staged.size()) else {
        return Ok(range_not_satisfiable(staged.size()));
    };
    let bytes = staged.reader().await?.read(selection.range.clone());
    Ok(selection
        .reply(reply::streamed(bytes))
        .with("content-type", "application/octet-stream")
        .with("accept-ranges", "bytes")
        .with("cache-control", "no-store")
        .with("content-security-policy", reply::SANDBOX_POLICY))
}
