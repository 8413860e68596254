//! An upload without `--to`. Its files are in no folder, and the list that it prints is the way back to them.

use std::collections::{BTreeSet, HashMap};
use std::io::IsTerminal;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use chunkvault_base::FileId;

use super::walk::{Found, Problem, Problems, Root, Walk};
use super::{Upload, with_advice};
use crate::cli::output;
use crate::client::upload::{Description, Outgoing, Uploader};

/// A file, and which of the roots it is under.
struct Listed {
    root: usize,
    found: Found,
}

/// Uploads the files in one transaction, and once all are committed prints the id and label of each.
pub async fn upload(command: &Upload, roots: Vec<Root>) -> Result<()> {
    let mut problems = command.problems();
    let mut listed = find_files(command, &roots, &mut problems);
    problems.require_none()?;
    ensure!(!listed.is_empty(), "there is no file to upload in what was named");

    let client = command.connection.connect_patiently(command.retry_for).await?;
    if command.private && !client.has_built_in_item_server().await? {
        bail!(
            "this item server has no private files, so nothing was uploaded; --private needs the built-in one of this version"
        );
    }
    let mut uploader = Uploader::new(&client, command.options(&roots)).await.map_err(with_advice)?;
    listed.retain(|Listed { root, found }| {
        let problem = too_large(&roots[*root], found, &uploader);
        problem.map(|problem| problems.add(problem)).is_none()
    });
    problems.require_none()?;

    let labels = labels(&roots, &listed)?;
    let files = outgoing(command, &roots, &listed, &labels);
    require_one_transaction(&files, &uploader)?;
    if command.dry_run {
        return labels.iter().try_for_each(|label| output::line(format!("new\t{}", output::plain(label))));
    }

    uploader.resume().await.map_err(with_advice)?;
    let bar = output::progress_bar(files.iter().map(|file| file.local.state.size).sum());
    let outcomes = uploader.upload(&files, &|bytes| bar.inc(bytes)).await;
    bar.finish_and_clear();

    let mut ids = HashMap::new();
    for (file, outcome) in files.iter().zip(outcomes.map_err(with_advice_on_size)?) {
        ids.insert(&file.description.label, outcome?);
    }
    for label in &labels {
        output::line(format!("{}\t{}", ids[label], output::plain(label)))?;
    }
    if std::io::stderr().is_terminal() {
        output::note("These files are in no folder. With --to /FOLDER the vault keeps their paths and versions.");
    }
    Ok(())
}

fn find_files(command: &Upload, roots: &[Root], problems: &mut Problems) -> Vec<Listed> {
    let mut listed = Vec::new();
    for (index, root) in roots.iter().enumerate() {
        for found in Walk::new(root, &command.exclude) {
            match found {
                Err(problem) => problems.add(problem),
                Ok(found) if found.is_folder => {}
                Ok(found) => match why_not_listable(&label(&root.name, &found.way)) {
                    Some(why) => problems.add(Problem { path: root.shown(&found.way), why: why.into() }),
                    None => listed.push(Listed { root: index, found }),
                },
            }
        }
    }
    listed
}

/// Says why the printed list could not bring back the file with this label, if that is so.
fn why_not_listable(label: &str) -> Option<&'static str> {
    // A File keeps its own name, but its folders' names stand only in the list.
    if folders_of(label).contains(char::is_control) {
        return Some("is in a folder whose name has a control character, which only --to keeps");
    }
    if label.rsplit('/').next().is_some_and(|name| name.trim().is_empty()) {
        return Some("has a name of nothing but spaces, which only --to keeps");
    }
    None
}

/// Returns the problem of a file that is larger than the vault allows.
pub fn too_large(root: &Root, found: &Found, uploader: &Uploader<'_>) -> Option<Problem> {
    let most = uploader.limits.max_file_bytes;
    let why = || format!("is larger than the server's --max-file-size, {}", output::size(most));
    (found.state.size > most).then(|| Problem { path: root.shown(&found.way), why: why() })
}

fn label(prefix: &str, way: &str) -> String {
    let parts: Vec<_> = [prefix, way].into_iter().filter(|part| !part.is_empty()).collect();
    let label = parts.join("/");
    // A list's reader would take the space for a part of the gap after the id.
    if folders_of(&label).starts_with(char::is_whitespace) { format!("./{label}") } else { label }
}

