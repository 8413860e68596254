//! `chunkvault serve`: sets the process up for a server, and runs one until a signal comes.

use std::io::IsTerminal;

use anyhow::Result;
use chunkvault_items::admin_password_path;
use tracing_subscriber::EnvFilter;

use super::output;
use crate::server::descriptors;
use crate::server::signals::StopSignals;
use crate::settings::{self, LogFormat, Settings, VARIABLE_PREFIX, variable_name};

/// The end of `chunkvault serve --help`.
pub const EXAMPLES: &str = "\
Examples:
  chunkvault serve
  chunkvault serve --listen 0.0.0.0:8443 --public-url https://vault.example.com:8443 --tls-cert cert.pem --tls-key key.pem
  chunkvault serve --store s3://bucket/vault --item-server https://plm.example.com/InnovatorServer/Server

Secrets come from the environment, or from the file that the same name with _FILE points to:
  CHUNKVAULT_ADMIN_PASSWORD, CHUNKVAULT_SERVICE_PASSWORD, CHUNKVAULT_ADMIN_TOKEN, CHUNKVAULT_METHODS_TOKEN,
  CHUNKVAULT_HOOK_SECRET, CHUNKVAULT_ITEM_DATABASE_PASSWORD";

/// How many threads a server has for blocking work. They are enough to keep a disk busy, and each more would add a
/// stack and a malloc arena.
pub const BLOCKING_THREADS: usize = 24;

/// The variables that belong to no setting, without their prefix: the secrets, and those of the client commands.
const OTHER_VARIABLES: [&str; 11] = [
    "ADMIN_PASSWORD",
    "SERVICE_PASSWORD",
    "ADMIN_TOKEN",
    "METHODS_TOKEN",
    "HOOK_SECRET",
    "ITEM_DATABASE_PASSWORD",
    "URL",
    "USER",
    "PASSWORD",
    "TOKEN",
    "NEW_PASSWORD",
];

/// Serves until SIGTERM or SIGINT, and then lets the requests under way finish.
pub async fn run(settings: Settings) -> Result<()> {
    start_logging(settings.log_format, "info");
    warn_of_unknown_variables();
    descriptors::raise_limit(settings.limits.max_connections);
    let mut signals = StopSignals::catch()?;

    let server = crate::server::start(settings.clone(), None).await?;
    // Not before the start: sled would then fill 20 MiB of tables with zeros, which it never uses.
    chunkvault_base::allocator::stop_hoarding_large_blocks();
    let sign_in = how_to_sign_in(&settings, server.generated_password.as_deref());
    // A closed stdout is no reason to stop serving.
    _ = output::line(format!("chunkvault is listening on {}\n{sign_in}", server.url));

    signals.next().await;
    tracing::info!("stopping");
    tokio::select! {
        () = server.stop() => {}
        // A second Ctrl-C does not wait. That is as safe as a crash.
        () = signals.next_interrupt() => {}
    }
    Ok(())
}

/// Sends the log to stderr. Unless `RUST_LOG` is set, it has chunkvault's own lines from `level` up, and the warnings
/// of libraries.
pub fn start_logging(format: LogFormat, level: &str) {
    // The pool of PostgreSQL's connections would warn of each one that an outage has broken.
    let default_filter = || EnvFilter::new(format!("warn,deadpool=error,chunkvault={level},audit={level}"));
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| default_filter());
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    // This fails only in a program that has set up a log of its own, which then stays.
    _ = match format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).try_init(),
        LogFormat::Json => logs.json().flatten_event(true).with_span_list(false).try_init(),
    };
}

/// Warns of each `CHUNKVAULT_` variable that means nothing, and so may be mistyped.
///
/// It is no error, because Kubernetes sets variables such as `CHUNKVAULT_PORT` for a service of that name.
fn warn_of_unknown_variables() {
    let flags = settings::flags();
    let setting_variables: Vec<_> = flags.get_arguments().filter_map(clap::Arg::get_long).map(variable_name).collect();

    for (name, _) in std::env::vars_os() {
        let Ok(name) = name.into_string() else { continue };
        let Some(key) = name.strip_prefix(VARIABLE_PREFIX) else { continue };
        let is_known = setting_variables.contains(&name) || OTHER_VARIABLES.contains(&key.trim_end_matches("_FILE"));
        if !is_known {
            tracing::warn!("{name} is no setting, and is ignored");
        }
    }
}

/// Returns the line that tells the operator of a server that has just started how to sign in.
fn how_to_sign_in(settings: &Settings, generated_password: Option<&str>) -> String {
    if let Some(item_server) = &settings.item_server {
        return format!("Sign in with your account at {item_server}");
    }
    let password_file = admin_password_path(&settings.data);
    if let Some(password) = generated_password {
        format!("Sign in as admin with the password {password} (kept in {})", password_file.display())
    } else if password_file.exists() {
        format!("Sign in as admin; the password from the first start is in {}", password_file.display())
    } else {
        "Sign in as admin; if the password is lost, --reset-admin-password sets a new one".into()
    }
}
