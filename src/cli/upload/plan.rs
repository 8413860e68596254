//! Working out what an upload into a folder has to do, by holding the local tree against the vault's.
//!
//! Both come in the same order, so they are read side by side, and the steps go to a temporary file. Thus the memory
//! does not grow with the tree.

use std::collections::{HashSet, VecDeque};

use anyhow::{Context, Result, bail, ensure};
use chunkvault_base::environment::Environment;
use chunkvault_storage::blocking;
use chunkvault_wire::folders::requests::{List, PlacedFile, Placement};
use chunkvault_wire::folders::{Attributes, Audience, Content, Entry, VaultPath};
use serde::{Deserialize, Serialize};
use tokio::fs::File;
use tokio::io::{AsyncBufReadExt, AsyncSeekExt, AsyncWriteExt, BufReader, BufWriter, Lines};

use super::Upload;
use super::loose::too_large;
use super::walk::{Found, Problem, Problems, Root, Walk};
use crate::client::Client;
use crate::client::folders::Entries;
use crate::client::upload::{FileState, Uploader};

const WALKED_AT_A_TIME: usize = 500;
/// A file that was changed so lately could change again within one tick of its file system's clock, and keep its stamp.
const SETTLING_SECONDS: i64 = 2;
const CANNOT_KEEP: &str = "cannot keep the plan of the upload in a temporary file; TMPDIR says where that goes";

/// One thing that an upload does.
#[derive(Serialize, Deserialize)]
pub enum Step {
    NewFolder(Placement),
    /// A folder gets another time.
    OldFolder(Placement),
    /// A file has the same bytes, and gets other attributes.
    Unchanged(PlacedFile),
    Send(FileToSend),
}

/// A file whose bytes the vault lacks.
#[derive(Serialize, Deserialize)]
pub struct FileToSend {
    /// The place of its root among those of the upload.
    pub root: usize,
    pub way: String,
    pub state: FileState,
    pub placement: Placement,
    /// Otherwise it becomes a new version.
    pub is_new: bool,
}

/// All that an upload is to do.
pub struct Plan {
    /// The files that an earlier run has begun to send.
    pub resumed: Vec<FileToSend>,
    steps: Lines<BufReader<File>>,
    pub bytes_to_send: u64,
    pub unchanged_files: usize,
    pub skipped: usize,
}

impl Plan {
    /// Makes the plan, and fails if anything cannot be uploaded.
    pub async fn make(
        command: &Upload,
        client: &Client,
        uploader: &Uploader<'_>,
        roots: &[Root],
        folder: &VaultPath,
    ) -> Result<Self> {
        let mut planner = Planner {
            command,
            uploader,
            unfinished: uploader.unfinished_labels(),
            problems: command.problems(),
            steps: BufWriter::new(File::from_std(tempfile::tempfile().context(CANNOT_KEEP)?)),
            resumed: Vec::new(),
            bytes_to_send: 0,
            unchanged_files: 0,
            now_unix: Environment::system().now_unix().cast_signed(),
        };
        let nearest = nearest_folder(client, folder).await?;
        let above = Folder::of(&nearest);
        let mut is_folder_planned = false;
        let mut names = HashSet::new();
        for (index, root) in roots.iter().enumerate() {
            let top = folder.join(&root.name).with_context(|| format!("cannot keep {}", root.typed.display()))?;
            ensure!(names.insert(&root.name), "two of the named paths would both be {top}; give each its own --to");
            let remote = client.list_if_present(List { path: top.clone(), deep: true, ..List::default() }).await?;
            // If the root is there, so is its folder, although that may be hidden from the user.
            if remote.is_none() && above.may_write && !std::mem::replace(&mut is_folder_planned, true) {
                planner.plan_missing_folders(&nearest, folder).await?;
            }
            let folders = vec![above.clone()];
            planner.plan_root(Comparison { index, root, top, remote, folders, left_out: None }).await?;
        }
        planner.finish().await
    }

    /// Returns the next step.
    pub async fn next_step(&mut self) -> Result<Option<Step>> {
        let line = self.steps.next_line().await.context(CANNOT_KEEP)?;
        Ok(line.map(|line| serde_json::from_str(&line)).transpose()?)
    }
}

/// Returns the folder at a path, or else the nearest one above it.
async fn nearest_folder(client: &Client, path: &VaultPath) -> Result<Entry> {
    let mut path = path.clone();
    loop {
        match client.entry(&path).await? {
            Some(entry) if entry.content.is_some() => bail!("{path} is a file, and --to names a folder"),
            Some(entry) => return Ok(entry),
            None if path.is_root() => {
                bail!("this server has no folders; they need the built-in item server, of this version")
            }
            None => path = path.parent(),
        }
    }
}

