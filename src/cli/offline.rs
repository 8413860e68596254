//! What `check`, `import` and `export` share: opening a data folder without a server, and counting copied files.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use chunkvault_storage::Error as StorageError;

use super::output;
use crate::server::node::{Node, Purpose};
use crate::settings::Settings;
use crate::vault::{Copied, Vault, pairing};

/// Opens the vault in `--data`, and fails if there is none, so that a mistyped folder does not pass for an empty vault.
pub async fn open_existing(settings: &Settings) -> Result<Arc<Vault>> {
    // A new node of a store elsewhere has no data folder yet.
    if settings.store.is_none() && !pairing::has_been_used(&settings.data) {
        bail!("{} holds no vault: it has neither journal/ nor store/; check --data", settings.data.display());
    }
    open_or_create(settings).await
}

/// Opens the vault in `--data`, which may be a new one.
pub async fn open_or_create(settings: &Settings) -> Result<Arc<Vault>> {
    super::serve::start_logging(settings.log_format, "warn");
    let opened = Node::open(settings, Purpose::Offline, None).await.map_err(advise_if_in_use)?;
    opened.node.vault.context("--items-only has no vault to work on")
}

fn advise_if_in_use(error: anyhow::Error) -> anyhow::Error {
    if let Some(StorageError::InUse(_)) = error.downcast_ref() {
        return anyhow!("{error}. Stop that server first. Only `check`, without --data, works through a running one");
    }
    error
}

/// Counts the files of an import or an export, and shows the count while it runs.
pub struct Tally {
    /// Its position is the number of bytes that have been copied.
    bar: indicatif::ProgressBar,
    copied_files: u64,
    /// The files that an earlier run has copied.
    present_files: u64,
    failed_files: u64,
}

impl Tally {
    /// Starts at zero, and shows the counter.
    pub fn new() -> Self {
        Self { bar: output::counter(), copied_files: 0, present_files: 0, failed_files: 0 }
    }

    /// Counts one file. A failure is printed at once, and the run goes on.
    pub fn add(&mut self, outcome: Result<Copied, String>) {
        match outcome {
            Ok(Copied::Now { bytes }) => {
                self.copied_files += 1;
                self.bar.inc(bytes);
            }
            Ok(Copied::Before) => self.present_files += 1,
            Err(error) => {
                self.failed_files += 1;
                self.bar.suspend(|| output::note(error));
            }
        }
        self.bar.set_message(format!("{} files", self.copied_files + self.present_files));
    }

    /// Prints the totals, and fails if any file was not copied.
    pub fn report(self) -> Result<()> {
        let Self { bar, copied_files, present_files, failed_files } = self;
        bar.finish_and_clear();

        let size = output::size(bar.position());
        output::line(format!("{copied_files} files copied and verified ({size}), {present_files} there already"))?;
        if failed_files > 0 {
            bail!("{failed_files} files were not copied; run the command again once their causes are mended");
        }
        Ok(())
    }
}
