//! Uploading local files, a transaction at a time, and going on where an earlier run stopped.

mod checkpoint;
mod local_file;
mod sending;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use chunkvault_base::FileId;
use chunkvault_wire::folders::requests::Placement;
use serde::{Deserialize, Serialize};

use self::checkpoint::{Checkpoint, CheckpointFile, NotedFile};
pub use self::local_file::{FileState, LocalFile, Spoilt};
use self::sending::{Pair, Sender, Stretch};
use super::discovery::VaultLimits;
use super::transaction::{NamedFile, Route, Transaction};
use super::{Client, ClientError, Result};
use crate::vault::Progress;

/// How often a commit is tried when the vault answers that it lacks bytes.
const COMMIT_ATTEMPTS: u32 = 3;

/// How an upload is made.
pub struct Options {
    pub chunk_bytes: u64,
    /// How many chunks are sent at one time.
    pub parallel: usize,
    /// Whether one file that changes or cannot be read stops the others too.
    pub is_all_or_nothing: bool,
    /// The folder in which an unfinished upload keeps its checkpoint.
    pub state_dir: PathBuf,
    /// Where the files go, and what they are taken from. A later run goes on from this one if it has the same
    /// destination and any of its sources, since a shell's pattern may give other paths the second time.
    pub destination: String,
    pub sources: Vec<String>,
}

/// What the vault is told of a file, apart from its bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Description {
    /// What the user knows it by. It is unique in its upload.
    pub label: String,
    pub name: String,
    pub is_private: bool,
    /// Where in the folders it goes, if anywhere.
    pub placement: Option<Placement>,
}

/// A file to upload.
#[derive(Clone)]
pub struct Outgoing {
    pub local: LocalFile,
    pub description: Description,
}

/// The id of a file that has been committed, or the reason why it was left out.
pub type Outcome = Result<FileId, Spoilt>;

impl Description {
    /// Returns the file as a transaction takes it.
    pub fn named(&self, id: FileId, size: u64) -> NamedFile<'_> {
        NamedFile { id, name: &self.name, size, is_private: self.is_private, placement: self.placement.as_ref() }
    }
}

/// One run of an upload.
pub struct Uploader<'a> {
    client: &'a Client,
    options: Options,
    vault_url: String,
    /// What the vault takes in one transaction.
    pub limits: VaultLimits,
    chunk_bytes: Cell<u64>,
    checkpoint_file: Option<CheckpointFile>,
    /// The transaction that an earlier run has left open, and what the vault has of it.
    unfinished: Option<(Checkpoint, Progress)>,
    /// The files that an earlier run has committed without learning so.
    committed: Vec<NotedFile>,
}

impl<'a> Uploader<'a> {
    /// Finds the user's vault. It changes nothing there.
    pub async fn new(client: &'a Client, options: Options) -> Result<Self> {
        let vault_url = client.default_vault_url().await?;
        Ok(Self {
            client,
            limits: client.limits_of(&vault_url).await,
            vault_url,
            chunk_bytes: Cell::new(options.chunk_bytes),
            options,
            checkpoint_file: None,
            unfinished: None,
            committed: Vec::new(),
        })
    }

    /// Finds out what has become of an earlier run. A commit of that which is in doubt is brought to its end.
    pub async fn resume(&mut self) -> Result<()> {
        let user = self.client.user_id().await.unwrap_or_default();
        let scope = format!("{} {user:?} {}", self.client.url, self.options.destination);
        let taken = CheckpointFile::take(&self.options.state_dir, &scope, self.options.sources.clone()).await;
        self.checkpoint_file = taken.inspect_err(|error| self.warn_of_no_checkpoint(error)).unwrap_or_default();
        let Some(file) = &self.checkpoint_file else { return Ok(()) };
        let Some(mut checkpoint) = file.load().await else { return Ok(()) };

        self.committed = std::mem::take(&mut checkpoint.committed);
        let transaction = self.transaction_of(&checkpoint);
        let progress = match self.client.retrying(|| transaction.progress(false)).await {
            Err(error) if error.status() == Some(404) => return Ok(()),
            outcome => outcome?,
        };
        if progress.state == "open" {
            self.unfinished = Some((checkpoint, progress));
            return Ok(());
        }
        if progress.state != "committed" {
            let named: Vec<_> = checkpoint.files.iter().map(NotedFile::named).collect();
            self.client.retrying(|| transaction.commit(&named)).await?;
        }
        self.committed.extend(checkpoint.files);
        Ok(())
    }