fn folders_of(label: &str) -> &str {
    label.rsplit_once('/').map_or("", |(folders, _)| folders)
}

/// Returns each file's path from its root's name. Where two files would have one path, their roots get as many of the
/// folders above them as tell them apart.
fn labels(roots: &[Root], listed: &[Listed]) -> Result<Vec<String>> {
    let mut prefixes: Vec<_> = roots.iter().map(|root| root.name.clone()).collect();
    loop {
        let labels: Vec<_> = listed.iter().map(|file| label(&prefixes[file.root], &file.found.way)).collect();
        let clashing = clashing_roots(roots, listed, &labels);
        let Some(first) = clashing.first().copied() else { return Ok(labels) };

        let mut has_grown = false;
        for index in clashing {
            if let Some(longer) = longer_prefix(&roots[index], &prefixes[index]) {
                prefixes[index] = longer;
                has_grown = true;
            }
        }
        let typed = roots[first].typed.display();
        ensure!(has_grown, "{typed} and another path would be listed under one name; upload them one at a time");
    }
}

/// Returns the roots of the files that have the label of another file, or of a folder.
fn clashing_roots(roots: &[Root], listed: &[Listed], labels: &[String]) -> BTreeSet<usize> {
    let source = |file: &Listed| roots[file.root].file(&file.found.way, file.found.state).path;
    let mut by_label: HashMap<&str, Vec<&Listed>> = HashMap::new();
    for (label, file) in labels.iter().zip(listed) {
        by_label.entry(label).or_default().push(file);
    }

    let mut clashing = BTreeSet::new();
    for (label, file) in labels.iter().zip(listed) {
        let folders = label.match_indices('/').map(|(end, _)| &label[..end]);
        let namesakes = by_label[label.as_str()].iter().filter(|other| source(other) != source(file));
        for other in folders.filter_map(|folder| by_label.get(folder)).flatten().chain(namesakes) {
            clashing.extend([file.root, other.root]);
        }
    }
    clashing
}

/// Returns a root's prefix with one more of the folders above it, if there is one that a list can hold.
fn longer_prefix(root: &Root, prefix: &str) -> Option<String> {
    let typed_folder = root.typed.file_name().and(root.typed.parent());
    let folder = match typed_folder {
        Some(folder) => std::fs::canonicalize(Path::new(".").join(folder)).ok()?,
        None => root.path.parent()?.into(),
    };
    let name = folder.ancestors().nth(prefix.matches('/').count())?.file_name()?.to_str()?;
    (!root.is_stdin() && !name.contains(char::is_control)).then(|| format!("{name}/{prefix}"))
}

/// Returns the files to send. One that was named twice is sent once.
fn outgoing(command: &Upload, roots: &[Root], listed: &[Listed], labels: &[String]) -> Vec<Outgoing> {
    let mut seen = BTreeSet::new();
    let mut files = Vec::new();
    for (Listed { root, found }, label) in listed.iter().zip(labels) {
        if seen.insert(label) {
            let name = label.rsplit('/').next().unwrap_or(label).into();
            let description = Description { label: label.clone(), name, is_private: command.private, placement: None };
            files.push(Outgoing { local: roots[*root].file(&found.way, found.state), description });
        }
    }
    files
}

fn require_one_transaction(files: &[Outgoing], uploader: &Uploader<'_>) -> Result<()> {
    const ADVICE: &str = "so nothing was sent. With --to FOLDER, an upload takes as many transactions as it needs";

    let (count, limits) = (files.len(), uploader.limits);
    ensure!(
        count <= limits.max_files,
        "{count} files are more than the server's --max-files ({}), {ADVICE}",
        limits.max_files
    );
    let named = files.iter().map(|file| file.description.named(FileId(0), file.local.state.size));
    let commit_bytes: usize = named.map(|file| file.commit_bytes()).sum();
    ensure!(
        commit_bytes <= limits.max_commit_bytes,
        "the list of {count} files passes the server's --max-commit-size, {ADVICE}"
    );
    Ok(())
}

fn with_advice_on_size(error: crate::client::ClientError) -> anyhow::Error {
    if !error.is_too_large_for_proxy() {
        return with_advice(error);
    }
    anyhow::anyhow!(
        "a proxy has refused a request that cannot be made smaller: {error}. Upload fewer files, or use --to FOLDER, \
         which commits them in parts"
    )
}
