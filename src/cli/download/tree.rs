//! Bringing a file or a folder of the vault to this machine, and skipping what is there already.
//!
//! Nothing is written outside the target. Names are checked as they are read from the server, and no symbolic link below
//! the target is followed.

use std::cell::{Cell, RefCell};
use std::fs::{self, Metadata, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, bail, ensure};
use chunkvault_base::environment::{Environment, timestamp};
use chunkvault_storage::{IoContext, blocking, durable};
use chunkvault_wire::folders::{Content, Entry, VaultPath};
use chunkvault_wire::time::Timestamp;
use futures_util::{TryStreamExt, stream};
use indicatif::ProgressBar;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT};

use crate::cli::home::state_dir;
use crate::cli::output;
use crate::client::download::{FileInfo, KnownFile};
use crate::client::folders::Entries;
use crate::client::upload::{FileState, LocalFile};
use crate::client::{Client, ClientError};

const OWNER_ONLY_MODE: u32 = 0o600;

/// One run of a download.
pub struct TreeDownload<'a> {
    client: &'a Client,
    /// What is downloaded, and where that goes.
    top: VaultPath,
    target: PathBuf,
    /// Where the local files go that are replaced, if the vault does not have their bytes.
    replaced_dir: PathBuf,
    /// A folder gets its time at the end, since each file that is put into it changes that.
    folder_times: RefCell<Vec<(PathBuf, Timestamp)>>,
    /// Whether each file has to be looked for, since the user may rather read from another region.
    has_regions: bool,
    bar: ProgressBar,
    fetched: Cell<usize>,
    skipped: Cell<usize>,
    failed: Cell<usize>,
}

impl<'a> TreeDownload<'a> {
    /// Downloads the listed file or folder to `target`. It goes on past a file that fails.
    pub async fn run(client: &'a Client, entries: Entries<'a>, target: PathBuf, parallel: usize) -> Result<()> {
        let started = timestamp(Environment::system().now_unix());
        let download = Self {
            client,
            top: entries.top.path.clone(),
            target,
            replaced_dir: state_dir().join("replaced").join(format!("{started}-{}", std::process::id())),
            folder_times: RefCell::default(),
            has_regions: !is_at_the_only_vault(client).await,
            bar: output::counter(),
            fetched: Cell::new(0),
            skipped: Cell::new(0),
            failed: Cell::new(0),
        };
        if entries.top.content.is_some() {
            download.fetch_file(&entries.top).await?;
        } else {
            download.fetch_folder(entries, parallel).await?;
        }
        download.bar.finish_and_clear();

        let (fetched, skipped, failed) = (download.fetched.get(), download.skipped.get(), download.failed.get());
        output::note(format!("{fetched} downloaded, {skipped} there already, in {}", download.target.display()));
        ensure!(failed == 0, "{failed} of the files and folders were not downloaded");
        Ok(())
    }

    async fn fetch_folder(&self, entries: Entries<'_>, parallel: usize) -> Result<()> {
        super::create_folder(Some(&self.target))?;
        self.note_folder_time(&entries.top);

        let files = stream::try_unfold((entries, Vec::new()), async |(mut entries, mut folders)| {
            let file = self.next_file(&mut entries, &mut folders).await?;
            anyhow::Ok(file.map(|file| (file, (entries, folders))))
        });
        let fetch = async |file: Entry| match self.fetch_file(&file).await {
            // Every other file would fail the same way.
            Err(error) if error.downcast_ref().is_some_and(is_about_the_server) => Err(error),
            outcome => {
                self.note_outcome(&file, outcome);
                Ok(())
            }
        };
        files.try_for_each_concurrent(parallel, fetch).await?;

        for (folder, modified) in self.folder_times.take() {
            // The target may be someone else's folder, whose time only they can set.
            _ = set_time(&folder, modified);
        }
        Ok(())
    }

