//! Serves the routes for monitors and load balancers, which need no credentials.

use chunkvault_base::extension::{MAX_COMMIT_SIZE, MAX_FILE_SIZE, MAX_FILES, VAULT_ID};
use chunkvault_storage::{blocking, durable};

use crate::server::app::App;
use crate::server::reply::{self, Response, WithHeader};
use crate::vault::{Code, Result};

/// The description of the vault's routes. A test holds it against the table of routes.
pub const OPENAPI: &str = include_str!("../openapi.json");
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";
const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Says that the process is alive.
///
/// The reply names the vault, which tells a client whether this address is the vault that the item server means. It
/// also gives the limits of an upload.
pub fn health(app: &App) -> Response {
    let response = reply::typed(200, PLAIN_TEXT, "ok\n");
    let Some(vault) = &app.node.vault else { return response };
    let limits = &app.settings.limits;
    response
        .with(VAULT_ID, vault.id.to_string())
        .with(MAX_FILES, limits.max_files.to_string())
        .with(MAX_FILE_SIZE, limits.max_file_size.to_string())
        .with(MAX_COMMIT_SIZE, limits.max_commit_size.to_string())
}

/// Says whether the server can do its work, and if not, why.
pub async fn readiness(app: &App) -> Result<Response> {
    if let Some(items) = &app.node.items {
        if items.has_failed() {
            return Code::Busy.fail("the item database has failed; repair the disk and restart");
        }
        // The cause would tell a stranger where the database is, and the log has it.
        if items.account_changes().await.is_err() {
            return Code::ItemServerUnavailable.fail("the item database does not answer");
        }
    }
    if let Some(vault) = &app.node.vault {
        vault.readiness()?;
    }
    Ok(reply::typed(200, PLAIN_TEXT, "ready\n"))
}

/// Serves the metrics, after bringing the gauges up to date.
pub async fn metrics(app: &App) -> Response {
    refresh_gauges(app).await;
    reply::typed(200, OPENMETRICS, app.node.metrics.render())
}

/// Failures are ignored, because stale gauges are better than no scrape.
async fn refresh_gauges(app: &App) {
    let metrics = &app.node.metrics;
    metrics.request_memory_bytes.set(app.node.memory.used_bytes() as i64);

    if let Some(vault) = &app.node.vault {
        // The vault sets its gauges while it works out its status.
        _ = vault.monitor.status().await;
        return;
    }

    let data = app.settings.data.clone();
    if let Ok(free_bytes) = blocking(move || durable::free_bytes(&data)).await {
        metrics.free_bytes.set(free_bytes.try_into().unwrap_or(i64::MAX));
    }
}

/// Serves the description of the routes.
pub fn openapi() -> Response {
    reply::typed(200, "application/json", OPENAPI)
}
