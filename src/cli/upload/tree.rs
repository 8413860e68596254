//! An upload with `--to`: carrying out its plan, in as many transactions as that takes.

use std::fmt::Display;

use anyhow::{Result, ensure};
use chunkvault_base::FileId;
use chunkvault_wire::folders::VaultPath;
use chunkvault_wire::folders::requests::Put;
use indicatif::ProgressBar;

use super::plan::{FileToSend, Plan, Step};
use super::walk::Root;
use super::{Upload, with_advice};
use crate::cli::output;
use crate::client::upload::{Description, Outgoing, Uploader};
use crate::client::{Client, ClientError};

/// A transaction has at most this many files. More would gain little, and keep other users' changes waiting.
const BATCH_FILES: usize = 250;
/// A transaction ends once it has this many bytes, so that what has been sent is soon safe.
const BATCH_BYTES: u64 = 1 << 30;
/// The size of a commit or another list, which is well within what proxies allow by default.
const REQUEST_BYTES: usize = 512 << 10;

/// Uploads what differs, and prints the id and path of each file as it is committed.
pub async fn upload(command: &Upload, roots: Vec<Root>, folder: &VaultPath) -> Result<()> {
    let client = command.connection.connect_patiently(command.retry_for).await?;
    client.require_built_in_item_server("--to").await?;
    let mut uploader = Uploader::new(&client, command.options(&roots)).await.map_err(with_advice)?;
    if !command.dry_run {
        uploader.resume().await.map_err(with_advice)?;
        uploader.forget_committed();
    }

    let mut plan = Plan::make(command, &client, &uploader, &roots, folder).await?;
    let tally = if command.dry_run {
        print_plan(&mut plan).await?
    } else {
        let run = Run {
            client: &client,
            request_bytes: REQUEST_BYTES.min(uploader.limits.max_commit_bytes),
            uploader,
            roots: &roots,
            bar: output::progress_bar(plan.bytes_to_send),
            tally: Tally::default(),
        };
        run.carry_out(&mut plan).await?
    };

    let verb = if command.dry_run { "would send" } else { "sent" };
    let skipped = if plan.skipped > 0 { format!(", {} left out", plan.skipped) } else { String::new() };
    let Tally { new, changed, bytes, failed } = tally;
    let unchanged = plan.unchanged_files;
    output::note(format!(
        "{new} new, {changed} changed, {unchanged} unchanged{skipped}; {verb} {}",
        output::size(bytes)
    ));
    ensure!(failed == 0, "{failed} of the files were not committed; the same command tries them again");
    Ok(())
}

/// The files that have been dealt with.
#[derive(Default)]
struct Tally {
    new: usize,
    changed: usize,
    bytes: u64,
    failed: usize,
}

impl Tally {
    fn count(&mut self, file: &FileToSend) {
        *(if file.is_new { &mut self.new } else { &mut self.changed }) += 1;
        self.bytes += file.state.size;
    }
}

async fn print_plan(plan: &mut Plan) -> Result<Tally> {
    let mut tally = Tally::default();
    while let Some(step) = plan.next_step().await? {
        match step {
            Step::NewFolder(folder) => output::line(format!("new\t{}/", output::plain(folder.path.as_str())))?,
            Step::Send(file) => {
                let word = if file.is_new { "new" } else { "changed" };
                output::line(format!("{word}\t{}", output::plain(file.placement.path.as_str())))?;
                tally.count(&file);
            }
            Step::OldFolder(_) | Step::Unchanged(_) => {}
        }
    }
    Ok(tally)
}

/// The steps that go to the server together.
#[derive(Default)]
struct Batch {
    /// Those that send no bytes. They go first, since they make the folders.
    others: Vec<Step>,
    files: Vec<FileToSend>,
    file_bytes: u64,
    /// How long the larger of its two requests can be, at most.
    request_bytes: usize,
}

struct Run<'a> {
    client: &'a Client,
    uploader: Uploader<'a>,
    roots: &'a [Root],
    /// It shrinks when a proxy refuses a request.
    request_bytes: usize,
    bar: ProgressBar,
    tally: Tally,
}

