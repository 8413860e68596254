//! Opening a data folder without a server, for check, import and export.

use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::output;
use crate::server::node::{Node, Purpose};
use crate::settings::Settings;
use crate::vault::{Copied, Vault, pairing};

pub async fn open(settings: &Settings, may_be_new: bool) -> Result<Arc<Vault>> {
    super::serve::start_logging(settings.log_format, "warn");
    // A new node of a store elsewhere has no data folder yet.
    if !may_be_new && settings.store.is_none() && !pairing::has_been_used(&settings.data) {
        bail!("{} holds no vault: it has neither journal/ nor store/; check --data", settings.data.display());
    }
    let (node, _) = Node::open(settings, Purpose::Offline, None).await.map_err(|error| match error.downcast_ref() {
        Some(chunkvault_storage::Error::InUse(_)) => {
            anyhow::anyhow!(
                "{error}. Stop that server first. Only `check`, without --data, works through a running one"
            )
        }
        _ => error,
    })?;
    node.vault.context("--items-only has no vault to work on")
}

/// The running count of an import or export.
pub struct Tally {
    bar: indicatif::ProgressBar,
    copied: u64,
    present: u64,
    failed: u64,
}

impl Tally {
    pub fn new() -> Self {
        Self { bar: output::counter(), copied: 0, present: 0, failed: 0 }
    }

    pub fn add(&mut self, outcome: Result<Copied, String>) {
        match outcome {
            Ok(Copied::Now { bytes }) => {
                self.copied += 1;
                self.bar.inc(bytes);
            }
            Ok(Copied::Before) => self.present += 1,
            Err(error) => {
                self.failed += 1;
                self.bar.suspend(|| output::note(error));
            }
        }
        self.bar.set_message(format!("{} files", self.copied + self.present));
    }

    pub fn finish(self) -> Result<()> {
        self.bar.finish_and_clear();
        output::line(format!(
            "{} files copied and verified ({}), {} there already",
            self.copied,
            output::size(self.bar.position()),
            self.present
        ))?;
        if self.failed > 0 {
            bail!("{} files were not copied; run the command again once their causes are mended", self.failed);
        }
        Ok(())
    }
}
