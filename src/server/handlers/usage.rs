//! Tells who holds how many bytes. A user learns their own figures, and an operator everyone's.

use chunkvault_base::usage::MAX_LISTED_USERS;

use crate::server::app::App;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::settings::values;
use crate::upstream::Caller;
use crate::vault::Result;

/// Serves `/vault/usage`.
pub async fn own(app: &App, call: &mut Call) -> Result<Response> {
    let caller = app.caller(call.credentials(), &call.memory).await?;
    let holder = app.vault()?.usage.own(&caller).await?;
    Ok(reply::json(200, &holder).with("cache-control", "no-store"))
}

/// Serves `/admin/usage`. `admin` is `None` for the holder of the admin token.
pub async fn of_all(app: &App, admin: Option<&Caller>, call: &mut Call) -> Result<Response> {
    let limit = call.query_option("limit", values::count)?;
    let limit = limit.and_then(|limit| limit.try_into().ok()).unwrap_or(MAX_LISTED_USERS);
    let report = app.vault()?.usage.of_all(admin, limit).await?;
    reply::charged_json(&call.memory, &report)
}
