//! The trials of what the vault needs of its item server: that it answers, signs users in, and knows this vault.

use anyhow::{Result, bail, ensure};
use chunkvault_base::{Credentials, FileId, cpu};
use chunkvault_items::PostgresUrl;
use http::{Request, StatusCode};

use super::reachability::check_regions;
use super::report::Report;
use super::start::WOULD_BE_REFUSED;
use crate::client::Login;
use crate::server::Running;
use crate::server::node::{Node, postgres_location};
use crate::settings::{Settings, secret, variable};
use crate::upstream::{Account, As, Lookup, file_path};

const SUBJECT: &str = "item server";
const DATABASE: &str = "PostgreSQL";
const SIGN_IN: &str = "sign-in";

/// The advice for a trial that cannot be made because nobody is signed in.
pub const HOW_TO_SIGN_IN: &str = "Set CHUNKVAULT_USER and CHUNKVAULT_PASSWORD, or CHUNKVAULT_TOKEN, \
                                  or the service user's CHUNKVAULT_SERVICE_PASSWORD.";
const REACH_ADVICE: &str = "--item-server is the address that ends in /Server. Behind a company's proxy set --proxy, \
                            and for a private certificate authority SSL_CERT_FILE.";
const SERVICE_USER_ADVICE: &str = "Set --service-user and CHUNKVAULT_SERVICE_PASSWORD.";

/// Tries the item server through the scratch server, and returns a sign-in with which a commit can be tried.
pub async fn try_item_server(settings: &Settings, server: &Running, report: &mut Report<'_>) -> Option<Login> {
    if let Some(url) = &settings.item_server {
        return try_remote(url, settings, server.node(), report).await;
    }
    match settings.item_database.clone() {
        Some(url) => try_postgres(url, report).await,
        // The scratch server has started, which is all that there is to try.
        None => report.ok(SUBJECT, "the built-in one can set up a new database on this disk"),
    }
    let given_password = secret("CHUNKVAULT_ADMIN_PASSWORD").ok()?;
    let password = server.generated_password.clone().or(given_password)?;
    Some(Login::Password(Account::new("admin", &password, &settings.database)))
}

/// Tries the database that `--item-database` names, which the scratch server does not use.
async fn try_postgres(url: PostgresUrl, report: &mut Report<'_>) {
    let detail = format!("{url} can be used");
    let examined =
        cpu::off_thread(move || postgres_location(url)?.examine()).await.unwrap_or_else(|stopped| Err(stopped.into()));
    let Some(warnings) = report.require(DATABASE, examined, WOULD_BE_REFUSED) else { return };
    report.ok(DATABASE, detail);
    for warning in warnings {
        report.note(DATABASE, warning, None);
    }
}

/// Tries the item server that `--item-server` names.
async fn try_remote(url: &str, settings: &Settings, node: &Node, report: &mut Report<'_>) -> Option<Login> {
    let status = report.require(SUBJECT, reach(node).await, REACH_ADVICE)?;
    let answers_as_usual = status == 401 || status.is_success();
    if answers_as_usual {
        report.ok(SUBJECT, format!("{url} answers"));
    } else {
        let detail = format!("{url} answers {status} where 401 is usual, so a proxy or firewall may be refusing");
        report.note(SUBJECT, detail, Some(REACH_ADVICE));
    }

    let service = sign_in_as_service(node, report).await;
    let has_service_sign_in = service.is_some();
    let user_advice = "Check CHUNKVAULT_USER, CHUNKVAULT_PASSWORD and --database.";
    let user = report.require(SIGN_IN, sign_in_as_user(settings, node).await, user_advice)?;
    let Some(credentials) = user.or(service) else {
        if answers_as_usual {
            report.note(SUBJECT, "nothing more can be tried without signing in", Some(HOW_TO_SIGN_IN));
        } else {
            report.fail(SUBJECT, "nothing shows that it has been reached", HOW_TO_SIGN_IN);
        }
        return None;
    };

    try_caller_check(settings, node, &credentials, report).await?;
    try_file_lookup(node, &credentials, report).await?;
    if has_service_sign_in {
        check_service_role(node, report).await;
        check_regions(settings, node, report).await;
    }
    match credentials {
        Credentials::Bearer(token) => Some(Login::Token(token)),
        _ => None,
    }
}

