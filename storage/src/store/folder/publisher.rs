//! Publishing to a folder. Staged bytes are hard-linked into it where that is possible, and copied where it is not.
//!
//! Copies and manifests are first written to this node's own folder of drafts, and then moved to their keys.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use chunkvault_base::{BlobId, FileKey, NodeId};

use super::commit_log::{CommitLog, Intent, Logged};
use super::files::{self, EntryKind};
use super::rounds::{Entry, Job, JobOutcome, Rounds};
use crate::durable::{self, parent};
use crate::staging::{StagedFile, Staging};
use crate::store::encoding::encode_with_check;
use crate::store::{Claim, NewFile, keys};
use crate::{Error, GroupCommit, IoContext, Result, blocking};

/// The most files that are synced together. A larger commit lets other commits in between its rounds.
const MAX_FILES_IN_A_ROUND: usize = 64;
/// The name of the file by which a start finds out whether links work.
const LINK_PROBE: &str = "link-probe";

/// Turns staged files into blobs and manifests in a folder.
pub struct FolderPublisher {
    root: PathBuf,
    drafts: PathBuf,
    /// Whether a staged file can be hard-linked into the store.
    pub can_link: bool,
    files_in_a_round: usize,
    /// The thread that all commits share for their links and syncs.
    rounds: GroupCommit<Job, JobOutcome>,
}

impl FolderPublisher {
    /// Clears this node's drafts, finds out whether links work, and starts the thread. This function blocks.
    pub fn open(root: &Path, staging: &Staging, node: NodeId) -> Result<Self> {
        let drafts = files::path_of(root, &keys::drafts(node));
        durable::create_dir(&drafts)?;
        remove_leftover_drafts(&drafts)?;
        let can_link = can_link(&staging.dir, &drafts)?;

        // Each file holds a descriptor during its round.
        let files_in_a_round = staging.options.max_open_files.clamp(1, MAX_FILES_IN_A_ROUND);
        let mut rounds = Rounds::new(root, files_in_a_round);
        let rounds = GroupCommit::spawn("publish", move |jobs: Vec<Job>| rounds.run(&jobs))?;
        Ok(Self { root: root.into(), drafts, can_link, files_in_a_round, rounds })
    }

    /// Copies the files to drafts, unless they can be linked.
    ///
    /// This is apart from [`Self::claim`], because a long copy must not hold up the thread that all commits share.
    pub async fn place(&self, files: &[NewFile]) -> Result<()> {
        if self.can_link {
            return Ok(());
        }
        for round in files.chunks(self.files_in_a_round) {
            let entries = round.iter().map(|file| self.entry(file)).collect::<Result<Vec<_>>>()?;
            blocking(move || copy_to_drafts(&entries)).await?;
        }
        Ok(())
    }

    /// Gives the placed files their keys and manifests, durably. Returns for each whether its manifest was created.
    pub async fn claim(&self, files: &[NewFile]) -> Result<Vec<bool>> {
        // In the order of their ids, the files of one round share few folders.
        let mut sorted: Vec<_> = files.iter().collect();
        sorted.sort_by_key(|file| file.manifest.id);

        let mut created = HashSet::new();
        for round in sorted.chunks(self.files_in_a_round) {
            let job = round.iter().map(|file| self.entry(file)).collect::<Result<Job>>()?;
            created.extend(self.rounds.submit(job).await??);
        }
        Ok(files.iter().map(|file| created.contains(&file.manifest.blob)).collect())
    }

    /// Offers the files to the commit log, which does all that [`Self::claim`] does if it takes them.
    pub async fn publish_through(&self, log: &CommitLog, files: &[NewFile], intent: Intent) -> Result<Logged> {
        let entries = files.iter().map(|file| self.entry(file)).collect::<Result<Vec<_>>>()?;
        log.publish(entries, intent).await
    }

    /// Durably puts the staged bytes in the place of the manifest's blob. After a crash the blob is the old or the new.
    pub async fn replace_blob(&self, file: &NewFile) -> Result<()> {
        let staged = file.staged.clone();
        let draft = self.blob_draft(staged.id());
        let blob = self.blob_path(&file.manifest.claim());
        let root = self.root.clone();
        blocking(move || {
            let drafted = link_or_copy(&staged, &draft)?;
            files::require_mounted(&root)?;
            durable::create_dir(parent(&blob))?;
            durable::replace(&drafted, &draft, &blob)
        })
        .await
    }