    /// Returns the next file, and makes the folders that come before it. `made` has those above the current entry.
    async fn next_file(&self, entries: &mut Entries<'_>, made: &mut Vec<VaultPath>) -> Result<Option<Entry>> {
        while let Some(entry) = entries.next().await? {
            made.retain(|folder| entry.path.below(folder).is_some());
            // Its folder has failed, or was never listed. Either way a link may stand there.
            if entry.path.parent() != *made.last().unwrap_or(&self.top) {
                self.failed.update(|count| count + 1);
                continue;
            }
            if entry.content.is_some() {
                return Ok(Some(entry));
            }

            let path = self.local_path(&entry);
            let outcome = blocking(move || Ok(make_folder(&path))).await?;
            if outcome.is_ok() {
                self.note_folder_time(&entry);
                made.push(entry.path.clone());
            }
            self.note_outcome(&entry, outcome);
        }
        Ok(None)
    }

    async fn fetch_file(&self, entry: &Entry) -> Result<()> {
        let Some(content) = entry.content else { return Ok(()) };
        let path = self.local_path(entry);
        if self.is_there_already(entry, content, &path).await? {
            self.skipped.update(|count| count + 1);
        } else {
            let file = FileInfo { name: entry.path.name().into(), size: content.size, xxh3: content.xxh3 };
            // One File can be at two paths of a folder.
            let name_hash = xxhash_rust::xxh32::xxh32(file.name.as_bytes(), 0);
            let partial = path.with_file_name(format!("{}-{name_hash:08x}.part", content.file));
            let shown_bytes = AtomicU64::new(0);
            let bar = &self.bar;
            let progress = |bytes: u64, _| {
                bar.inc(bytes.saturating_sub(shown_bytes.swap(bytes, Ordering::Relaxed)));
            };
            let (replaced, draft) = (path.clone(), partial.clone());
            blocking(move || Ok(take_over_mode(&replaced, &draft))).await??;
            let known = KnownFile { id: content.file, info: file, partial: &partial, path: &path };
            self.client.download_known(&known, self.has_regions, &progress).await?;
            self.fetched.update(|count| count + 1);
        }

        let attributes = entry.attributes.clone();
        let modified = attributes.modified.unwrap_or(entry.changed_on);
        blocking(move || Ok(set_attributes(&path, modified, attributes.executable))).await?
    }

    /// Tells whether a local file has a version's bytes. If it has others, it makes sure that those will not be lost.
    async fn is_there_already(&self, entry: &Entry, content: Content, path: &Path) -> Result<bool> {
        let local_path = path.to_owned();
        let Some(local) = blocking(move || Ok(examine(local_path))).await?? else { return Ok(false) };
        if local.size == content.size && content.xxh3 == Some(local.digest) {
            return Ok(true);
        }
        ensure!(!local.is_link, "{} is a symbolic link to other bytes, and stays", path.display());

        // A path of the past may have no history today.
        let versions = self.client.versions(&entry.path).await.unwrap_or_default();
        let is_in_vault = versions.iter().filter_map(|version| version.content?.xxh3).any(|xxh3| xxh3 == local.digest);
        if !is_in_vault {
            let kept = self.replaced_dir.join(entry.path.below(&VaultPath::root()).unwrap_or_default());
            let (from, to) = (path.to_owned(), kept.clone());
            let keep = move || {
                durable::create_dir(to.parent().unwrap_or(&to))?;
                let copy = durable::copy(&from, &to)?;
                copy.set_permissions(Permissions::from_mode(OWNER_ONLY_MODE)).doing("protect", &to)?;
                durable::sync_dir(to.parent().unwrap_or(&to))
            };
            blocking(keep).await.context("it has changes that the vault lacks, of which no copy could be kept")?;
            let note =
                format!("{} had changes that the vault lacks; they are kept in {}", path.display(), kept.display());
            self.bar.suspend(|| output::note(note));
        }
        Ok(false)
    }

