//! Finding the files and folders under the paths that the user has named, and what is wrong with any of them.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use chunkvault_wire::folders::check_name;
use walkdir::WalkDir;

use super::exclude::Exclusion;
use crate::cli::output;
use crate::client::upload::{FileState, LocalFile};

/// How many problems an error lists.
const LISTED_PROBLEMS: usize = 20;

/// A path that the user has named.
#[derive(Clone)]
pub struct Root {
    /// As it was typed.
    pub typed: PathBuf,
    /// With all links resolved.
    pub path: PathBuf,
    /// The name under which it is kept.
    pub name: String,
    /// For standard input: the temporary file that holds it. A vault has to know a file's size from the start.
    spooled: Option<Arc<File>>,
}

/// A file or a folder that can be uploaded.
pub struct Found {
    /// The way to it from its root, such as `a/b`. That of the root itself is empty.
    pub way: String,
    pub is_folder: bool,
    pub state: FileState,
}

/// Something that cannot be uploaded.
pub struct Problem {
    pub path: PathBuf,
    pub why: String,
}

impl Root {
    /// Resolves the named paths. It reads all of standard input if that is among them, under `stdin_name`.
    pub fn all(paths: &[PathBuf], stdin_name: Option<&str>) -> Result<Vec<Self>> {
        // Before `-` stood for standard input, it named a file.
        let is_stdin = |path: &PathBuf| path == Path::new("-") && (stdin_name.is_some() || !path.exists());
        match paths.iter().filter(|path| is_stdin(path)).count() {
            0 => ensure!(stdin_name.is_none(), "--name is the name of standard input, which is uploaded as `-`"),
            1 => ensure!(stdin_name.is_some(), "standard input has no name; give it one with --name"),
            _ => bail!("standard input can be named only once"),
        }
        let resolve = |path| match stdin_name.filter(|_| is_stdin(path)) {
            Some(name) => Self::of_stdin(name),
            None => Self::at(path),
        };
        paths.iter().map(resolve).collect()
    }

    fn at(typed: &Path) -> Result<Self> {
        let path = std::fs::canonicalize(typed).with_context(|| format!("cannot read {}", typed.display()))?;
        // A path such as `.` has no name until it is resolved.
        let Some(name) = typed.file_name().or(path.file_name()).unwrap_or_default().to_str() else {
            bail!("the name of {typed:?} is not UTF-8, so it could not come back as it is; rename it");
        };
        Ok(Self { typed: typed.into(), name: name.into(), path, spooled: None })
    }

    fn of_stdin(name: &str) -> Result<Self> {
        check_name(name).context("--name is a name, and --to gives its folder")?;
        if io::stdin().is_terminal() {
            output::note("reading standard input; end it with Ctrl-D");
        }
        let cannot_keep =
            || format!("cannot keep standard input in {}; TMPDIR sets that", std::env::temp_dir().display());
        let mut spooled = tempfile::tempfile().with_context(cannot_keep)?;
        io::copy(&mut io::stdin().lock(), &mut spooled).with_context(cannot_keep)?;
        Ok(Self { typed: "-".into(), path: "-".into(), name: name.into(), spooled: Some(Arc::new(spooled)) })
    }

    /// Returns the file at a way from this root.
    pub fn file(&self, way: &str, state: FileState) -> LocalFile {
        let path = if way.is_empty() { self.path.clone() } else { self.path.join(way) };
        LocalFile { path, state, spooled: self.spooled.clone() }
    }

    /// Returns what is at a way from this root, as the user would write it.
    pub fn shown(&self, way: impl AsRef<Path>) -> PathBuf {
        self.typed.iter().chain(way.as_ref()).collect()
    }

    /// Whether it stands for standard input.
    pub fn is_stdin(&self) -> bool {
        self.spooled.is_some()
    }
}

/// The root and all that is below it, each folder just before what it holds and the rest in the order of their names.
/// It follows symbolic links, and blocks the thread.
pub struct Walk {
    root: Root,
    exclusions: Vec<Exclusion>,
    entries: walkdir::IntoIter,
    has_begun: bool,
}

impl Walk {
    pub fn new(root: &Root, exclusions: &[Exclusion]) -> Self {
        let entries = WalkDir::new(&root.path).follow_links(true).sort_by_file_name().into_iter();
        Self { root: root.clone(), exclusions: exclusions.to_vec(), entries, has_begun: false }
    }

