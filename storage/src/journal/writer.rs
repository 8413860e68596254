//! The journal's writing side: appends, and the checkpoints that move a full log into the table.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use super::log::Log;
use super::table::BYTES_FOR_A_CHANGE;
use super::{Change, Changes, Shared, log};
use crate::{Error, IoContext, Result, durable};

/// A log's changes are also in memory, so this bounds that too. Short in debug builds, so that tests meet checkpoints.
const LOG_BYTES: u64 = if cfg!(debug_assertions) { 32 << 10 } else { 2 << 20 };
/// With a log this long, writes wait for the running checkpoint, or are refused if the disk has no room for one.
const MAX_LOG_BYTES: u64 = 16 << 20;
/// Given up when the disk is full, so that rollbacks can still be recorded.
const BALLAST_BYTES: u64 = 8 << 20;

pub struct Writer {
    shared: Arc<Shared>,
    log: Log,
    checkpoint: Option<JoinHandle<()>>,
    ballast: PathBuf,
}

impl Writer {
    pub fn new(shared: Arc<Shared>, log: Log) -> Self {
        let writer = Self { ballast: shared.dir.join("ballast"), shared, log, checkpoint: None };
        writer.lay_ballast();
        writer
    }

    /// Returns the log that now holds the changes.
    pub fn write(&mut self, changes: Vec<Change>) -> Result<Arc<File>> {
        self.shared.require_sound()?;
        if self.log.length >= LOG_BYTES {
            self.start_checkpoint()?;
        }
        if !changes.is_empty() {
            match self.log.append(&changes) {
                Err(Error::DiskFull) => durable::remove(&self.ballast).and_then(|()| self.log.append(&changes))?,
                other => other.map_err(|error| self.shared.fail(error))?,
            }
            self.shared.unsettled.write().recent.extend(changes);
        }
        Ok(self.log.file.clone())
    }

    fn start_checkpoint(&mut self) -> Result<()> {
        let is_urgent = self.log.length >= MAX_LOG_BYTES;
        if let Some(running) = self.checkpoint.take_if(|running| is_urgent || running.is_finished()) {
            _ = running.join();
            self.shared.require_sound()?;
        }
        if self.checkpoint.is_some() {
            return Ok(());
        }
        // One failed write leaves sled unusable until a restart, so it must never meet a full disk.
        let needed_bytes =
            BALLAST_BYTES + self.log.length + BYTES_FOR_A_CHANGE * self.shared.unsettled.read().recent.len() as u64;
        if durable::free_bytes(&self.shared.dir)? < needed_bytes {
            return if is_urgent { Err(Error::DiskFull) } else { Ok(()) };
        }
        self.lay_ballast();
        // A later log must never be durable while an earlier one is not.
        self.shared.sync(&self.log.file)?;
        self.log = Log::open(&self.shared.dir, self.log.number + 1, drop)?;
        let changes = {
            let mut unsettled = self.shared.unsettled.write();
            unsettled.settling = Arc::new(std::mem::take(&mut unsettled.recent));
            unsettled.settling.clone()
        };
        let (shared, current) = (self.shared.clone(), self.log.number);
        let settle = move || _ = settle(&shared, &changes, current).map_err(|error| shared.fail(error));
        let thread = std::thread::Builder::new().name("checkpoint".into()).spawn(settle);
        self.checkpoint =
            Some(thread.doing("start a checkpoint of", &self.shared.dir).map_err(|error| self.shared.fail(error))?);
        Ok(())
    }

    fn lay_ballast(&self) {
        let lay = || {
            let mut file = File::create(&self.ballast)?;
            #[cfg(target_os = "linux")]
            if rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, BALLAST_BYTES).is_ok() {
                return Ok(());
            }
            (0..BALLAST_BYTES / 4096).try_for_each(|_| file.write_all(&[0; 4096]))
        };
        let has_room = || durable::free_bytes(&self.shared.dir).is_ok_and(|free_bytes| free_bytes > 4 * BALLAST_BYTES);
        if !self.ballast.exists()
            && has_room()
            && let Err(error) = lay()
        {
            tracing::warn!(%error, "cannot reserve space for the journal");
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        _ = self.checkpoint.take().map(JoinHandle::join);
    }
}

/// A crash in here is harmless: replaying a log over its own changes gives the same records.
fn settle(shared: &Shared, changes: &Changes, current_log: u64) -> Result<()> {
    shared.table.apply(changes.iter())?;
    crate::failpoint("journal.settled").doing("settle", &shared.dir)?;
    // Oldest first, and each for good: an old log that outlived a newer one would undo that one's changes.
    for (_, path) in log::list(&shared.dir)?.into_iter().filter(|(number, _)| *number < current_log) {
        durable::remove(&path).and_then(|()| durable::sync_dir(&shared.dir))?;
    }
    shared.unsettled.write().settling = Arc::default();
    Ok(())
}