    fn local_path(&self, entry: &Entry) -> PathBuf {
        self.target.iter().chain(Path::new(entry.path.below(&self.top).unwrap_or_default())).collect()
    }

    fn note_folder_time(&self, folder: &Entry) {
        if let Some(modified) = folder.attributes.modified {
            self.folder_times.borrow_mut().push((self.local_path(folder), modified));
        }
    }

    fn note_outcome(&self, entry: &Entry, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.failed.update(|count| count + 1);
            self.bar.suspend(|| output::note(format!("cannot download {}: {error:#}", entry.path)));
        }
    }
}

async fn is_at_the_only_vault(client: &Client) -> bool {
    match client.regions().await.as_deref() {
        Ok([only]) => client.own_vault().await == Some(only.id),
        _ => false,
    }
}

/// Tells whether a failure is the server's or the sign-in's, and not one file's.
pub fn is_about_the_server(error: &ClientError) -> bool {
    matches!(error, ClientError::Unreachable { .. } | ClientError::Untrusted { .. } | ClientError::Limited { .. })
        || error.status() == Some(401)
}

/// A local file that is where a download would go.
struct Existing {
    size: u64,
    digest: chunkvault_base::Xxh3,
    is_link: bool,
}

fn examine(path: PathBuf) -> Result<Option<Existing>> {
    let Some(own) = metadata_of(&path)? else { return Ok(None) };
    let cannot_read = || format!("cannot read {}", path.display());
    let metadata = fs::metadata(&path).ok().filter(Metadata::is_file);
    let Some(metadata) = metadata else { bail!("{} is there, and is no file", path.display()) };
    let digest = LocalFile::at(path.clone(), FileState::of(&metadata)).digest().with_context(cannot_read)?;
    Ok(Some(Existing { size: metadata.len(), digest, is_link: own.is_symlink() }))
}

/// Returns what is at a path, without following a link.
fn metadata_of(path: &Path) -> Result<Option<Metadata>> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

fn make_folder(path: &Path) -> Result<()> {
    match metadata_of(path)? {
        None => fs::create_dir(path).with_context(|| format!("cannot create {}", path.display())),
        Some(existing) if existing.is_dir() => Ok(()),
        Some(existing) if existing.is_symlink() => {
            bail!("{} is a symbolic link, which is not followed", path.display())
        }
        Some(_) => bail!("{} is there, and is no folder", path.display()),
    }
}

/// Gives the file in which a download is gathered the readers of the one that it will replace, if there is one.
fn take_over_mode(replaced: &Path, partial: &Path) -> Result<()> {
    let Some(metadata) = metadata_of(replaced)? else { return Ok(()) };
    let file = fs::File::options().append(true).create(true).open(partial);
    let file = file.with_context(|| format!("cannot create {}", partial.display()))?;
    // Some file systems have no modes.
    _ = file.set_permissions(Permissions::from_mode(metadata.permissions().mode() & 0o777 | OWNER_ONLY_MODE));
    Ok(())
}

/// Gives a file its time and its executable bit, where those differ. What a link points to stays as it is.
fn set_attributes(path: &Path, modified: Timestamp, is_executable: bool) -> Result<()> {
    let Some(metadata) = metadata_of(path)?.filter(Metadata::is_file) else { return Ok(()) };
    let state = FileState::of(&metadata);
    if state.is_executable != is_executable {
        let mode = metadata.permissions().mode();
        // Whoever may read it may run it.
        let mode = if is_executable { mode | (mode & 0o444) >> 2 } else { mode & !0o111 };
        // Some file systems have no such bit, and the bytes are what matters.
        _ = fs::set_permissions(path, Permissions::from_mode(mode));
    }
    if state.modified != modified {
        set_time(path, modified).with_context(|| format!("cannot set the time of {}", path.display()))?;
    }
    Ok(())
}

fn set_time(path: &Path, modified: Timestamp) -> rustix::io::Result<()> {
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: modified.seconds(), tv_nsec: modified.subsec_nanos() },
    };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)
}