    fn is_excluded(&self, way: &Path, is_folder: bool) -> bool {
        if self.exclusions.is_empty() {
            return false;
        }
        let from_name: PathBuf = Path::new(&self.root.name).iter().chain(way).collect();
        let as_typed = self.root.shown(way);
        let ways = [way, &from_name, as_typed.strip_prefix("./").unwrap_or(&as_typed)].map(Path::to_string_lossy);
        let ways: Vec<_> = ways.iter().map(|way| way.trim_start_matches('/')).filter(|way| !way.is_empty()).collect();
        // A named folder is left out by its name, but a path such as `/build` means something inside it.
        let is_named_folder = is_folder && way.as_os_str().is_empty();
        let mut applicable = self.exclusions.iter().filter(|exclusion| !(is_named_folder && exclusion.is_path));
        let is_excluded = applicable.any(|exclusion| exclusion.covers(&ways, is_folder));
        if is_excluded && is_named_folder {
            output::note(format!("--exclude leaves out all of {}", self.root.typed.display()));
        }
        is_excluded
    }

    fn way_to(&self, path: Option<&Path>) -> PathBuf {
        path.and_then(|path| path.strip_prefix(&self.root.path).ok()).unwrap_or(Path::new("")).into()
    }

    /// Returns what an entry is, or why it cannot be uploaded.
    fn examine(entry: &walkdir::DirEntry, way: &Path) -> Result<Found, String> {
        let way = way.to_str().ok_or("has a name that is not UTF-8, so it could not come back as it is")?;
        let kind = entry.file_type();
        if !kind.is_file() && !kind.is_dir() {
            return Err("is neither a file nor a folder".into());
        }
        // Opening it shows that it can be read.
        let metadata = File::open(entry.path()).and_then(|file| file.metadata());
        let metadata = metadata.map_err(|error| format!("cannot be read: {error}"))?;
        Ok(Found { way: way.into(), is_folder: kind.is_dir(), state: FileState::of(&metadata) })
    }

    fn spooled_file(&self, spooled: &File) -> Result<Found, Problem> {
        match spooled.metadata() {
            Ok(metadata) => Ok(Found { way: String::new(), is_folder: false, state: FileState::of(&metadata) }),
            Err(error) => Err(Problem { path: self.root.typed.clone(), why: format!("cannot be read: {error}") }),
        }
    }
}

impl Iterator for Walk {
    type Item = Result<Found, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        if let Some(spooled) = &self.root.spooled {
            return is_first.then(|| self.spooled_file(spooled));
        }
        loop {
            let entry = match self.entries.next()? {
                Ok(entry) => entry,
                Err(error) => {
                    let way = self.way_to(error.path());
                    if self.is_excluded(&way, true) {
                        continue;
                    }
                    return Some(Err(Problem { path: self.root.shown(way), why: why_not_walked(&error) }));
                }
            };
            let way = self.way_to(Some(entry.path()));
            let is_folder = entry.file_type().is_dir();
            let found = (!self.is_excluded(&way, is_folder)).then(|| Self::examine(&entry, &way));
            if is_folder && !matches!(found, Some(Ok(_))) {
                self.entries.skip_current_dir();
            }
            if let Some(found) = found {
                return Some(found.map_err(|why| Problem { path: self.root.shown(way), why }));
            }
        }
    }
}

fn why_not_walked(error: &walkdir::Error) -> String {
    match error.io_error() {
        None => "is a link to a folder above it".into(),
        Some(cause) if cause.kind() == io::ErrorKind::NotFound && error.path().is_some_and(Path::is_symlink) => {
            "is a link to nothing".into()
        }
        Some(cause) => format!("cannot be read: {cause}"),
    }
}

/// Gathers what cannot be uploaded, so that the user hears of all of it at once.
pub struct Problems {
    are_skipped: bool,
    listed: Vec<String>,
    pub count: usize,
}

impl Problems {
    pub fn new(are_skipped: bool) -> Self {
        Self { are_skipped, listed: Vec::new(), count: 0 }
    }

    pub fn add(&mut self, Problem { path, why }: Problem) {
        let shown = path.to_str().map_or_else(|| format!("{path:?}"), output::plain);
        self.count += 1;
        if self.are_skipped {
            output::note(format!("left out: {shown} {why}"));
        } else if self.listed.len() < LISTED_PROBLEMS {
            self.listed.push(format!("  {shown} {why}"));
        }
    }

    /// Fails if there is any that is not to be skipped.
    pub fn require_none(&self) -> Result<()> {
        let more = match self.count - self.listed.len() {
            0 => String::new(),
            count => format!("\n  and {count} more"),
        };
        ensure!(
            self.listed.is_empty(),
            "nothing was sent, because:\n{}{more}\nLeave them out with --exclude PATTERN, or all with --skip-unusable",
            self.listed.join("\n")
        );
        Ok(())
    }
}
