//! The commit log, which makes a small commit durable with one sync.
//!
//! The usual way to publish a file syncs two records of the journal, the blob, the manifest and both their folders.
//! Here all of that is one record of a log. Once the log is synced, the journal and the store are written as usual but
//! not synced. So readers see the same as ever, and never look into the log.
//!
//! Every few seconds the log is *settled*: the journal and the store's file system are synced, and the log is emptied.
//! A start after a crash first puts back whatever the store lacks of the log's files.
//!
//! That would also bring back a file that was removed on purpose. So the log is settled before one of its files is
//! removed, and it is not used while another node shares the store.
//!
//! The log has two *segments*, which are files. One takes new records while the other is being settled.

mod appending;
mod record;
mod segment;
mod settling;

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use chunkvault_base::{BlobId, FileKey, NodeId, TransactionId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::appending::Commit;
use self::segment::Segment;
use super::rounds::Entry;
use crate::journal::{Batch, Journal};
use crate::store::NewFile;
use crate::{Error, GroupCommit, IoContext, Result, blocking, durable};

/// Each byte of a logged commit is written twice. Above this size, that costs more than the syncs that it saves.
const MAX_COMMIT_BYTES: u64 = 256 << 10;
/// A commit of more files shares its syncs well enough without the log.
const MAX_COMMIT_FILES: usize = 64;
/// The file beside the segments that holds the id of their store.
const STORE_ID_FILE: &str = "store";

/// The journal's records which say that a transaction has claimed its files, and may have told the item server.
pub struct Intent {
    pub transaction: TransactionId,
    pub batch: Batch,
}

/// What has become of a commit that was offered to the log.
pub enum Logged {
    /// Nothing has changed in the store, and the commit has to go the usual way.
    Declined,
    /// The commit is durable. These are its blobs whose manifests were created, or the error that has stopped that.
    Durable(Result<Vec<BlobId>>),
}

/// Where a commit log is, and how it is used.
pub struct CommitLogOptions {
    pub dir: PathBuf,
    /// With false it takes no commits. What an earlier run has left in it is still put back.
    pub is_wanted: bool,
    pub node: NodeId,
    /// The id in the store's identity.
    pub store: BlobId,
    pub journal: Journal,
    /// What is signalled when the log should be settled before its time.
    pub filling: Arc<Notify>,
}

/// One node's commit log.
pub struct CommitLog {
    state: Arc<State>,
    appender: GroupCommit<Commit, Logged>,
}

/// What the log's thread shares with those who settle it. The locks are taken in the order of the fields.
struct State {
    store_root: PathBuf,
    /// The store's folder. The kernel tells it of each failed write on its file system since it was opened.
    file_system: File,
    options: CommitLogOptions,
    takes_commits: AtomicBool,
    /// Set once a write has failed on the file system. From then on, a file counts as stored only when it is read back.
    has_met_write_error: AtomicBool,
    /// The segment that is empty or being settled. Whoever settles holds it throughout.
    sealed: Mutex<Segment>,
    /// The segment that takes new records. It is held until their files and intents have been written.
    active: Mutex<Segment>,
    /// The files of each segment, by its number. It is never held across I/O.
    unsettled: Mutex<[HashSet<FileKey>; 2]>,
}

impl CommitLog {
    /// Opens the log, and puts the files that it holds back into the store. This function blocks.
    ///
    /// Returns it with the intents of their commits. The caller must bring the journal up to date, and then settle the
    /// log. Returns `None`, and creates nothing, if there is no log and none would be used.
    pub fn open(store_root: &Path, can_link: bool, options: CommitLogOptions) -> Result<Option<(Self, Vec<Intent>)>> {
        let file_system = File::open(store_root).doing("open", store_root)?;
        let takes_commits = options.is_wanted && can_link && durable::can_sync_file_system(&file_system);
        if !takes_commits && !options.dir.try_exists().doing("inspect", &options.dir)? {
            return Ok(None);
        }

        let [sealed, active] = Segment::open_both(&options.dir)?;
        tie_to_store(&options, sealed.is_empty() && active.is_empty())?;
        let state = Arc::new(State {
            store_root: store_root.into(),
            file_system,
            options,
            takes_commits: AtomicBool::new(takes_commits),
            has_met_write_error: AtomicBool::new(false),
            sealed: Mutex::new(sealed),
            active: Mutex::new(active),
            unsettled: Mutex::default(),
        });
        let intents = state.recover()?;

        let appenders_state = state.clone();
        let appender = GroupCommit::spawn("commit-log", move |commits| appenders_state.append_all(commits))?;
        Ok(Some((Self { state, appender }, intents)))
    }

    /// Fails if the folder has a log that is not empty. That is for a store to which no log can be put back. This
    /// function blocks.
    pub fn require_empty(dir: &Path) -> Result<()> {
        if !dir.try_exists().doing("inspect", dir)? || Segment::open_both(dir)?.iter().all(Segment::is_empty) {
            return Ok(());
        }
        Err(Error::Settings(format!(
            "{} holds commits that the store may lack, because the last run did not stop cleanly. Start and stop the \
             server once with the folder that was its store, and copy that folder again",
            dir.display()
        )))
    }

    /// Returns whether a commit of these files is worth offering to the log.
    pub fn suits(&self, files: &[NewFile]) -> bool {
        self.state.takes_commits.load(Ordering::SeqCst)
            && (1..=MAX_COMMIT_FILES).contains(&files.len())
            && files.iter().map(|file| file.manifest.size).fold(0, u64::saturating_add) <= MAX_COMMIT_BYTES
    }

    /// Logs a commit, and then writes its intent to the journal and its files to the store.
    pub(super) async fn publish(&self, entries: Vec<Entry>, intent: Intent) -> Result<Logged> {
        intent.batch.require_valid()?;
        self.appender.submit(Commit { entries, intent }).await
    }

    /// Makes all that has been logged so far durable in the store and the journal, and empties the log.
    pub async fn settle(&self) -> Result<()> {
        let state = self.state.clone();
        blocking(move || state.settle(None)).await
    }

    /// Does the same if the log holds this file.
    pub async fn settle_file(&self, key: &FileKey) -> Result<()> {
        if !self.state.holds(key) {
            return Ok(());
        }
        let state = self.state.clone();
        let key = key.clone();
        blocking(move || state.settle(Some(&key))).await
    }
}

impl State {
    fn holds(&self, key: &FileKey) -> bool {
        self.unsettled.lock().iter().any(|files| files.contains(key))
    }
}

/// Notes which store the log belongs to. It fails if the log holds commits of another, which would be lost to that one.
/// This function blocks.
fn tie_to_store(options: &CommitLogOptions, is_empty: bool) -> Result<()> {
    let path = options.dir.join(STORE_ID_FILE);
    let own_id = format!("{}\n", options.store);
    match fs::read(&path) {
        Ok(noted_id) if noted_id == own_id.as_bytes() => Ok(()),
        Ok(_) if !is_empty => Err(Error::Settings(format!(
            "{} holds the last commits of another store. Move it into that store's data folder",
            options.dir.display()
        ))),
        _ => durable::write_private(&path, own_id.as_bytes()),
    }
}
