//! The journal's writing side: appends, and the checkpoints that move a full log into the table. Everything here
//! blocks.

use std::fs::File;
use std::sync::Arc;
use std::thread::JoinHandle;

use super::ballast::{BALLAST_BYTES, Ballast};
use super::batch::{Change, Changes};
use super::log::{self, Log};
use super::state::State;
use super::table::BYTES_FOR_A_CHANGE;
use crate::{Error, IoContext, Result, durable, failpoint};

/// A log of this length is due for a checkpoint. Its changes are also in memory, so this bounds that too. It is short
/// in debug builds, so that tests meet checkpoints.
const FULL_LOG_BYTES: u64 = if cfg!(debug_assertions) { 32 << 10 } else { 2 << 20 };
/// With a log this long, writes wait for the running checkpoint, or are refused if the disk has no room for one.
const MAX_LOG_BYTES: u64 = 16 << 20;

/// The owner of the current log. A journal has one.
pub struct Writer {
    state: Arc<State>,
    log: Log,
    /// The thread of the last checkpoint, until it has been joined.
    checkpoint: Option<JoinHandle<()>>,
    ballast: Ballast,
}

impl Writer {
    /// Takes over the newest log, and lays the ballast.
    pub fn new(state: Arc<State>, log: Log, ballast: Ballast) -> Self {
        ballast.lay();
        Self { state, log, checkpoint: None, ballast }
    }

    /// Appends the changes and shows them to readers. Returns the log that holds them, which is not synced yet.
    pub fn write(&mut self, changes: Vec<Change>) -> Result<Arc<File>> {
        self.state.require_sound()?;
        if self.log.length >= FULL_LOG_BYTES {
            self.checkpoint_if_possible()?;
        }
        if !changes.is_empty() {
            self.append(&changes)?;
            self.state.add_recent(changes);
        }
        Ok(self.log.file.clone())
    }

    /// A full disk costs the ballast, and then only fails the write. Any other failure stops the journal.
    fn append(&mut self, changes: &[Change]) -> Result<()> {
        match self.log.append(changes) {
            Ok(()) => Ok(()),
            Err(Error::DiskFull) => {
                self.ballast.give_up()?;
                self.log.append(changes)
            }
            Err(error) => Err(self.state.fail(error)),
        }
    }

    /// Starts a checkpoint, unless one is running or the disk is too full. Until the log has its greatest length,
    /// either of those only puts the checkpoint off.
    fn checkpoint_if_possible(&mut self) -> Result<()> {
        let is_urgent = self.log.length >= MAX_LOG_BYTES;
        if let Some(previous) = self.checkpoint.take_if(|previous| is_urgent || previous.is_finished()) {
            _ = previous.join();
            self.state.require_sound()?;
        }
        if self.checkpoint.is_some() {
            return Ok(());
        }
        if !self.has_room_for_checkpoint()? {
            return if is_urgent { Err(Error::DiskFull) } else { Ok(()) };
        }
        self.ballast.lay();
        self.start_checkpoint()
    }

    /// One failed write leaves sled unusable until a restart, so it must never meet a full disk.
    fn has_room_for_checkpoint(&self) -> Result<bool> {
        let table_bytes = self.log.length + BYTES_FOR_A_CHANGE * self.state.recent_count() as u64;
        let free_bytes = durable::free_bytes(&self.state.dir)?;
        Ok(free_bytes >= BALLAST_BYTES + table_bytes)
    }

    /// Goes on in a new log, and starts a thread that settles the earlier ones.
    fn start_checkpoint(&mut self) -> Result<()> {
        // A later log must never be durable while an earlier one is not.
        self.state.sync_log(&self.log.file)?;
        self.log = Log::start(&self.state.dir, self.log.number + 1)?;

        let changes = self.state.begin_settling();
        let state = self.state.clone();
        let current_log = self.log.number;
        let spawned = std::thread::Builder::new().name("checkpoint".into()).spawn(move || {
            if let Err(error) = settle(&state, &changes, current_log) {
                state.fail(error);
            }
        });
        let thread = spawned.doing("start a checkpoint of", &self.state.dir).map_err(|error| self.state.fail(error))?;
        self.checkpoint = Some(thread);
        Ok(())
    }
}

impl Drop for Writer {
    /// Waits for the running checkpoint, so that the folder is free afterwards.
    fn drop(&mut self) {
        if let Some(checkpoint) = self.checkpoint.take() {
            _ = checkpoint.join();
        }
    }
}

/// Moves the changes into the table, and removes the logs before the current one, which held them.
///
/// A crash in here is harmless: replaying a log over its own changes gives the same records.
fn settle(state: &State, changes: &Changes, current_log: u64) -> Result<()> {
    state.table.apply(changes)?;
    failpoint("journal.settled").doing("settle", &state.dir)?;
    log::remove_before(&state.dir, current_log)?;
    state.end_settling();
    Ok(())
}
