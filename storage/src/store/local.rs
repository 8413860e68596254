//! Publishing to a local folder. object_store would sync each file and folder by itself, and copy the
//! bytes; this links them, and lets concurrent commits share one sync. A power cut before that sync may
//! leave a torn manifest, which releasing the claim removes.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Claim, NewFile, keys, records};
use crate::durable::{self, BatchSync};
use crate::{Error, GroupCommit, IoContext, NodeId, Result, blocking, failpoint};

/// One file's paths.
struct Entry {
    staged: PathBuf,
    /// Present when the bytes have to be copied from another file system.
    copy: Option<PathBuf>,
    blob: PathBuf,
    draft: PathBuf,
    manifest: PathBuf,
    text: Vec<u8>,
}

pub(super) struct LocalStore {
    root: PathBuf,
    drafts: PathBuf,
    can_link: bool,
    /// Returns which manifests it created.
    publisher: GroupCommit<Vec<Entry>, Result<Vec<bool>>>,
}

impl LocalStore {
    /// Blocks.
    pub fn open(root: &Path, staging: &Path, node: NodeId) -> Result<Self> {
        let drafts = root.join(keys::drafts(node));
        durable::create_dir(&drafts)?;
        for entry in fs::read_dir(&drafts).doing("list", &drafts)? {
            durable::remove(&entry.doing("list", &drafts)?.path())?;
        }
        // Trying it is the only test: two mounts of one device refuse links too.
        let (probe, linked) = (staging.join("link-probe"), drafts.join("link-probe"));
        let can_link = fs::write(&probe, "").and_then(|()| fs::hard_link(&probe, &linked)).is_ok();
        durable::remove(&probe)?;
        durable::remove(&linked)?;
        let mut publisher = Publisher { sync: BatchSync::open(root)?, known_dirs: HashSet::new() };
        let publisher = GroupCommit::spawn("publish", move |jobs| publisher.run(jobs))?;
        Ok(Self { root: root.into(), drafts, can_link, publisher })
    }

    fn entries(&self, files: &[NewFile]) -> Result<Vec<Entry>> {
        let entry = |NewFile { manifest, staged }: &NewFile| {
            Ok(Entry {
                staged: staged.path().into(),
                copy: (!self.can_link).then(|| self.drafts.join(manifest.blob.to_string())),
                blob: self.root.join(keys::blob(&manifest.key(), manifest.blob).as_ref()),
                draft: self.drafts.join(format!("{}.json", manifest.blob)),
                manifest: self.root.join(keys::manifest(&manifest.key()).as_ref()),
                text: records::encode_with_check(manifest)?,
            })
        };
        files.iter().map(entry).collect()
    }

    /// A long copy must not hold up the thread that all commits share.
    pub async fn place(&self, files: &[NewFile]) -> Result<()> {
        if self.can_link {
            return Ok(());
        }
        let entries = self.entries(files)?;
        blocking(move || entries.iter().try_for_each(copy)).await
    }

    pub async fn claim(&self, files: &[NewFile]) -> Result<Vec<bool>> {
        self.publisher.submit(self.entries(files)?).await?
    }

    pub async fn repair(&self, file: &NewFile) -> Result<()> {
        let (entries, draft) =
            (self.entries(std::slice::from_ref(file))?, self.drafts.join(file.staged.id().to_string()));
        blocking(move || {
            entries.into_iter().try_for_each(|entry| {
                durable::remove(&draft)?;
                let linked = fs::hard_link(&entry.staged, &draft);
                linked.or_else(|_| fs::copy(&entry.staged, &draft).map(drop)).doing("copy a staged file to", &draft)?;
                durable::create_dir(&parent(&entry.blob))?;
                durable::replace(&fs::File::open(&draft).doing("open", &draft)?, &draft, &entry.blob)
            })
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

fn parent(path: &Path) -> PathBuf {
    path.parent().unwrap_or(path).into()
}

fn copy(entry: &Entry) -> Result<()> {
    let Some(copy) = &entry.copy else { return Ok(()) };
    // A leftover may be linked to a blob, and must not be overwritten in place.
    durable::remove(copy)?;
    fs::copy(&entry.staged, copy).doing("copy a staged file to", copy)?;
    durable::sync_file(&fs::File::open(copy).doing("open", copy)?, copy)
}

struct Publisher {
    sync: BatchSync,
    known_dirs: HashSet<PathBuf>,
}

impl Publisher {
    fn run(&mut self, jobs: Vec<Vec<Entry>>) -> Vec<Result<Vec<bool>>> {
        let (mut files, mut dirs, mut outcomes) = (Vec::<&Path>::new(), BTreeSet::new(), Vec::new());
        for entries in &jobs {
            let outcome: Result<Vec<bool>> = entries.iter().map(|entry| self.link(entry, &mut dirs)).collect();
            for (entry, is_created) in entries.iter().zip(outcome.iter().flatten()) {
                files.extend([Some(&*entry.blob), is_created.then_some(&entry.manifest)].into_iter().flatten());
                dirs.extend([parent(&entry.blob), parent(&entry.manifest)]);
            }
            outcomes.push(outcome);
        }
        let synced = self.sync.all(&files, &Vec::from_iter(dirs));
        if synced.is_err() {
            self.known_dirs.clear();
        }
        outcomes.into_iter().map(|outcome| synced.clone().and(outcome)).collect()
    }

    /// Adds to `dirs` the folders that need a sync because a new folder is in them.
    fn link(&mut self, entry: &Entry, dirs: &mut BTreeSet<PathBuf>) -> Result<bool> {
        for dir in [parent(&entry.blob), parent(&entry.manifest)] {
            if !self.known_dirs.contains(&dir) {
                fs::create_dir_all(&dir).doing("create the folder", &dir)?;
                // Its kind's folder, its database's, and the store's own.
                dirs.extend(dir.ancestors().skip(1).take(3).map(PathBuf::from));
                self.known_dirs.insert(dir);
            }
        }
        let linked = match &entry.copy {
            Some(copy) => durable::rename_new(copy, &entry.blob).and_then(|_| durable::remove(copy)),
            None => link_new(&entry.staged, &entry.blob),
        };
        let claimed = linked
            .and_then(|()| failpoint("store.linked").doing("link", &entry.blob))
            .and_then(|()| fs::write(&entry.draft, &entry.text).doing("write", &entry.draft))
            .and_then(|()| durable::rename_new(&entry.draft, &entry.manifest));
        match claimed {
            Ok(true) => {}
            Ok(false) => durable::remove(&entry.draft)?,
            // The cause may be a folder that someone has removed.
            Err(_) => self.known_dirs.clear(),
        }
        claimed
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
