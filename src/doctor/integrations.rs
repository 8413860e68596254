//! Trials of the hook's secret and of the virus scanner.

use chunkvault_base::cpu;
use futures_util::{StreamExt, stream};

use super::report::Report;
use crate::client::clamd::Clamd;
use crate::server::node::hook_key;
use crate::settings::Settings;
use crate::vault::{ScanFailure, Scanner};

/// Checks that the server would start with its hook. It sends no event, which the hook would take for a real one.
pub async fn check_hook(settings: &Settings, report: &mut Report<'_>) {
    if settings.integrations.hook_url.is_none() {
        return;
    }
    let key = cpu::off_thread(hook_key).await.unwrap_or_else(|stopped| Err(stopped.into()));
    if report.require("hook", key, "Give the doctor the secret that the server has.").is_some() {
        report.ok("hook", "Its secret is usable. The hook itself is not called.");
    }
}

/// Has clamd scan an empty file.
pub async fn try_scanner(settings: &Settings, report: &mut Report<'_>) {
    let Some(address) = settings.integrations.clamd.clone() else { return };
    let scanner = Clamd::new(address, settings.integrations.clamd_timeout);
    match scanner.scan(stream::empty().boxed()).await {
        Err(ScanFailure::Unavailable(cause)) => {
            report.fail("scanner", cause, "Start clamd, or correct --clamd. Until then, every commit gets 503.");
        }
        _ => report.ok("scanner", "clamd scans what it is sent."),
    }
}
