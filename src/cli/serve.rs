use std::io::IsTerminal;

use anyhow::Result;
use chunkvault_items::admin_password_path;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use super::output;
use crate::server::descriptors;
use crate::settings::{LogFormat, Settings};

pub const EXAMPLES: &str = "\
Examples:
  chunkvault serve
  chunkvault serve --listen 0.0.0.0:8443 --public-url https://vault.example.com:8443 --tls-cert cert.pem --tls-key key.pem
  chunkvault serve --store s3://bucket/vault --item-server https://plm.example.com/InnovatorServer/Server

Secrets come from the environment, or from the file that the same name with _FILE points to:
  CHUNKVAULT_ADMIN_PASSWORD, CHUNKVAULT_SERVICE_PASSWORD, CHUNKVAULT_ADMIN_TOKEN";

/// Enough to keep a disk busy. Each more would add a stack and a malloc arena.
pub const BLOCKING_THREADS: usize = 24;
const OTHER_VARIABLES: [&str; 8] =
    ["ADMIN_PASSWORD", "SERVICE_PASSWORD", "ADMIN_TOKEN", "URL", "USER", "PASSWORD", "TOKEN", "NEW_PASSWORD"];

pub fn start_logging(format: LogFormat, level: &str) {
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| EnvFilter::new(format!("warn,chunkvault={level},audit={level}")));
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    _ = match format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).try_init(),
        LogFormat::Json => logs.json().flatten_event(true).with_span_list(false).try_init(),
    };
}

/// Only a warning: Kubernetes sets variables such as CHUNKVAULT_PORT for a service of that name.
fn warn_of_unknown_variables() {
    let flags: Vec<_> = super::settings_command()
        .get_arguments()
        .filter_map(|flag| Some(flag.get_long()?.to_uppercase().replace('-', "_")))
        .collect();
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let Some(key) = name.strip_prefix("CHUNKVAULT_") else { continue };
        if !flags.iter().any(|flag| flag == key) && !OTHER_VARIABLES.contains(&key.trim_end_matches("_FILE")) {
            tracing::warn!("{name} is no setting, and is ignored");
        }
    }
}

pub async fn run(settings: Settings) -> Result<()> {
    start_logging(settings.log_format, "info");
    warn_of_unknown_variables();
    chunkvault_base::allocator::stop_hoarding_large_blocks();
    descriptors::raise_limit(settings.limits.max_connections);
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let server = crate::server::start(settings.clone(), None).await?;
    let password_file = admin_password_path(&settings.data);
    let sign_in = match (&settings.item_server, &server.generated_password) {
        (Some(item_server), _) => format!("Sign in with your account at {item_server}"),
        (None, Some(password)) => {
            format!("Sign in as admin with the password {password} (kept in {})", password_file.display())
        }
        (None, None) if password_file.exists() => {
            format!("Sign in as admin; the password from the first start is in {}", password_file.display())
        }
        (None, None) => "Sign in as admin; if the password is lost, --reset-admin-password sets a new one".into(),
    };
    // A closed stdout is no reason to stop serving.
    _ = output::line(format!("chunkvault is listening on {}\n{sign_in}", server.url));
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    tokio::select! {
        () = server.stop() => {}
        // A second Ctrl-C does not wait. That is as safe as a crash.
        _ = interrupt.recv() => {}
    }
    Ok(())
}
