//! What the vault needs of its item server and of the other regions.

use anyhow::{Result, bail, ensure};
use chunkvault_base::{Credentials, FileId, Region};
use http::{Request, StatusCode};

use super::machine::vault_at;
use super::report::Report;
use crate::client::Login;
use crate::server::Running;
use crate::server::node::Node;
use crate::settings::{Settings, secret};
use crate::upstream::{Account, As, Lookup, file_path};

const SUBJECT: &str = "item server";
pub const HOW_TO_SIGN_IN: &str = "Set CHUNKVAULT_USER and CHUNKVAULT_PASSWORD, or CHUNKVAULT_TOKEN, or the service user's CHUNKVAULT_SERVICE_PASSWORD.";
const REACH_ADVICE: &str = "--item-server is the address that ends in /Server. Behind a company's proxy set --proxy, \
                            and for a private certificate authority SSL_CERT_FILE.";

/// Returns a sign-in with which a commit can be tried.
pub async fn try_item_server(settings: &Settings, server: &Running, report: &mut Report<'_>) -> Option<Login> {
    let Some(base) = &settings.item_server else {
        report.ok(SUBJECT, "the built-in one can set up a new database on this disk");
        let password = server.generated_password.clone().or(secret("CHUNKVAULT_ADMIN_PASSWORD").ok()?)?;
        return Some(Login::Password(Account::new("admin", &password, &settings.database)));
    };
    let node = server.node();
    let status = report.expect(SUBJECT, reach(node).await, REACH_ADVICE)?;
    let is_as_expected = status == 401 || status.is_success();
    if is_as_expected {
        report.ok(SUBJECT, format!("{base} answers"));
    } else {
        let detail = format!("{base} answers {status} where 401 is usual, so a proxy or firewall may be refusing");
        report.note(SUBJECT, detail, Some(REACH_ADVICE));
    }
    let service = sign_in_as_service(node, report).await;
    let user = match sign_in_as_user(settings, node).await {
        Ok(None) => None,
        outcome => report.expect("sign-in", outcome, "Check CHUNKVAULT_USER, CHUNKVAULT_PASSWORD and --database.")?,
    };
    let Some(credentials) = user.or(service.clone()) else {
        match is_as_expected {
            true => report.note(SUBJECT, "nothing more can be tried without signing in", Some(HOW_TO_SIGN_IN)),
            false => report.fail(SUBJECT, "nothing shows that it has been reached", HOW_TO_SIGN_IN),
        }
        return None;
    };
    let advice = "Each user must be allowed to read this vault's Vault item, whose id is --vault-id.";
    let caller = report.expect(SUBJECT, node.upstream.caller(credentials.clone()).await, advice)?;
    if caller.keeps_digests && !node.upstream.has_service_account() {
        let advice = "Set --service-user and CHUNKVAULT_SERVICE_PASSWORD.";
        report.fail(SUBJECT, "it is a chunkvault, which takes no File from a vault without a service user", advice);
    }
    report.ok(SUBJECT, format!("it knows the Vault {}, by which the vault checks a caller", settings.vault_id));
    let lookup = ask_about_a_file(node, &credentials).await;
    let advice = "Each download asks its OData interface for File('id') with the Located rows expanded.";
    report.expect(SUBJECT, lookup, advice)?;
    report.ok(SUBJECT, "it answers the question about a File that comes before each download");
    if service.is_some() {
        check_service_role(node, report).await;
        check_regions(settings, node, report).await;
    }
    match credentials {
        Credentials::Bearer(token) => Some(Login::Token(token)),
        _ => None,
    }
}

/// An item server answers a request with no credentials with 401, and a wrong address with something else.
async fn reach(node: &Node) -> Result<StatusCode> {
    let request = Request::get("/odata/Vault?$top=0").body(Default::default())?;
    let reply = node.upstream.server().send(request).await?;
    let status = reply.status();
    ensure!(!status.is_redirection(), "it answers {status}, and the vault follows no redirect");
    if status == 404 || status.is_server_error() {
        let message = chunkvault_wire::odata::read_error(reply.body()).map(|(_, message)| format!(": {message}"));
        bail!("its OData interface answers {status}{}", message.unwrap_or_default());
    }
    Ok(status)
}