/// A folder that the vault has, or that the upload makes.
#[derive(Clone)]
struct Folder {
    path: VaultPath,
    may_write: bool,
    is_private: bool,
    /// Its id. One that the upload makes has that of the nearest folder which exists.
    id: String,
    is_new: bool,
}

impl Folder {
    fn of(entry: &Entry) -> Self {
        let is_private = entry.audience == Audience::You;
        Self { path: entry.path.clone(), may_write: entry.may.write, is_private, id: entry.id.clone(), is_new: false }
    }
}

/// How far the comparison of one root has got.
struct Comparison<'a> {
    index: usize,
    root: &'a Root,
    /// Where the root goes.
    top: VaultPath,
    remote: Option<Entries<'a>>,
    /// The folders above the current path, the nearest last.
    folders: Vec<Folder>,
    /// The way to the last folder that had a problem. What it holds goes unmentioned.
    left_out: Option<String>,
}

impl Comparison<'_> {
    /// Returns what the vault has at a path. Paths must be asked for in their order.
    async fn remote_at(&mut self, path: &VaultPath) -> Result<Option<Entry>> {
        let Some(remote) = &mut self.remote else { return Ok(None) };
        if *path == self.top {
            return Ok(Some(remote.top.clone()));
        }
        while remote.peek().await?.is_some_and(|entry| entry.path <= *path) {
            if let Some(entry) = remote.next().await?.filter(|entry| entry.path == *path) {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// Returns the nearest folder above a path.
    fn folder_above(&mut self, path: &VaultPath) -> Result<Folder> {
        self.folders.retain(|folder| path.below(&folder.path).is_some());
        self.folders.last().cloned().context("the walk has left its folder")
    }
}

struct Planner<'a> {
    command: &'a Upload,
    uploader: &'a Uploader<'a>,
    /// The paths of the files that an earlier run has begun to send.
    unfinished: HashSet<String>,
    problems: Problems,
    steps: BufWriter<File>,
    resumed: Vec<FileToSend>,
    bytes_to_send: u64,
    unchanged_files: usize,
    now_unix: i64,
}

/// The step for a file or a folder, if it needs one, or else why it cannot be uploaded.
type Decision = Result<Option<Step>, String>;

impl Planner<'_> {
    /// Plans the folders from the `nearest` one that exists down to `folder`.
    async fn plan_missing_folders(&mut self, nearest: &Entry, folder: &VaultPath) -> Result<()> {
        let mut path = nearest.path.clone();
        for name in folder.names().skip(nearest.path.depth()) {
            path = path.join(name)?;
            let within = Some(nearest.id.clone());
            self.add(Step::NewFolder(Placement { path: path.clone(), within, ..Placement::default() })).await?;
        }
        Ok(())
    }

    async fn plan_root(&mut self, mut comparison: Comparison<'_>) -> Result<()> {
        let mut walk = Walk::new(comparison.root, &self.command.exclude);
        loop {
            let next_lot = move || Ok((walk.by_ref().take(WALKED_AT_A_TIME).collect::<VecDeque<_>>(), walk));
            let (lot, rest) = blocking(next_lot).await?;
            if lot.is_empty() {
                return Ok(());
            }
            walk = rest;
            for found in lot {
                match found {
                    Ok(found) => self.plan(&mut comparison, found).await?,
                    Err(problem) => self.problems.add(problem),
                }
            }
        }
    }

    async fn plan(&mut self, comparison: &mut Comparison<'_>, found: Found) -> Result<()> {
        if comparison.left_out.as_ref().is_some_and(|folder| std::path::Path::new(&found.way).starts_with(folder)) {
            return Ok(());
        }
        let names = found.way.split('/').filter(|name| !name.is_empty());
        let decision = match names.clone().try_fold(comparison.top.clone(), |path, name| path.join(name)) {
            Ok(path) => self.decide(comparison, &found, path).await?,
            Err(error) => Err(format!("cannot be kept: {error}")),
        };
        match decision {
            Ok(Some(step)) => self.add(step).await?,
            Ok(None) => {}
            Err(why) => {
                self.problems.add(Problem { path: comparison.root.shown(&found.way), why });
                comparison.left_out = Some(found.way);
            }
        }
        Ok(())
    }

    async fn decide(&mut self, comparison: &mut Comparison<'_>, found: &Found, path: VaultPath) -> Result<Decision> {
        let remote = comparison.remote_at(&path).await?;
        let above = comparison.folder_above(&path)?;
        // What is in a private folder inherits that, so that the folder can later be shared as a whole.
        let is_private_already =
            above.is_private && remote.as_ref().is_none_or(|known| known.audience == Audience::You);
        let private = self.command.private && (found.way.is_empty() || !is_private_already);
        let restricted = remote.as_ref().filter(|known| known.audience != Audience::Everyone);
        let within = Some(restricted.map_or(&above.id, |known| &known.id).clone());
        // An earlier run's transaction goes on before any folder is made.
        if above.is_new || above.path != path.parent() {
            self.unfinished.remove(path.as_str());
        }

        let placement = Placement { attributes: self.attributes_of(found), private, within, path };
        let Some(remote) = remote else {
            if !above.may_write {
                return Ok(Err(format!("would go into {}, to which you may not write", above.path)));
            }
            if !found.is_folder {
                return Ok(self.send(comparison, found, placement, true));
            }
            let is_private = above.is_private || private;
            comparison.folders.push(Folder { path: placement.path.clone(), is_private, is_new: true, ..above });
            return Ok(Ok(Some(Step::NewFolder(placement))));
        };

        let Some(content) = remote.content else {
            if !found.is_folder {
                return Ok(Err(format!("is a file, and {} is a folder", remote.path)));
            }
            let needs_time = remote.may.write && remote.attributes.modified != placement.attributes.modified;
            comparison.folders.push(Folder::of(&remote));
            return Ok(Ok(needs_time.then_some(Step::OldFolder(placement))));
        };
        if found.is_folder {
            return Ok(Err(format!("is a folder, and {} is a file", remote.path)));
        }
        self.decide_on_known_file(comparison, found, placement, &remote, content).await
    }

    async fn decide_on_known_file(
        &mut self,
        comparison: &Comparison<'_>,
        found: &Found,
        placement: Placement,
        remote: &Entry,
        content: Content,
    ) -> Result<Decision> {
        let needs_privacy = placement.private && (remote.audience != Audience::You || found.way.is_empty());
        if needs_privacy && !(remote.may.share && remote.may.write) {
            return Ok(Err(format!("is {}, which you may not make private", remote.path)));
        }

        let mut is_unchanged = remote.attributes.stamp == Some(found.state.stamp());
        if !is_unchanged && content.size == found.state.size {
            let file = comparison.root.file(&found.way, found.state);
            match blocking(move || Ok(file.digest())).await? {
                Ok(digest) => is_unchanged = content.xxh3 == Some(digest),
                Err(error) => return Ok(Err(format!("cannot be read: {error}"))),
            }
        }

        if is_unchanged {
            self.unchanged_files += 1;
            let needs_update = remote.may.write && (needs_privacy || remote.attributes != placement.attributes);
            return Ok(Ok(needs_update.then_some(Step::Unchanged(PlacedFile { file: content.file, placement }))));
        }
        if !remote.may.write {
            return Ok(Err(format!("differs from {}, to which you may not write", remote.path)));
        }
        Ok(self.send(comparison, found, placement, false))
    }

    fn send(&self, comparison: &Comparison<'_>, found: &Found, placement: Placement, is_new: bool) -> Decision {
        if let Some(problem) = too_large(comparison.root, found, self.uploader) {
            return Err(problem.why);
        }
        let way = found.way.clone();
        Ok(Some(Step::Send(FileToSend { root: comparison.index, way, state: found.state, placement, is_new })))
    }

    fn attributes_of(&self, Found { is_folder, state, .. }: &Found) -> Attributes {
        let has_settled = state.touched.seconds() < self.now_unix - SETTLING_SECONDS;
        let stamp = (has_settled && !is_folder).then(|| state.stamp());
        Attributes { modified: Some(state.modified), executable: state.is_executable && !is_folder, stamp }
    }

    async fn add(&mut self, step: Step) -> Result<()> {
        if let Step::Send(file) = &step {
            self.bytes_to_send += file.state.size;
        }
        match step {
            Step::Send(file) if self.unfinished.contains(file.placement.path.as_str()) => self.resumed.push(file),
            step => {
                let line = serde_json::to_string(&step)? + "\n";
                self.steps.write_all(line.as_bytes()).await.context(CANNOT_KEEP)?;
            }
        }
        Ok(())
    }

    async fn finish(mut self) -> Result<Plan> {
        self.problems.require_none()?;
        self.steps.flush().await.context(CANNOT_KEEP)?;
        let mut file = self.steps.into_inner();
        file.rewind().await.context(CANNOT_KEEP)?;
        Ok(Plan {
            resumed: self.resumed,
            steps: BufReader::new(file).lines(),
            bytes_to_send: self.bytes_to_send,
            unchanged_files: self.unchanged_files,
            skipped: self.problems.count,
        })
    }
}
