//! Giving files their names in a folder, in rounds that concurrent commits share. Everything here blocks.
//!
//! A round first names each blob and creates each manifest, and then syncs all bytes, manifests and folders at once.
//! A power cut between the two may leave a torn manifest, which releasing the claim removes.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::{BlobId, FileKey, Xxh3};

use super::files::require_mounted;
use crate::durable::{self, parent};
use crate::staging::StagedFile;
use crate::{Error, IoContext, Result, failpoint};

/// How many folders must be synced for a new shard folder. It holds the file's name, its area's folder holds its name,
/// the database's folder holds that one's, and the store's own holds the database's.
const LEVELS_OF_A_NEW_FOLDER: usize = 4;

/// One file to publish, with all of its paths.
pub struct Entry {
    pub id: BlobId,
    pub key: FileKey,
    pub xxh3: Xxh3,
    pub staged: Arc<StagedFile>,
    /// Where the bytes are copied to first, if they cannot be linked.
    pub blob_draft: Option<PathBuf>,
    pub blob: PathBuf,
    pub manifest_draft: PathBuf,
    pub manifest: PathBuf,
    pub manifest_text: Vec<u8>,
}

/// Files of one commit, no more than fit in a round. They succeed or fail together.
pub type Job = Vec<Entry>;

/// The blobs of a job whose manifests it has created. The ids of the others were taken.
pub type JobOutcome = Result<Vec<BlobId>>;

/// The state of the thread that runs the rounds.
pub struct Rounds {
    root: PathBuf,
    files_in_a_round: usize,
    /// The shard folders that are known to be on disk, with all those above them.
    durable_dirs: HashSet<PathBuf>,
}

/// What one job has named, and what it still waits for.
#[derive(Default)]
struct Named {
    created: Vec<BlobId>,
    /// The indices of the syncs that it needs, among those of its round.
    needed_syncs: Vec<usize>,
    /// The shard folders that will be known to be on disk after those syncs.
    new_dirs: Vec<PathBuf>,
}

impl Rounds {
    /// Prepares for the store at `root`, of whose folders nothing is known yet.
    pub fn new(root: &Path, files_in_a_round: usize) -> Self {
        Self { root: root.into(), files_in_a_round, durable_dirs: HashSet::new() }
    }

    /// Runs the jobs in as many rounds as they need, and returns the outcome of each.
    pub fn run(&mut self, mut jobs: &[Job]) -> Vec<JobOutcome> {
        let mut outcomes = Vec::new();
        while !jobs.is_empty() {
            let (round, rest) = jobs.split_at(self.jobs_in_next_round(jobs));
            outcomes.extend(self.run_round(round));
            jobs = rest;
        }
        outcomes
    }

    /// Returns how many of the first jobs fit in a round. The very first always does.
    fn jobs_in_next_round(&self, jobs: &[Job]) -> usize {
        let mut file_count = 0;
        for (index, job) in jobs.iter().enumerate() {
            file_count += job.len();
            if index > 0 && file_count > self.files_in_a_round {
                return index;
            }
        }
        jobs.len()
    }

    fn run_round(&mut self, jobs: &[Job]) -> Vec<JobOutcome> {
        let mut syncs = Syncs::default();
        let mut named_jobs = Vec::new();
        for job in jobs {
            named_jobs.push(self.name_files(job, &mut syncs));
        }

        let sync_outcomes = syncs.run();

        let mut outcomes = Vec::new();
        for named in named_jobs {
            outcomes.push(self.conclude(named, &sync_outcomes));
        }
        outcomes
    }