    /// Returns the labels of the files that an earlier run was sending. To go on from it, they must be sent first.
    pub fn unfinished_labels(&self) -> HashSet<String> {
        let files = self.unfinished.iter().flat_map(|(checkpoint, _)| &checkpoint.files);
        files.map(|file| file.description.label.clone()).collect()
    }

    /// Forgets what an earlier run has committed. That is for a caller who sees for itself what the vault has.
    pub fn forget_committed(&mut self) {
        self.committed.clear();
    }

    /// Returns the size of the requests that are known to get through, if a proxy has refused larger ones.
    pub fn shrunk_request_bytes(&self) -> Option<u64> {
        Some(self.chunk_bytes.get()).filter(|bytes| *bytes < self.options.chunk_bytes)
    }

    /// Uploads and commits files in one transaction, and returns the outcome of each in the same order.
    ///
    /// `advance` is told the number of bytes each time that the vault has more of them.
    pub async fn upload(&mut self, files: &[Outgoing], advance: &dyn Fn(u64)) -> Result<Vec<Outcome>> {
        let committed = self.committed.clone();
        let committed = Earlier::of(&committed);
        let to_send: Vec<_> = files.iter().filter(|file| committed.id_of(file).is_none()).collect();
        let mut sent = if to_send.is_empty() { Vec::new() } else { self.send(&to_send, advance).await? }.into_iter();
        self.finish().await;

        let outcome_of = |file| committed.id_of(file).map(Ok).or_else(|| sent.next());
        Ok(files.iter().filter_map(outcome_of).collect())
    }

    /// Ends a transaction of an earlier run that is no longer needed, and removes the checkpoint.
    pub async fn finish(&mut self) {
        self.drop_unfinished().await;
        if let Some(file) = &self.checkpoint_file {
            file.clear().await;
        }
    }

    async fn drop_unfinished(&mut self) {
        if let Some((checkpoint, _)) = self.unfinished.take() {
            // If this fails, the vault ends the transaction in time.
            _ = self.transaction_of(&checkpoint).rollback().await;
        }
    }

    async fn send(&mut self, files: &[&Outgoing], advance: &dyn Fn(u64)) -> Result<Vec<Outcome>> {
        let (checkpoint, progress) = self.open_transaction(files).await?;
        self.save(&checkpoint).await;

        let transaction = self.transaction_of(&checkpoint);
        let pairs =
            checkpoint.files.iter().zip(files).map(|(noted, file)| Pair { named: noted.named(), local: &file.local });
        let sender = Sender {
            transaction: &transaction,
            files: pairs.collect(),
            chunk_bytes: &self.chunk_bytes,
            parallel: self.options.parallel,
            is_all_or_nothing: self.options.is_all_or_nothing,
            advance,
            spoilt: RefCell::default(),
            spare_buffers: RefCell::default(),
        };
        if let Err(error) = self.send_and_commit(&sender, progress, &checkpoint).await {
            let is_over = !another_run_may_succeed(&error) && transaction.rollback().await.is_ok();
            if let Some(file) = self.checkpoint_file.as_ref().filter(|_| is_over && self.committed.is_empty()) {
                file.clear().await;
            }
            return Err(error);
        }

        let mut spoilt = sender.spoilt.take();
        let outcome_of = |(index, noted): (usize, &NotedFile)| spoilt.remove(&index).map_or(Ok(noted.id), Err);
        Ok(checkpoint.files.iter().enumerate().map(outcome_of).collect())
    }

    /// Chooses the files' ids. It goes on in the transaction of an earlier run if that has bytes of any of them.
    async fn open_transaction(&mut self, files: &[&Outgoing]) -> Result<(Checkpoint, Option<Progress>)> {
        let note = |file: &Outgoing, earlier_id: Option<FileId>| NotedFile {
            id: earlier_id.unwrap_or_else(|| FileId(rand::random())),
            description: file.description.clone(),
            state: file.local.state,
        };
        let committed = self.committed.clone();

        if let Some((earlier, progress)) = &self.unfinished {
            let known = Earlier::of(&earlier.files);
            let files: Vec<_> = files.iter().map(|file| note(file, known.id_of(file))).collect();
            let staged: HashSet<_> = progress.files.iter().map(|file| file.id).collect();
            let kept = files.iter().filter(|file| staged.contains(&file.id)).count();
            // What was sent of a file that has changed since still counts towards the limit.
            let has_room = staged.len() + files.len() - kept <= self.limits.max_files;
            if (kept > 0 || staged.is_empty())
                && has_room
                && let Some((earlier, progress)) = self.unfinished.take()
            {
                return Ok((Checkpoint { files, committed, ..earlier }, Some(progress)));
            }
        }

        self.drop_unfinished().await;
        let transaction =
            self.client.retrying(|| Transaction::begin(self.client, &self.vault_url, Route::OData)).await?;
        let files = files.iter().map(|file| note(file, None)).collect();
        Ok((Checkpoint { vault_url: self.vault_url.clone(), transaction: transaction.id, files, committed }, None))
    }

