//! The store's side of the [commit log](super::folder::CommitLog), the short way to publish a small commit.

use chunkvault_base::FileKey;

use super::folder::{CommitLog, CommitLogOptions, Intent, Logged};
use super::{Location, NewFile, Publisher, Store};
use crate::{Result, blocking};

impl Store {
    /// Opens an attached store's commit log, and puts back the files that a crash has left only there.
    ///
    /// Returns the intents of their commits. The caller must write those that the journal lacks, and then call
    /// [`Self::settle_log`].
    pub async fn open_log(&mut self, options: CommitLogOptions) -> Result<Vec<Intent>> {
        let Location::Folder(root) = self.location.clone() else {
            blocking(move || CommitLog::require_empty(&options.dir)).await?;
            return Ok(Vec::new());
        };
        let can_link = self.links_files();
        let opened = blocking(move || CommitLog::open(&root, can_link, options)).await?;
        let Some((log, intents)) = opened else { return Ok(Vec::new()) };
        self.log = Some(log);
        Ok(intents)
    }

    /// Returns whether [`Self::publish_through_log`] is worth trying for these files.
    pub fn suits_log(&self, files: &[NewFile]) -> bool {
        self.log.as_ref().is_some_and(|log| log.suits(files))
    }

    /// Does the work of [`Self::place`] and [`Self::claim`], and writes the intent to the journal. All of that is
    /// durable on return. Returns the files whose ids belong to other blobs.
    ///
    /// Returns `None` if the log declines the commit, which then has to go the usual way.
    pub async fn publish_through_log(&self, files: &[NewFile], intent: Intent) -> Result<Option<Vec<FileKey>>> {
        let (Some(log), Publisher::Folder(folder)) = (&self.log, &self.publisher) else { return Ok(None) };
        let Logged::Durable(created) = folder.publish_through(log, files, intent).await? else { return Ok(None) };
        let created = self.blame_missing_mount(created).await?;

        let taken = files.iter().filter(|file| !created.contains(&file.manifest.blob));
        Ok(Some(taken.map(|file| file.manifest.key()).collect()))
    }

    /// Makes the store and the journal hold durably all that has gone through the log, and empties the log.
    pub async fn settle_log(&self) -> Result<()> {
        match &self.log {
            Some(log) => log.settle().await,
            None => Ok(()),
        }
    }

    /// Makes sure that no later start puts this file back from the log. It must come before any removal.
    pub(super) async fn take_out_of_log(&self, key: &FileKey) -> Result<()> {
        match &self.log {
            Some(log) => log.settle_file(key).await,
            None => Ok(()),
        }
    }
}
