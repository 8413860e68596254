//! Publishing to a local folder: the bytes are linked where that is possible, and concurrent commits wait for
//! their syncs together. A power cut before those may leave a torn manifest, which releasing the claim removes.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::{BlobId, NodeId};

use super::folder::{Listed, parent};
use super::objects::require_mounted;
use super::{Claim, NewFile, folder, keys, records};
use crate::staging::{StagedFile, Staging};
use crate::{Error, GroupCommit, IoContext, Result, blocking, durable, failpoint};

/// The files that are synced together. A larger commit lets other commits in between its rounds.
const MAX_FILES_IN_A_ROUND: usize = 64;
const LINK_PROBE: &str = "link-probe";

/// One file's paths.
struct Entry {
    id: BlobId,
    staged: Arc<StagedFile>,
    /// Present when the bytes have to be copied, because they cannot be linked.
    copy: Option<PathBuf>,
    blob: PathBuf,
    draft: PathBuf,
    manifest: PathBuf,
    text: Vec<u8>,
}

pub(super) struct LocalStore {
    root: PathBuf,
    drafts: PathBuf,
    pub can_link: bool,
    files_in_a_round: usize,
    /// Returns the blobs whose manifests it has created.
    publisher: GroupCommit<Vec<Entry>, Result<Vec<BlobId>>>,
}

impl LocalStore {
    /// Blocks.
    pub fn open(root: &Path, staging: &Staging, node: NodeId) -> Result<Self> {
        let drafts = root.join(keys::drafts(node));
        durable::create_dir(&drafts)?;
        for name in folder::names_in(&drafts, Listed::Files, "")? {
            if name == LINK_PROBE || name.trim_end_matches(".json").parse::<BlobId>().is_ok() {
                durable::remove(&drafts.join(name))?;
            }
        }
        // Trying it is the only test: two mounts of one device refuse links too.
        let (probe, linked) = (staging.dir.join(LINK_PROBE), drafts.join(LINK_PROBE));
        let can_link = fs::write(&probe, "").and_then(|()| fs::hard_link(&probe, &linked)).is_ok();
        durable::remove(&probe)?;
        durable::remove(&linked)?;
        // Each file holds a descriptor during its round.
        let files_in_a_round = staging.options.max_open_files.clamp(1, MAX_FILES_IN_A_ROUND);
        let mut publisher = Publisher { root: root.into(), files_in_a_round, known_dirs: HashSet::new() };
        let publisher = GroupCommit::spawn("publish", move |jobs| publisher.run(jobs))?;
        Ok(Self { root: root.into(), drafts, can_link, files_in_a_round, publisher })
    }

    fn entry(&self, NewFile { manifest, staged }: &NewFile) -> Result<Entry> {
        Ok(Entry {
            id: manifest.blob,
            staged: staged.clone(),
            copy: (!self.can_link).then(|| self.drafts.join(manifest.blob.to_string())),
            blob: self.root.join(keys::blob(&manifest.key(), manifest.blob).as_ref()),
            draft: self.drafts.join(format!("{}.json", manifest.blob)),
            manifest: self.root.join(keys::manifest(&manifest.key()).as_ref()),
            text: records::encode_with_check(manifest)?,
        })
    }

    /// A long copy must not hold up the thread that all commits share.
    pub async fn place(&self, files: &[NewFile]) -> Result<()> {
        if self.can_link {
            return Ok(());
        }
        for round in files.chunks(self.files_in_a_round) {
            let entries: Vec<_> = round.iter().map(|file| self.entry(file)).collect::<Result<_>>()?;
            blocking(move || durable::sync_each(&entries, Entry::copy_bytes).into_iter().collect::<Result<()>>())
                .await?;
        }
        Ok(())
    }

    /// Returns whether each file's manifest was created.
    pub async fn claim(&self, files: &[NewFile]) -> Result<Vec<bool>> {
        // In the order of their ids, the files of one round share few folders.
        let mut sorted: Vec<_> = files.iter().collect();
        sorted.sort_by_key(|file| file.manifest.id);
        let mut created = HashSet::new();
        for round in sorted.chunks(self.files_in_a_round) {
            let entries = round.iter().map(|file| self.entry(file)).collect::<Result<_>>()?;
            created.extend(self.publisher.submit(entries).await??);
        }
        Ok(files.iter().map(|file| created.contains(&file.manifest.blob)).collect())
    }

    pub async fn repair(&self, file: &NewFile) -> Result<()> {
        let Entry { staged, blob, .. } = self.entry(file)?;
        let draft = self.drafts.join(staged.id().to_string());
        let root = self.root.clone();
        blocking(move || {
            durable::remove(&draft)?;
            let file = if fs::hard_link(staged.path(), &draft).is_ok() {
                staged.sync()?;
                File::open(&draft).doing("open", &draft)?
            } else {
                let file = durable::copy(staged.path(), &draft)?;
                staged.check_writes()?;
                file
            };
            require_mounted(&root)?;
            durable::create_dir(&parent(&blob))?;
            durable::replace(&file, &draft, &blob)
        })
        .await
    }

    /// Makes the removal of these manifests durable, and clears what a failed publish left.
    pub async fn settle_removal(&self, claims: &[Claim]) -> Result<()> {
        let folder = |claim: &Claim| parent(&self.root.join(keys::manifest(&claim.key).as_ref()));
        let dirs: BTreeSet<_> = claims.iter().map(folder).collect();
        let drafts: Vec<_> = claims.iter().map(|claim| self.drafts.join(claim.blob.to_string())).collect();
        blocking(move || {
            for draft in drafts {
                durable::remove(&draft.with_extension("json"))?;
                durable::remove(&draft)?;
            }
            dirs.iter().filter(|dir| dir.exists()).try_for_each(|dir| durable::sync_dir(dir))
        })
        .await
    }
}