/// The File does not exist. A download takes a 403 for "hidden", but here it can only mean that all are.
async fn ask_about_a_file(node: &Node, credentials: &Credentials) -> Result<()> {
    let mut request = Request::get(file_path(FileId(rand::random()))).body(Default::default())?;
    credentials.apply(request.headers_mut());
    let status = node.upstream.server().send(request).await?.status();
    ensure!(status == 404, "it answers {status} about a File that does not exist, and not 404");
    Ok(())
}

async fn sign_in_as_service(node: &Node, report: &mut Report<'_>) -> Option<Credentials> {
    let advice =
        "Check --service-user, CHUNKVAULT_SERVICE_PASSWORD and --database. Until this works, every commit fails.";
    let credentials = report.expect("sign-in", node.upstream.service_credentials().await, advice)?;
    match credentials {
        Some(_) => report.ok("sign-in", "the service user signs in"),
        None => report.note(
            "sign-in",
            "there is no service user, so the vault settles no doubt by itself and does not replicate",
            Some("Set --service-user and CHUNKVAULT_SERVICE_PASSWORD."),
        ),
    }
    credentials
}

/// None if the environment names no user.
async fn sign_in_as_user(settings: &Settings, node: &Node) -> Result<Option<Credentials>> {
    if let Some(token) = secret("CHUNKVAULT_TOKEN")? {
        return Ok(Some(Credentials::Bearer(token.trim().into())));
    }
    let Some(password) = secret("CHUNKVAULT_PASSWORD")? else { return Ok(None) };
    let user = std::env::var("CHUNKVAULT_USER").ok().filter(|user| !user.is_empty());
    let account = Account::new(user.as_deref().unwrap_or("admin"), &password, &settings.database);
    let (token, _) = account.request_token(|form| node.upstream.server().sign_in(form)).await?;
    Ok(Some(Credentials::Bearer(token)))
}

/// The built-in item server takes Files only from a user whom a Vault names.
async fn check_service_role(node: &Node, report: &mut Report<'_>) {
    if !node.upstream.is_built_in().await.unwrap_or(false) {
        let detail =
            "it is not a chunkvault, so its download tokens do not work here, and deleted Files are not followed";
        return report.note(SUBJECT, detail, Some("`chunkvault check` lists the bytes of deleted Files as orphans."));
    }
    match node.upstream.file(As::Vault, FileId(rand::random())).await {
        Ok(Lookup::Absent) => report.ok(SUBJECT, "it knows the service user as a vault's"),
        _ => report.fail(
            SUBJECT,
            "no Vault names the service user as its service_user",
            "Check --service-user and --vault-id.",
        ),
    }
}

async fn check_regions(settings: &Settings, node: &Node, report: &mut Report<'_>) {
    let regions = match node.upstream.regions().await {
        Ok(regions) => regions,
        Err(error) => {
            let advice = "Replication needs the service user to read Vault and ReplicationRule items.";
            return report.note("regions", format!("the Vaults cannot be listed: {error}"), Some(advice));
        }
    };
    for region in regions {
        let Region { name, url, .. } = &region;
        if region.id == settings.vault_id {
            if settings.public_url.as_ref().is_some_and(|own| !own.eq_ignore_ascii_case(region.base_url())) {
                let advice = "Set the Vault item's vault_url to --public-url followed by /vault/vaultserver.aspx.";
                report.note("regions", format!("the item server sends this vault's clients to {url}"), Some(advice));
            }
            continue;
        }
        match vault_at(&node.client, region.base_url()).await {
            Ok(Some(id)) if id == region.id => report.ok("regions", format!("{name} answers at {url}")),
            Ok(Some(id)) => {
                report.fail("regions", format!("{name}'s address {url} leads to vault {id}"), "Correct its vault_url.")
            }
            Ok(None) => report.note(
                "regions",
                format!("{name} at {url} is no chunkvault vault, so no file is copied to or from it"),
                None,
            ),
            Err(error) => {
                let advice = "Copies wait until it does. Check its vault_url, and --proxy.";
                report.note("regions", format!("{name} does not answer at {url}: {error:#}"), Some(advice));
            }
        }
    }
}