    async fn send_and_commit(
        &self,
        sender: &Sender<'_>,
        progress: Option<Progress>,
        checkpoint: &Checkpoint,
    ) -> Result<()> {
        let transaction = sender.transaction;
        let mut missing = sender.missing(progress.as_ref());
        let total_bytes: u64 = sender.files.iter().map(|file| file.named.size).sum();
        (sender.advance)(total_bytes.saturating_sub(missing.iter().map(Stretch::length).sum()));

        let mut attempt = 1;
        loop {
            sender.send(missing).await?;
            if !sender.is_doomed() {
                sender.confirm(&self.client.retrying(|| transaction.progress(true)).await?).await?;
            }
            let mut outcome = self.commit_sound_files(sender, checkpoint).await;
            while outcome.as_ref().is_err_and(|error| sender.leave_out_refused(error)) {
                outcome = self.commit_sound_files(sender, checkpoint).await;
            }
            match outcome {
                Err(error) if has_lost_chunks(&error) && attempt < COMMIT_ATTEMPTS => attempt += 1,
                outcome => return outcome,
            }
            missing = sender.missing(Some(&self.client.retrying(|| transaction.progress(false)).await?));
        }
    }

    async fn commit_sound_files(&self, sender: &Sender<'_>, checkpoint: &Checkpoint) -> Result<()> {
        if let Some((index, why)) = sender.spoilt.borrow().first_key_value().filter(|_| sender.is_doomed()) {
            let path = sender.files[*index].local.path.display();
            return Err(ClientError::Other(format!("{path} {why}; nothing was committed")));
        }
        let sound: Vec<_> =
            (0..sender.files.len()).filter(|index| !sender.spoilt.borrow().contains_key(index)).collect();
        if sound.is_empty() {
            return self.client.retrying(|| sender.transaction.rollback()).await;
        }
        if sound.len() < sender.files.len() {
            // A later run may have to repeat this very commit.
            let files = sound.iter().map(|index| checkpoint.files[*index].clone()).collect();
            self.save(&Checkpoint { files, ..checkpoint.clone() }).await;
        }
        let named: Vec<_> = sound.iter().map(|index| sender.files[*index].named).collect();
        self.client.retrying(|| sender.transaction.commit(&named)).await
    }

    async fn save(&self, checkpoint: &Checkpoint) {
        if let Some(file) = &self.checkpoint_file
            && let Err(error) = file.save(checkpoint).await
        {
            self.warn_of_no_checkpoint(&error);
        }
    }

    fn warn_of_no_checkpoint(&self, error: &chunkvault_storage::Error) {
        let warning = format!("this upload cannot be resumed if it is interrupted: {error}");
        (self.client.on_retry)(&ClientError::Other(warning));
    }

    fn transaction_of<'b>(&'b self, checkpoint: &'b Checkpoint) -> Transaction<'b> {
        let id = checkpoint.transaction.clone();
        Transaction { client: self.client, vault_url: &checkpoint.vault_url, route: Route::OData, id }
    }
}

/// The files of an earlier run, by their labels.
struct Earlier<'a>(HashMap<&'a str, &'a NotedFile>);

impl<'a> Earlier<'a> {
    fn of(files: &'a [NotedFile]) -> Self {
        Self(files.iter().map(|file| (file.description.label.as_str(), file)).collect())
    }

    /// Returns the id that a file had then, unless it has changed since.
    fn id_of(&self, file: &Outgoing) -> Option<FileId> {
        let noted = self.0.get(file.description.label.as_str())?;
        (noted.state == file.local.state).then_some(noted.id)
    }
}

/// Tells whether the upload is worth keeping for a second run. After a plain refusal it would only be refused again.
fn another_run_may_succeed(error: &ClientError) -> bool {
    // Its staged files would go on counting against the quota.
    if error.is_over_quota() {
        return false;
    }
    error.is_transient() || error.status().is_some_and(|status| status == 401 || status >= 500)
}

/// Tells whether a commit failed for want of bytes. A power cut at the vault may lose chunks that it had acknowledged.
fn has_lost_chunks(error: &ClientError) -> bool {
    matches!(error.code(), Some("file_incomplete" | "disk_failed"))
}