impl Run<'_> {
    async fn carry_out(mut self, plan: &mut Plan) -> Result<Tally> {
        self.send(&std::mem::take(&mut plan.resumed)).await?;
        self.uploader.finish().await;

        let mut batch = Batch::default();
        while let Some(step) = plan.next_step().await? {
            let step_bytes = match &step {
                Step::Send(file) => self.outgoing(file).description.named(FileId(0), file.state.size).commit_bytes(),
                other => serde_json::to_vec(other)?.len(),
            };
            if self.is_full(&batch, step_bytes) {
                self.flush(std::mem::take(&mut batch)).await?;
            }
            batch.request_bytes += step_bytes;
            match step {
                Step::Send(file) => {
                    batch.file_bytes += file.state.size;
                    batch.files.push(file);
                }
                other => batch.others.push(other),
            }
        }
        self.flush(batch).await?;
        self.bar.finish_and_clear();
        Ok(self.tally)
    }

    fn is_full(&self, batch: &Batch, step_bytes: usize) -> bool {
        let known_to_pass = self.uploader.shrunk_request_bytes().map_or(usize::MAX, |bytes| bytes as usize);
        batch.request_bytes + step_bytes > self.request_bytes.min(known_to_pass)
            || batch.files.len() >= BATCH_FILES.min(self.uploader.limits.max_files)
            || batch.others.len() >= BATCH_FILES
            || batch.file_bytes >= BATCH_BYTES
    }

    async fn flush(&mut self, batch: Batch) -> Result<()> {
        let mut waiting = vec![&batch.others[..]];
        while let Some(steps) = waiting.pop() {
            if let Err(error) = self.put(steps).await {
                waiting.extend(self.halves(steps, error)?);
            }
        }
        self.send(&batch.files).await
    }

    async fn put(&self, steps: &[Step]) -> Result<(), ClientError> {
        let mut put = Put::default();
        for step in steps {
            match step {
                Step::NewFolder(folder) | Step::OldFolder(folder) => put.folders.push(folder.clone()),
                Step::Unchanged(file) => put.unchanged.push(file.clone()),
                Step::Send(_) => {}
            }
        }
        if !steps.is_empty() {
            self.client.retrying(|| self.client.call(&put)).await?;
        }
        Ok(())
    }

    async fn send(&mut self, files: &[FileToSend]) -> Result<()> {
        let mut waiting = vec![files];
        while let Some(files) = waiting.pop() {
            if files.is_empty() {
                continue;
            }
            let outgoing: Vec<_> = files.iter().map(|file| self.outgoing(file)).collect();
            let position = self.bar.position();
            let outcomes = match self.uploader.upload(&outgoing, &|bytes| self.bar.inc(bytes)).await {
                Ok(outcomes) => outcomes,
                Err(error) => {
                    self.bar.set_position(position);
                    match files.iter().position(|file| is_refusal_of(file, &error)) {
                        Some(index) => {
                            self.note_failure(&files[index], "has the path of something that you may not see");
                            waiting.extend([&files[index + 1..], &files[..index]]);
                        }
                        None => waiting.extend(self.halves(files, error)?),
                    }
                    continue;
                }
            };
            for (file, outcome) in files.iter().zip(outcomes) {
                match outcome {
                    Ok(id) => self.note_success(file, id),
                    Err(why) => self.note_failure(file, why),
                }
            }
        }
        Ok(())
    }

    fn note_success(&mut self, file: &FileToSend, id: FileId) {
        self.tally.count(file);
        // The vault has the paths, so the upload goes on even if no one reads this.
        _ = self.bar.suspend(|| output::line(format!("{id}\t{}", output::plain(file.placement.path.as_str()))));
    }

    fn note_failure(&mut self, file: &FileToSend, why: impl Display) {
        self.tally.failed += 1;
        let path = self.roots[file.root].shown(&file.way);
        self.bar.suspend(|| output::note(format!("not committed: {} {why}", path.display())));
    }

    /// Splits a list whose request a proxy has refused for its size, the first half last. Any other failure is final.
    fn halves<'b, T>(&mut self, list: &'b [T], error: ClientError) -> Result<[&'b [T]; 2]> {
        if !error.is_too_large_for_proxy() || list.len() < 2 {
            return Err(with_advice(error));
        }
        self.request_bytes /= 2;
        let (first, second) = list.split_at(list.len() / 2);
        Ok([second, first])
    }

    fn outgoing(&self, file: &FileToSend) -> Outgoing {
        let FileToSend { root, way, state, placement, .. } = file;
        let description = Description {
            label: placement.path.as_str().into(),
            // A File must have a name that is not blank. The path keeps the true one.
            name: Some(placement.path.name()).filter(|name| !name.trim().is_empty()).unwrap_or("_").into(),
            is_private: placement.private,
            placement: Some(placement.clone()),
        };
        Outgoing { local: self.roots[*root].file(way, *state), description }
    }
}

/// Tells whether a commit was refused for this one file. The plan cannot know of a namesake that is hidden from the user.
fn is_refusal_of(file: &FileToSend, error: &ClientError) -> bool {
    let ending = format!(" to {}", file.placement.path);
    matches!(error, ClientError::Refused { status: 403, message, .. } if message.ends_with(&ending))
}
