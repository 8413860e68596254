//! The audit log's lines for failed sign-ins. They are written here because only the server knows the client's address,
//! and so that a foreign item server's refusals are logged too.

use std::net::IpAddr;

use bytes::Bytes;
use chunkvault_base::Credentials;
use chunkvault_wire::form::read_form;
use chunkvault_wire::text::short_name;

use super::reply::Response;
use super::request::Call;
use crate::vault::{Code, Result};

fn log(client: IpAddr, with: &str, login: Option<&String>, is_throttled: bool) {
    let login = login.map(|login| short_name(login));
    let reason = if is_throttled { "throttled" } else { "refused" };
    tracing::info!(target: "audit", event = "sign_in_failed", %client, with, login, reason);
}

/// For any request that has brought credentials. On a route that `takes_token`, a download token wins over them.
pub fn note_refused_credentials(call: &Call, takes_token: bool, outcome: &Result<Response>) {
    let is_throttled = match outcome {
        Err(error) if error.code == Code::Throttled => true,
        Err(error) if error.code == Code::Unauthorized => false,
        // The item server's own reply.
        Ok(response) if response.status() == 401 => false,
        Ok(response) if response.status() == 429 && response.extensions().get::<FromItemServer>().is_some() => true,
        _ => return,
    };
    let client = call.origin.client;
    if takes_token && call.query("token").is_some() {
        return log(client, "download_token", None, is_throttled);
    }
    match call.credentials().as_ref().or(call.form_credentials.as_ref()) {
        Some(Credentials::Password { user, .. }) => log(client, "password", Some(user), is_throttled),
        Some(Credentials::Bearer(_)) => log(client, "token", None, is_throttled),
        Some(Credentials::ApiKey(_)) => log(client, "key", None, is_throttled),
        None => {}
    }
}

/// Marks a reply that is the item server's. Another node's 429 is about transactions, and not about passwords.
#[derive(Clone)]
pub struct FromItemServer;

/// For the token endpoint.
pub async fn note_refused_sign_in(client: IpAddr, content_type: &str, form: Bytes, status: u16) {
    if matches!(status, 400 | 401 | 403 | 429) {
        let fields = read_form(content_type, form).await.unwrap_or_default();
        log(client, "password", fields.get("username"), status == 429);
    }
}
