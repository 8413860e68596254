//! The trials of whether this vault's public URL, and the URLs of the other regions, lead to the right vaults.

use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::VAULT_ID;
use chunkvault_base::{Region, VaultId};
use http::Request;

use super::report::Report;
use crate::server::node::Node;
use crate::settings::Settings;
use crate::upstream::http_client::HttpClient;

const PUBLIC_URL: &str = "public URL";
const REGIONS: &str = "regions";
const HEALTH_TIMEOUT: Duration = Duration::from_secs(10);

/// Checks that `--public-url` leads to this vault, or that the server can do without one.
pub async fn check_public_url(settings: &Settings, client: &HttpClient, report: &mut Report<'_>) {
    let Some(url) = &settings.public_url else {
        let listens_everywhere = settings.listen.ip().is_unspecified();
        let trusts_a_proxy = settings.trusted_proxies.iter().any(Option::is_some);
        if listens_everywhere && !trusts_a_proxy {
            let advice = "Set --public-url to where clients reach this server, or name its proxy in --trusted-proxies.";
            report.note(PUBLIC_URL, "links and redirects will point to loopback", Some(advice));
        }
        return;
    };

    match vault_at(client, url).await {
        Ok(Some(id)) if id == settings.vault_id => report.ok(PUBLIC_URL, format!("this vault answers at {url}")),
        Ok(Some(id)) => {
            report.fail(PUBLIC_URL, format!("{url} leads to vault {id}"), "Check --public-url and --vault-id.");
        }
        Ok(None) => report.note(PUBLIC_URL, format!("a server answers at {url}, but no chunkvault vault"), None),
        Err(error) => {
            let advice =
                "That is as it should be if the server is not running, or cannot reach its own public address.";
            report.note(PUBLIC_URL, format!("no vault answers at {url}: {error:#}"), Some(advice));
        }
    }
}

/// Lists the regions as the service user, and checks the address that the item server has for each.
pub async fn check_regions(settings: &Settings, node: &Node, report: &mut Report<'_>) {
    let regions = match node.upstream.regions().await {
        Ok(regions) => regions,
        Err(error) => {
            let advice = "Replication needs the service user to read Vault and ReplicationRule items.";
            return report.note(REGIONS, format!("the Vaults cannot be listed: {error}"), Some(advice));
        }
    };
    for region in regions {
        if region.id == settings.vault_id {
            check_own_region(settings, &region, report);
        } else {
            check_other_region(&node.client, &region, report).await;
        }
    }
}

fn check_own_region(settings: &Settings, region: &Region, report: &mut Report<'_>) {
    let Some(public_url) = &settings.public_url else { return };
    if !public_url.eq_ignore_ascii_case(region.base_url()) {
        let advice = "Set the Vault item's vault_url to --public-url followed by /vault/vaultserver.aspx.";
        report.note(REGIONS, format!("the item server sends this vault's clients to {}", region.url), Some(advice));
    }
}

async fn check_other_region(client: &HttpClient, region: &Region, report: &mut Report<'_>) {
    let Region { name, url, .. } = region;
    match vault_at(client, region.base_url()).await {
        Ok(Some(id)) if id == region.id => report.ok(REGIONS, format!("{name} answers at {url}")),
        Ok(Some(id)) => {
            report.fail(REGIONS, format!("{name}'s address {url} leads to vault {id}"), "Correct its vault_url.");
        }
        Ok(None) => {
            let detail = format!("{name} at {url} is no chunkvault vault, so no file is copied to or from it");
            report.note(REGIONS, detail, None);
        }
        Err(error) => {
            let advice = "Copies wait until it does. Check its vault_url, and --proxy.";
            report.note(REGIONS, format!("{name} does not answer at {url}: {error:#}"), Some(advice));
        }
    }
}

/// Asks which vault answers at `url`. Returns none for a server that does not say.
async fn vault_at(client: &HttpClient, url: &str) -> Result<Option<VaultId>> {
    let request = Request::get(format!("{url}/healthz")).body(Bytes::new())?;
    let reply = client.fetch(request, HEALTH_TIMEOUT).await?;
    ensure!(!reply.status().is_server_error(), "it answers {}", reply.status());
    Ok(header_text(reply.headers(), VAULT_ID).and_then(|id| id.parse().ok()))
}
