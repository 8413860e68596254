//! `chunkvault doctor`: trying each thing that a vault needs, with the code that the vault itself runs.
//!
//! The trials use a [scratch](scratch) data folder and store beside the real ones, which are only read. So they
//! can run beside a server, or before its first start.

mod commit;
mod item_server;
mod machine;
mod report;
mod scratch;
mod store;

use std::sync::Arc;

use anyhow::{Result, bail};
use object_store::ObjectStore;
use object_store::memory::InMemory;

use self::report::Report;
pub use self::report::{Finding, Verdict};
use self::scratch::Scratch;
use crate::server;
use crate::settings::Settings;

/// Passes each finding to `show` as it is made. `commits` adds the trial that creates a File.
pub async fn examine(settings: &Settings, commits: bool, show: &mut dyn FnMut(Finding)) -> Result<()> {
    if settings.items_only && settings.item_server.is_some() {
        bail!("--items-only runs the built-in item server, so it cannot go with --item-server");
    }
    let report = &mut Report::new(show);
    let scratch = Scratch::beside(settings).await?;
    let is_interrupted = tokio::select! {
        () = run_trials(settings, &scratch, commits, report) => false,
        _ = tokio::signal::ctrl_c() => true,
    };
    scratch.clear_away(report).await;
    if is_interrupted {
        bail!("interrupted");
    }
    Ok(())
}

async fn run_trials(settings: &Settings, scratch: &Scratch, commits: bool, report: &mut Report<'_>) {
    machine::check_limits_and_certificate(settings, report).await;
    if machine::try_data_folder(settings, scratch, report).await.is_none() {
        return report.note("doctor", "nothing more can be tried without a data folder", None);
    }
    let has_store = settings.items_only || store::try_store(settings, scratch, report).await.is_some();
    // The item server can be tried although the store has failed.
    let stand_in = (!has_store).then(|| Arc::new(InMemory::new()) as Arc<dyn ObjectStore>);
    let started = server::start_without_jobs(scratch.settings.clone(), stand_in).await;
    let Some(server) = report.expect("start", started, "A server with these settings would not start either.") else {
        return;
    };
    machine::check_public_url(settings, &server.node().client, report).await;
    let login = item_server::try_item_server(settings, &server, report).await;
    match login {
        _ if !commits => {}
        _ if settings.items_only => {
            report.note("commit", "an item server alone takes no files", Some("Run this at a vault."))
        }
        Some(login) => _ = commit::try_commit(&server, login, report).await,
        None => report.fail("commit", "it was not tried, because nobody is signed in", item_server::HOW_TO_SIGN_IN),
    }
    server.stop().await;
}
