//! The doctor, which tries each thing that a vault needs with the code that the vault itself runs.
//!
//! The trials use a [`scratch`] data folder and store beside the real ones, which are only read. So they can run beside
//! a server, or before its first start.
//!
//! A trial reports its own failure. It returns `None` when the trials that build on it cannot be made.

mod commit;
mod integrations;
mod item_server;
mod machine;
mod reachability;
mod report;
mod scratch;
mod start;
mod store;

use std::sync::Arc;

use anyhow::{Result, bail};
use object_store::ObjectStore;
use object_store::memory::InMemory;

use self::report::Report;
pub use self::report::{Finding, Verdict};
use self::scratch::Scratch;
use crate::client::Login;
use crate::server;
use crate::server::Running;
use crate::server::signals::StopSignals;
use crate::settings::Settings;

/// Whether the doctor commits a File. That is the only trial that changes anything at the item server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommitTrial {
    Run,
    Skip,
}

/// A server that has started on the scratch places.
struct ScratchServer {
    server: Running,
    /// A sign-in that works there, if one was found.
    login: Option<Login>,
}

/// Makes all the trials, and passes each finding to `show` as it is made. A failed trial is a finding, not an error.
pub async fn examine(settings: &Settings, commit_trial: CommitTrial, show: &mut dyn FnMut(Finding)) -> Result<()> {
    if settings.items_only && settings.item_server.is_some() {
        bail!("--items-only runs the built-in item server, so it cannot go with --item-server");
    }
    let report = &mut Report::new(show);
    let scratch = Scratch::beside(settings).await?;
    let mut signals = StopSignals::catch()?;

    let finished = tokio::select! {
        started = run_trials(settings, &scratch, report) => Some(started),
        () = signals.next() => None,
    };
    let Some(started) = finished else {
        scratch.clear_away(report).await;
        bail!("interrupted");
    };

    if let Some(ScratchServer { server, login }) = started {
        // No signal stops this trial, because that would leave its File behind.
        if commit_trial == CommitTrial::Run {
            commit::try_commit(settings, &server, login, report).await;
        }
        server.stop().await;
    }
    scratch.clear_away(report).await;
    Ok(())
}

/// Makes every trial but the commit, and returns the scratch server if it has started.
async fn run_trials(settings: &Settings, scratch: &Scratch, report: &mut Report<'_>) -> Option<ScratchServer> {
    machine::check_open_file_limit(settings, report);
    machine::check_certificate(settings, report).await;
    start::check_folders_and_address(settings, report).await;
    start::check_existing_vault(settings, report).await;
    integrations::check_hook(settings, report).await;
    integrations::try_scanner(settings, report).await;
    machine::try_data_folder(settings, scratch, report).await?;

    // With a store in memory, the item server can be tried although the real store has failed.
    let mut stand_in: Option<Arc<dyn ObjectStore>> = None;
    if !settings.items_only && store::try_store(settings, scratch, report).await.is_none() {
        stand_in = Some(Arc::new(InMemory::new()));
    }
    let direct_downloads = settings.direct_downloads && stand_in.is_none();
    let started = server::start_without_jobs(Settings { direct_downloads, ..scratch.settings.clone() }, stand_in).await;
    let server = report.require(start::SUBJECT, started, start::WOULD_BE_REFUSED)?;

    reachability::check_public_url(settings, &server.node().client, report).await;
    let login = item_server::try_item_server(settings, &server, report).await;
    Some(ScratchServer { server, login })
}
