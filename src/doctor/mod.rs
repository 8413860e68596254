//! `chunkvault doctor`: trying each thing that a vault needs, with the code that the vault itself runs.
//!
//! The trials use a [scratch](scratch) data folder and store beside the real ones, which are only read. So they
//! can run beside a server, or before its first start.

mod commit;
mod item_server;
mod machine;
mod report;
mod scratch;
mod start;
mod store;

use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use object_store::ObjectStore;
use object_store::memory::InMemory;
use tokio::signal::unix::{SignalKind, signal};

use self::report::Report;
pub use self::report::{Finding, Verdict};
use self::scratch::Scratch;
use crate::client::Login;
use crate::server;
use crate::server::Running;
use crate::settings::Settings;

/// Passes each finding to `show` as it is made. `commits` adds the trial that creates a File.
pub async fn examine(settings: &Settings, commits: bool, show: &mut dyn FnMut(Finding)) -> Result<()> {
    if settings.items_only && settings.item_server.is_some() {
        bail!("--items-only runs the built-in item server, so it cannot go with --item-server");
    }
    let report = &mut Report::new(show);
    let scratch = Scratch::beside(settings).await?;
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let tried = tokio::select! {
        started = run_trials(settings, &scratch, report) => Ok(started),
        _ = terminate.recv() => Err(anyhow!("interrupted")),
        _ = interrupt.recv() => Err(anyhow!("interrupted")),
    };
    let outcome = match tried {
        Ok(Some((server, login))) => {
            // No signal stops this trial, which would leave its File behind.
            if commits {
                commit::try_commit(settings, &server, login, report).await;
            }
            server.stop().await;
            Ok(())
        }
        other => other.map(drop),
    };
    scratch.clear_away(report).await;
    outcome
}

/// Returns the scratch server, if it starts, and a sign-in that works there.
async fn run_trials(
    settings: &Settings,
    scratch: &Scratch,
    report: &mut Report<'_>,
) -> Option<(Running, Option<Login>)> {
    machine::check_limits_and_certificate(settings, report).await;
    start::check_machine(settings, report).await;
    machine::try_data_folder(settings, scratch, report).await?;
    let has_store = settings.items_only || store::try_store(settings, scratch, report).await.is_some();
    // The item server can be tried although the store has failed.
    let stand_in = (!has_store).then(|| Arc::new(InMemory::new()) as Arc<dyn ObjectStore>);
    let started = server::start_without_jobs(scratch.settings.clone(), stand_in).await;
    let server = report.expect("start", started, start::WOULD_BE_REFUSED)?;
    machine::check_public_url(settings, &server.node().client, report).await;
    let login = item_server::try_item_server(settings, &server, report).await;
    Some((server, login))
}