/// Sends a request with no credentials, and returns the status unless that shows a wrong address.
///
/// An item server answers such a request with 401, and a wrong address with something else.
async fn reach(node: &Node) -> Result<StatusCode> {
    let request = Request::get("/odata/Vault?$top=0").body(Default::default())?;
    let reply = node.upstream.server().send(request).await?;
    let status = reply.status();

    ensure!(!status.is_redirection(), "it answers {status}, and the vault follows no redirect");
    if status == 404 || status.is_server_error() {
        match chunkvault_wire::odata::read_error(reply.body()) {
            Some((_, message)) => bail!("its OData interface answers {status}: {message}"),
            None => bail!("its OData interface answers {status}"),
        }
    }
    Ok(status)
}

/// Signs in as the service user. Returns none if there is none, or if that fails.
async fn sign_in_as_service(node: &Node, report: &mut Report<'_>) -> Option<Credentials> {
    let advice =
        "Check --service-user, CHUNKVAULT_SERVICE_PASSWORD and --database. Until this works, every commit fails.";
    let credentials = report.require(SIGN_IN, node.upstream.service_credentials().await, advice)?;
    if credentials.is_some() {
        report.ok(SIGN_IN, "the service user signs in");
    } else {
        let detail = "there is no service user, so the vault settles no doubt by itself and does not replicate";
        report.note(SIGN_IN, detail, Some(SERVICE_USER_ADVICE));
    }
    credentials
}

/// Signs in with the variables of the client commands. Returns none if they have neither a token nor a password.
async fn sign_in_as_user(settings: &Settings, node: &Node) -> Result<Option<Credentials>> {
    if let Some(token) = secret("CHUNKVAULT_TOKEN")? {
        return Ok(Some(Credentials::Bearer(token.trim().into())));
    }
    let Some(password) = secret("CHUNKVAULT_PASSWORD")? else { return Ok(None) };
    let user = variable("CHUNKVAULT_USER").unwrap_or_else(|| "admin".into());

    let account = Account::new(&user, &password, &settings.database);
    let token = account.request_tokens(|form| node.upstream.server().sign_in(form)).await?.access_token;
    Ok(Some(Credentials::Bearer(token)))
}

/// Tries the call by which the vault finds out whether a caller's credentials are good.
async fn try_caller_check(
    settings: &Settings,
    node: &Node,
    credentials: &Credentials,
    report: &mut Report<'_>,
) -> Option<()> {
    let advice = "Each user must be allowed to read this vault's Vault item, whose id is --vault-id.";
    let caller = report.require(SUBJECT, node.upstream.caller(credentials.clone()).await, advice)?;

    let is_built_in = caller.keeps_digests;
    if is_built_in && !node.upstream.has_service_account() {
        let detail = "it is a chunkvault, which takes no File from a vault without a service user";
        report.fail(SUBJECT, detail, SERVICE_USER_ADVICE);
    }
    report.ok(SUBJECT, format!("it knows the Vault {}, by which the vault checks a caller", settings.vault_id));
    Some(())
}

/// Tries the call by which the vault finds out whether a caller may read a File.
async fn try_file_lookup(node: &Node, credentials: &Credentials, report: &mut Report<'_>) -> Option<()> {
    let advice = "Each download asks its OData interface for File('id') with the Located rows expanded.";
    report.require(SUBJECT, ask_about_unknown_file(node, credentials).await, advice)?;
    report.ok(SUBJECT, "it answers the question about a File that comes before each download");
    Some(())
}

/// Asks about a File that does not exist, and fails unless the answer is 404.
///
/// A download takes a 403 to mean that one File is hidden, but here it can only mean that all are.
async fn ask_about_unknown_file(node: &Node, credentials: &Credentials) -> Result<()> {
    let mut request = Request::get(file_path(FileId(rand::random()))).body(Default::default())?;
    credentials.apply(request.headers_mut());
    let status = node.upstream.server().send(request).await?.status();
    ensure!(status == 404, "it answers {status} about a File that does not exist, and not 404");
    Ok(())
}

/// Checks that a Vault item names the service user, since the built-in item server takes Files only from such a user.
async fn check_service_role(node: &Node, report: &mut Report<'_>) {
    if !node.upstream.is_built_in().await.unwrap_or(false) {
        let detail =
            "it is not a chunkvault, so its download tokens do not work here, and deleted Files are not followed";
        return report.note(SUBJECT, detail, Some("`chunkvault check` lists the bytes of deleted Files as orphans."));
    }
    // Only a vault is told for certain that a File does not exist.
    let lookup = node.upstream.file(As::Vault, FileId(rand::random())).await;
    if matches!(lookup, Ok(Lookup::Absent)) {
        report.ok(SUBJECT, "it knows the service user as a vault's");
    } else {
        let advice = "Check --service-user and --vault-id.";
        report.fail(SUBJECT, "no Vault names the service user as its service_user", advice);
    }
}
