//! What the vault needs of its own machine, and of the way to it.

use std::time::Duration;

use chunkvault_base::VaultId;
use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::VAULT_ID;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::{blocking, durable};
use http::Request;
use indicatif::BinaryBytes;
use tokio_util::sync::CancellationToken;

use super::report::Report;
use super::scratch::Scratch;
use crate::server::{descriptors, tls};
use crate::settings::Settings;
use crate::upstream::http_client::HttpClient;

const HEALTH_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn check_limits_and_certificate(settings: &Settings, report: &mut Report<'_>) {
    let wanted = settings.limits.max_connections;
    descriptors::raise_limit(wanted);
    match descriptors::Budget::for_connections(wanted).shortfall() {
        None => report.ok("open files", format!("the limit has room for {wanted} connections")),
        Some(shortfall) => {
            report.note("open files", shortfall, Some("`ulimit -n` sets it, or LimitNOFILE in a systemd unit."))
        }
    }
    let advice = "--tls-cert takes a PEM certificate chain, and --tls-key its unencrypted PEM key.";
    match (&settings.tls_cert, &settings.tls_key) {
        (None, None) => {}
        (Some(cert), Some(key)) => {
            let stopped = CancellationToken::new();
            stopped.cancel();
            if report.expect("TLS", tls::acceptor(cert, key, stopped).await, advice).is_some() {
                report.ok("TLS", "the certificate and its key belong together");
            }
        }
        _ => report.fail("TLS", "--tls-cert and --tls-key go together", advice),
    }
}

pub async fn try_data_folder(settings: &Settings, scratch: &Scratch, report: &mut Report<'_>) -> Option<()> {
    let folder = scratch.settings.data.join("journal-trial");
    let trial = async {
        let (journal, free_bytes) =
            blocking(move || Ok((Journal::open(&folder)?, durable::free_bytes(&folder)?))).await?;
        journal.write(Batch::default().put("trial".into(), &true), Survives::PowerCut).await.map(|()| free_bytes)
    };
    let advice = "--data must be a folder that this user may write, on a file system with locks and fsync.";
    let free_bytes = report.expect("data folder", trial.await, advice)?;
    let (data, free) = (settings.data.display(), BinaryBytes(free_bytes));
    if free_bytes < settings.limits.min_free_disk {
        report.fail(
            "data folder",
            format!("{data} has only {free} free, so uploads get 507"),
            "Make room, or lower --min-free-disk.",
        );
    } else {
        report.ok("data folder", format!("{data} can be written, locked and synced, and has {free} free"));
    }
    Some(())
}

/// Asks which vault answers at `url`. None for a server that does not say.
pub async fn vault_at(client: &HttpClient, url: &str) -> anyhow::Result<Option<VaultId>> {
    let reply = client.fetch(Request::get(format!("{url}/healthz")).body(Default::default())?, HEALTH_TIMEOUT).await?;
    anyhow::ensure!(!reply.status().is_server_error(), "it answers {}", reply.status());
    Ok(header_text(reply.headers(), VAULT_ID).and_then(|id| id.parse().ok()))
}

pub async fn check_public_url(settings: &Settings, client: &HttpClient, report: &mut Report<'_>) {
    const SUBJECT: &str = "public URL";
    let Some(url) = &settings.public_url else {
        if settings.listen.ip().is_unspecified() && settings.trusted_proxies.iter().all(Option::is_none) {
            let advice = "Set --public-url to where clients reach this server, or name its proxy in --trusted-proxies.";
            report.note(SUBJECT, "links and redirects will point to loopback", Some(advice));
        }
        return;
    };
    match vault_at(client, url).await {
        Ok(Some(id)) if id == settings.vault_id => report.ok(SUBJECT, format!("this vault answers at {url}")),
        Ok(Some(id)) => {
            report.fail(SUBJECT, format!("{url} leads to vault {id}"), "Check --public-url and --vault-id.")
        }
        Ok(None) => report.note(SUBJECT, format!("a server answers at {url}, but no chunkvault vault"), None),
        Err(error) => {
            let advice =
                "That is as it should be if the server is not running, or cannot reach its own public address.";
            report.note(SUBJECT, format!("no vault answers at {url}: {error:#}"), Some(advice));
        }
    }
}
