//! Writes the audit log's lines for failed sign-ins.
//!
//! They are written here, and not by the item server, because only this layer knows the client's address, and so that
//! a foreign item server's refusals are logged too.

use std::net::IpAddr;

use bytes::Bytes;
use chunkvault_base::Credentials;
use chunkvault_wire::form::read_form;
use chunkvault_wire::text::short_name;

use super::reply::Response;
use super::request::Call;
use crate::vault::{Code, Result};

/// Marks a reply as the item server's. Only its 429 is about passwords; that of another node is about transactions.
#[derive(Clone)]
pub struct FromItemServer;

/// Why a sign-in has failed.
#[derive(Clone, Copy)]
enum Failure {
    Refused,
    /// There have been too many wrong attempts.
    Throttled,
}

impl Failure {
    /// Returns `None` for an outcome that says nothing against the caller's credentials.
    fn of(outcome: &Result<Response>) -> Option<Self> {
        match outcome {
            Err(error) if error.code == Code::Unauthorized => Some(Self::Refused),
            Err(error) if error.code == Code::Throttled => Some(Self::Throttled),
            // A refusal that is no error of this server's has been passed on from another.
            Ok(response) if response.status() == 401 => Some(Self::Refused),
            Ok(response) if response.status() == 429 && is_from_item_server(response) => Some(Self::Throttled),
            _ => None,
        }
    }

    /// Writes the line. `with` is the kind of credentials that were tried.
    fn log(self, client: IpAddr, with: &str, login: Option<&String>) {
        let login = login.map(|login| short_name(login));
        let reason = match self {
            Self::Refused => "refused",
            Self::Throttled => "throttled",
        };
        tracing::info!(target: "audit", event = "sign_in_failed", %client, with, login, reason);
    }
}

fn is_from_item_server(response: &Response) -> bool {
    response.extensions().get::<FromItemServer>().is_some()
}

/// Logs a request if it has brought credentials and they were refused.
///
/// On a route that `takes_token`, a download token wins over other credentials, so it is the token that was refused.
pub fn note_refused_credentials(call: &Call, takes_token: bool, outcome: &Result<Response>) {
    let Some(failure) = Failure::of(outcome) else { return };
    let client = call.origin.client;

    if takes_token && call.query("token").is_some() {
        failure.log(client, "download_token", None);
        return;
    }

    let header_credentials = call.credentials();
    match header_credentials.as_ref().or(call.form_credentials.as_ref()) {
        Some(Credentials::Password { user, .. }) => failure.log(client, "password", Some(user)),
        Some(Credentials::Bearer(_)) => failure.log(client, "token", None),
        Some(Credentials::ApiKey(_)) => failure.log(client, "key", None),
        None => {}
    }
}

/// Logs a sign-in form if the token endpoint has answered it with a `status` that is a refusal.
pub async fn note_refused_sign_in(client: IpAddr, content_type: &str, form: Bytes, status: u16) {
    let failure = match status {
        400 | 401 | 403 => Failure::Refused,
        429 => Failure::Throttled,
        _ => return,
    };
    let fields = read_form(content_type, form).await.unwrap_or_default();
    let with = match fields.get("grant_type").map(String::as_str) {
        Some("authorization_code") => "code",
        Some("refresh_token") => "refresh_token",
        _ => "password",
    };
    failure.log(client, with, fields.get("username"));
}