    /// Gives each file of the job its blob's name and its manifest, and adds the syncs that those need.
    fn name_files<'a>(&self, job: &'a [Entry], syncs: &mut Syncs<'a>) -> Result<Named> {
        let mut named = Named::default();
        for entry in job {
            self.prepare_folder(parent(&entry.blob), &mut named, syncs)?;
            self.prepare_folder(parent(&entry.manifest), &mut named, syncs)?;

            match &entry.blob_draft {
                // The key is this upload's alone, and what an interrupted attempt has left under it may be incomplete.
                Some(copy) => durable::rename_over(copy, &entry.blob)?,
                None => {
                    link_blob(entry.staged.path(), &entry.blob)?;
                    named.needed_syncs.push(syncs.add(Unsynced::Bytes(&entry.staged)));
                }
            }
            failpoint("store.linked").doing("link", &entry.blob)?;

            if let Some(manifest) = create_manifest(entry)? {
                named.created.push(entry.id);
                named.needed_syncs.push(syncs.add(Unsynced::Manifest(manifest, &entry.manifest)));
            }
        }
        Ok(named)
    }

    /// Makes sure that a shard folder exists, and adds the syncs that a new name in it needs.
    fn prepare_folder<'a>(&self, dir: &'a Path, named: &mut Named, syncs: &mut Syncs<'a>) -> Result<()> {
        if self.durable_dirs.contains(dir) {
            named.needed_syncs.push(syncs.add_folder(dir));
            return Ok(());
        }
        require_mounted(&self.root)?;
        fs::create_dir_all(dir).doing("create the folder", dir)?;
        named.new_dirs.push(dir.into());
        for folder in dir.ancestors().take(LEVELS_OF_A_NEW_FOLDER) {
            named.needed_syncs.push(syncs.add_folder(folder));
        }
        Ok(())
    }

    /// Decides a job's outcome. It fails only by the syncs that it needs itself.
    fn conclude(&mut self, named: Result<Named>, sync_outcomes: &[Result<()>]) -> JobOutcome {
        if named.is_err() {
            // The cause may be a folder that someone has removed.
            self.durable_dirs.clear();
        }
        let named = named?;
        for index in named.needed_syncs {
            sync_outcomes[index].clone()?;
        }
        self.durable_dirs.extend(named.new_dirs);
        Ok(named.created)
    }
}

/// Links the staged bytes to the blob's key.
pub fn link_blob(staged: &Path, blob: &Path) -> Result<()> {
    match fs::hard_link(staged, blob) {
        // An earlier attempt of the same commit has made it.
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            if size_of_file(staged)? != size_of_file(blob)? {
                return Err(Error::Damaged(format!("{} exists with other bytes", blob.display())));
            }
            Ok(())
        }
        other => other.doing("link a staged file to", blob),
    }
}

fn size_of_file(path: &Path) -> Result<u64> {
    Ok(fs::metadata(path).doing("inspect", path)?.len())
}

/// Creates the entry's manifest, and returns it open and not yet synced. Returns `None` if the id is taken.
pub fn create_manifest(entry: &Entry) -> Result<Option<File>> {
    let draft = &entry.manifest_draft;
    let mut file = File::create(draft).doing("create", draft)?;
    file.write_all(&entry.manifest_text).doing("write", draft)?;
    if durable::rename_new(draft, &entry.manifest)? {
        return Ok(Some(file));
    }
    drop(file);
    durable::remove(draft)?;
    Ok(None)
}

/// One thing that a commit needs on disk.
enum Unsynced<'a> {
    Bytes(&'a StagedFile),
    /// A manifest, with the descriptor that wrote it, which alone is sure to learn of a failed write.
    Manifest(File, &'a Path),
    Folder(&'a Path),
}

impl Unsynced<'_> {
    fn is_folder(&self, dir: &Path) -> bool {
        // As text, which is much quicker than comparing two paths part by part.
        matches!(self, Self::Folder(own) if own.as_os_str() == dir.as_os_str())
    }

    fn start_writeback(&self) {
        match self {
            Self::Bytes(staged) => staged.start_writeback(),
            Self::Manifest(file, _) => durable::start_writeback(file, durable::WHOLE_FILE),
            Self::Folder(_) => {}
        }
    }

    fn sync(&self) -> Result<()> {
        match self {
            Self::Bytes(staged) => staged.sync(),
            Self::Manifest(file, path) => durable::sync_file(file, path).map_err(Error::for_a_copy),
            Self::Folder(path) => durable::sync_dir(path).map_err(Error::for_a_copy),
        }
    }
}

/// The syncs of one round.
#[derive(Default)]
struct Syncs<'a> {
    targets: Vec<Unsynced<'a>>,
}

impl<'a> Syncs<'a> {
    /// Adds a sync, and returns its index.
    fn add(&mut self, target: Unsynced<'a>) -> usize {
        self.targets.push(target);
        self.targets.len() - 1
    }

    /// Returns the index of the folder's sync, which is made once for all who need it.
    fn add_folder(&mut self, dir: &'a Path) -> usize {
        match self.targets.iter().position(|target| target.is_folder(dir)) {
            Some(index) => index,
            None => self.add(Unsynced::Folder(dir)),
        }
    }

    /// Makes all the syncs, and returns their outcomes by index.
    fn run(self) -> Vec<Result<()>> {
        // With all the data under way, a journalling file system commits it once and not for each file.
        for target in &self.targets {
            target.start_writeback();
        }
        durable::sync_each(&self.targets, Unsynced::sync)
    }
}