impl Entry {
    fn copy_bytes(&self) -> Result<()> {
        let Some(copy) = &self.copy else { return Ok(()) };
        let copied = durable::copy(self.staged.path(), copy);
        // First, since it may be why the copy has failed.
        self.staged.check_writes()?;
        copied.map(drop).map_err(Error::for_a_copy)
    }
}

/// One thing that a commit needs on disk.
enum Unsynced<'a> {
    Bytes(&'a StagedFile),
    /// With the descriptor that wrote it, which alone is sure to learn of a failed write.
    Manifest(File, &'a Path),
    Folder(PathBuf),
}

impl Unsynced<'_> {
    fn start_writeback(&self) {
        match self {
            Self::Bytes(staged) => staged.start_writeback(),
            Self::Manifest(file, _) => durable::start_writeback(file, 0..0),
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

/// The syncs of some commits. A commit fails only by those that it needs itself.
#[derive(Default)]
struct Round<'a> {
    targets: Vec<Unsynced<'a>>,
}

impl<'a> Round<'a> {
    /// Returns the target's index. A folder is synced once for all who need it.
    fn add(&mut self, target: Unsynced<'a>) -> usize {
        let is_same = |known: &Unsynced<'_>| matches!((known, &target), (Unsynced::Folder(one), Unsynced::Folder(other)) if one.as_os_str() == other.as_os_str());
        self.targets.iter().position(is_same).unwrap_or_else(|| {
            self.targets.push(target);
            self.targets.len() - 1
        })
    }

    fn sync(self) -> Vec<Result<()>> {
        // With all the data under way, a journalling file system commits it once and not for each file.
        self.targets.iter().for_each(Unsynced::start_writeback);
        durable::sync_each(&self.targets, Unsynced::sync)
    }
}

/// What one commit has linked, and the indices of the syncs that it waits for.
#[derive(Default)]
struct Linked {
    created: Vec<BlobId>,
    needs: Vec<usize>,
    new_dirs: Vec<PathBuf>,
}

struct Publisher {
    root: PathBuf,
    files_in_a_round: usize,
    /// The folders that are known to be on disk, with all those above them.
    known_dirs: HashSet<PathBuf>,
}

impl Publisher {
    fn run(&mut self, jobs: Vec<Vec<Entry>>) -> Vec<Result<Vec<BlobId>>> {
        let mut outcomes = Vec::new();
        let mut rest = &jobs[..];
        while let Some(first) = rest.first() {
            let (mut count, mut files) = (1, first.len());
            while let Some(next) = rest.get(count).filter(|next| files + next.len() <= self.files_in_a_round) {
                files += next.len();
                count += 1;
            }
            outcomes.extend(self.run_round(&rest[..count]));
            rest = &rest[count..];
        }
        outcomes
    }

    fn run_round(&mut self, jobs: &[Vec<Entry>]) -> Vec<Result<Vec<BlobId>>> {
        let mut round = Round::default();
        let linked: Vec<_> = jobs.iter().map(|entries| self.link_all(entries, &mut round)).collect();
        let synced = round.sync();
        let conclude = |linked: Result<Linked>| {
            // The cause may be a folder that someone has removed.
            let linked = linked.inspect_err(|_| self.known_dirs.clear())?;
            linked.needs.iter().try_for_each(|index| synced[*index].clone())?;
            self.known_dirs.extend(linked.new_dirs);
            Ok(linked.created)
        };
        linked.into_iter().map(conclude).collect()
    }

    fn link_all<'a>(&self, entries: &'a [Entry], round: &mut Round<'a>) -> Result<Linked> {
        let mut linked = Linked::default();
        for entry in entries {
            for dir in [parent(&entry.blob), parent(&entry.manifest)] {
                // A new folder is named in its kind's folder, that in its database's, and that in the store's own.
                let levels = if self.known_dirs.contains(&dir) { 1 } else { 4 };
                let folders: Vec<_> = dir.ancestors().take(levels).map(PathBuf::from).collect();
                if levels > 1 {
                    require_mounted(&self.root)?;
                    fs::create_dir_all(&dir).doing("create the folder", &dir)?;
                    linked.new_dirs.push(dir);
                }
                linked.needs.extend(folders.into_iter().map(|folder| round.add(Unsynced::Folder(folder))));
            }
            match &entry.copy {
                // The key is this upload's alone, and what an interrupted attempt has left under it may be incomplete.
                Some(copy) => durable::rename_over(copy, &entry.blob)?,
                None => {
                    link_new(entry.staged.path(), &entry.blob)?;
                    linked.needs.push(round.add(Unsynced::Bytes(&entry.staged)));
                }
            }
            failpoint("store.linked").doing("link", &entry.blob)?;
            let mut file = File::create(&entry.draft).doing("create", &entry.draft)?;
            file.write_all(&entry.text).doing("write", &entry.draft)?;
            if durable::rename_new(&entry.draft, &entry.manifest)? {
                linked.created.push(entry.id);
                linked.needs.push(round.add(Unsynced::Manifest(file, &entry.manifest)));
            } else {
                drop(file);
                durable::remove(&entry.draft)?;
            }
        }
        Ok(linked)
    }
}

fn link_new(staged: &Path, blob: &Path) -> Result<()> {
    match fs::hard_link(staged, blob) {
        // An earlier attempt of the same commit made it.
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let length = |path| fs::metadata(path).map(|metadata| metadata.size()).doing("inspect", path);
            match length(staged)? == length(blob)? {
                true => Ok(()),
                false => Err(Error::Damaged(format!("{} exists with other bytes", blob.display()))),
            }
        }
        other => other.doing("link a staged file to", blob),
    }
}