    /// Clears the drafts that a failed publish has left of these claims, and makes the removal of their manifests
    /// durable.
    pub async fn complete_unclaim(&self, claims: &[Claim]) -> Result<()> {
        let mut drafts = Vec::new();
        let mut manifest_dirs = BTreeSet::new();
        for claim in claims {
            drafts.push(self.manifest_draft(claim.blob));
            drafts.push(self.blob_draft(claim.blob));
            manifest_dirs.insert(parent(&self.manifest_path(&claim.key)).to_owned());
        }

        blocking(move || {
            for draft in drafts {
                durable::remove(&draft)?;
            }
            for dir in manifest_dirs {
                if dir.exists() {
                    durable::sync_dir(&dir)?;
                }
            }
            Ok(())
        })
        .await
    }

    fn entry(&self, NewFile { manifest, staged }: &NewFile) -> Result<Entry> {
        let claim = manifest.claim();
        Ok(Entry {
            id: claim.blob,
            key: claim.key.clone(),
            xxh3: manifest.xxh3,
            staged: staged.clone(),
            blob_draft: if self.can_link { None } else { Some(self.blob_draft(claim.blob)) },
            blob: self.blob_path(&claim),
            manifest_draft: self.manifest_draft(claim.blob),
            manifest: self.manifest_path(&claim.key),
            manifest_text: encode_with_check(manifest)?,
        })
    }

    fn blob_path(&self, claim: &Claim) -> PathBuf {
        files::path_of(&self.root, &claim.blob_path())
    }

    fn manifest_path(&self, key: &FileKey) -> PathBuf {
        files::path_of(&self.root, &keys::manifest(key))
    }

    fn blob_draft(&self, blob: BlobId) -> PathBuf {
        self.drafts.join(blob.to_string())
    }

    fn manifest_draft(&self, blob: BlobId) -> PathBuf {
        self.drafts.join(format!("{blob}.json"))
    }
}

/// Removes what an earlier run has left among the drafts. Names that the vault does not make are left alone.
fn remove_leftover_drafts(drafts: &Path) -> Result<()> {
    for name in files::names_in(drafts, EntryKind::File, "")? {
        let is_draft = name.trim_end_matches(".json").parse::<BlobId>().is_ok();
        if is_draft || name == LINK_PROBE {
            durable::remove(&drafts.join(name))?;
        }
    }
    Ok(())
}

/// Trying a link is the only test: two mounts of one device refuse links too.
fn can_link(staging_dir: &Path, drafts: &Path) -> Result<bool> {
    let probe = staging_dir.join(LINK_PROBE);
    let link = drafts.join(LINK_PROBE);
    let is_linked = fs::write(&probe, "").is_ok() && fs::hard_link(&probe, &link).is_ok();
    durable::remove(&probe)?;
    durable::remove(&link)?;
    Ok(is_linked)
}

/// Copies and syncs the files, several at a time, and returns the first failure.
fn copy_to_drafts(entries: &[Entry]) -> Result<()> {
    let outcomes = durable::sync_each(entries, copy_to_draft);
    outcomes.into_iter().collect()
}

fn copy_to_draft(entry: &Entry) -> Result<()> {
    let Some(draft) = &entry.blob_draft else { return Ok(()) };
    let copied = durable::copy(entry.staged.path(), draft);
    // A failed write of the staged file is reported first, since it may be why the copy has failed.
    entry.staged.check_writes()?;
    copied.map_err(Error::for_a_copy)?;
    Ok(())
}

/// Gives `draft` the staged bytes, on disk, and returns it open.
fn link_or_copy(staged: &StagedFile, draft: &Path) -> Result<File> {
    durable::remove(draft)?;
    if fs::hard_link(staged.path(), draft).is_ok() {
        staged.sync()?;
        return File::open(draft).doing("open", draft);
    }
    let copy = durable::copy(staged.path(), draft)?;
    staged.check_writes()?;
    Ok(copy)
}
