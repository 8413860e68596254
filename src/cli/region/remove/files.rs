//! Making sure that every file of a leaving region has a good copy elsewhere.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use chunkvault_base::extension::{GivenUpCopy, REGION_FILES_PATH};
use chunkvault_base::{FileId, FileRecord, Region, VaultId};
use futures_util::{StreamExt, stream};
use http::Method;
use serde_json::json;

use super::Removal;
use crate::cli::output;
use crate::cli::region::add_rule;
use crate::client::peers::task_query;
use crate::client::trash::{Scope, VaultTrash};
use crate::client::{ClientError, parse_json};
use crate::upstream::{Rule, linked_id, rows};
use crate::vault::{CopyState, Task, TrashEntry};

const FILES_AT_ONCE: usize = 8;
const POLLING_PAUSE: Duration = Duration::from_millis(100);
/// Clients that still upload to the region keep it from becoming empty. After this many passes, the command says so.
const MAX_PASSES: usize = 5;
/// So many failures in a row have one cause, such as a full disk, and the other files would only fail too.
const MAX_FAILURES_IN_A_ROW: u32 = 32;

/// What has become of the leaving region's files.
#[derive(Default)]
pub(super) struct Tally {
    pub moved: u64,
    pub held_elsewhere: u64,
    pub failed: u64,
    failures_in_a_row: u32,
}

impl Removal<'_> {
    /// Sees to the region's trash, and then to the files that it holds.
    pub(super) async fn save_files(&self) -> Result<Tally> {
        // A vault takes only the copies that a rule allows. The rule goes with the region.
        let (source, targets) = (self.leaving.id, vec![self.heir.id]);
        let rule = Rule { source, targets, on_demand: true, moves: false, extensions: Vec::new(), window: None };
        add_rule(self.client, &rule).await?;

        let mut tally = Tally::default();
        self.pass_over_trash(&mut tally).await?;
        for _ in 0..MAX_PASSES {
            self.pass_over_files(&mut tally).await?;
            if tally.failed > 0 || self.files_after(None).await?.is_empty() {
                return Ok(tally);
            }
        }
        bail!("files keep arriving at the region; send its clients elsewhere, and run the command again")
    }

    /// The trash has the old copies of files that have moved away, and one of them may be its File's last good one.
    async fn pass_over_trash(&self, tally: &mut Tally) -> Result<()> {
        if !self.is_running(self.leaving) {
            output::note(format!(
                "The region's server does not answer, so nothing is saved from its store or its trash. If you need \
                 those later, add the region again with --id {}.",
                self.leaving.id
            ));
            return Ok(());
        }
        let mut ids = BTreeSet::new();
        let gather = |entry: TrashEntry| {
            ids.insert(entry.id);
            Ok::<_, ClientError>(())
        };
        self.trash_of(self.leaving)
            .each_entry("?", usize::MAX, gather)
            .await
            .context("cannot list the region's trash")?;

        let checks = stream::iter(ids).map(|id| async move { (id, self.require_good_copy(id).await) });
        let mut outcomes = checks.buffer_unordered(FILES_AT_ONCE);
        while let Some((id, outcome)) = outcomes.next().await {
            self.count(tally, id, outcome)?;
        }
        Ok(())
    }

    /// Has a region that holds the File read it. One that finds damage heals from the leaving region's trash.
    async fn require_good_copy(&self, file: FileId) -> Result<()> {
        let path = format!("File('{file}')?$select=id&$expand=Located($select=related_id)");
        let entity = match self.client.odata(Method::GET, &path, None).await {
            Err(error) if error.status() == Some(404) => return Ok(()),
            outcome => outcome?,
        };
        let holders: Vec<_> = rows(&entity, "Located").iter().filter_map(|row| linked_id(row, "related_id")).collect();
        // It is then among the files that are handed over.
        if holders.contains(&self.leaving.id) {
            return Ok(());
        }

        let mut outcome = Err(anyhow!("the region's trash has a copy, and no region that holds the file answers"));
        for region in self.running.iter().filter(|region| holders.contains(&region.id)) {
            outcome = self.have_done(region, file, Task::CopyAndVerify).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn pass_over_files(&self, tally: &mut Tally) -> Result<()> {
        let counter = output::counter();
        let mut after = None;
        loop {
            let page = self.files_after(after).await?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = Some(*last);

            let hand_over = |(id, record)| async move { (id, self.hand_over(id, &record).await, record) };
            let mut outcomes = stream::iter(page).map(hand_over).buffer_unordered(FILES_AT_ONCE);
            while let Some((id, outcome, record)) = outcomes.next().await {
                match outcome {
                    Ok(keeper) if record.at(keeper).is_some() => tally.held_elsewhere += 1,
                    Ok(_) => tally.moved += 1,
                    Err(_) => {}
                }
                counter.suspend(|| self.count(tally, id, outcome.map(drop)))?;
                counter.inc(record.size.unwrap_or(0));
                counter.set_message(format!("{} files", tally.moved + tally.held_elsewhere));
            }
        }
    }

    /// Reports a file's failure, and ends the run if nothing else comes any more.
    fn count(&self, tally: &mut Tally, file: FileId, outcome: Result<()>) -> Result<()> {
        let Err(error) = outcome else {
            tally.failures_in_a_row = 0;
            return Ok(());
        };
        output::note(format!("file {file}: {error:#}"));
        tally.failed += 1;
        tally.failures_in_a_row += 1;
        // For a region that is down, the operator needs the whole list of what only it holds.
        if tally.failures_in_a_row >= MAX_FAILURES_IN_A_ROW && self.is_running(self.leaving) {
            bail!("the region stays, because one file after another fails. Mend the cause, and run the command again");
        }
        Ok(())
    }

    /// Returns the next page of the Files that are Located at the region.
    pub(super) async fn files_after(&self, after: Option<FileId>) -> Result<Vec<(FileId, FileRecord)>> {
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        let path = format!("/Server{REGION_FILES_PATH}?region={}&after={after}", self.leaving.id);
        Ok(self.client.retrying(|| self.client.json(Method::GET, &path, None)).await?)
    }

    /// Gives up the region's copy of one file, and returns the region that has a good one.
    async fn hand_over(&self, file: FileId, record: &FileRecord) -> Result<VaultId> {
        let kept_at = match self.other_holder(file, record).await {
            Some(holder) => holder,
            None => match self.copy_to_heir(file).await {
                Ok(()) => self.heir.id,
                Err(error) => self.restore_elsewhere(file).await.ok_or(error)?,
            },
        };
        let given_up = json!(GivenUpCopy { file, region: self.leaving.id, kept_at });
        let request =
            self.client.json_request(Method::POST, &format!("/Server{REGION_FILES_PATH}"), Some(&given_up))?;
        self.client.send(&request).await?;
        Ok(kept_at)
    }

    async fn copy_to_heir(&self, file: FileId) -> Result<()> {
        if !self.is_running(self.leaving) {
            bail!("no region that answers has a good copy, not even in its trash");
        }
        self.have_done(self.heir, file, Task::CopyAndVerify).await
    }

    /// A file that has moved to the leaving region may still be in the trash of the one that it came from. Returns the
    /// region that serves it again.
    async fn restore_elsewhere(&self, file: FileId) -> Option<VaultId> {
        for region in self.running.iter().filter(|region| region.id != self.leaving.id) {
            // A restore would also bring back a File that has just been deleted.
            self.client.odata(Method::GET, &format!("File('{file}')?$select=id"), None).await.ok()?;
            let is_restored = self.trash_of(region).restore(file, None).await.is_ok();
            if is_restored && self.have_done(region, file, Task::Prove).await.is_ok() {
                return Some(region.id);
            }
        }
        None
    }

    fn trash_of(&self, region: &Region) -> VaultTrash<'_> {
        VaultTrash { client: self.client, vault_url: region.base_url().into(), scope: Scope::Whole }
    }

    /// Returns a region that holds the file, and has just read all of it.
    async fn other_holder(&self, file: FileId, record: &FileRecord) -> Option<VaultId> {
        for region in &self.running {
            let holds_it = region.id != self.leaving.id && record.at(region.id).is_some();
            if holds_it && self.have_done(region, file, Task::Prove).await.is_ok() {
                return Some(region.id);
            }
        }
        None
    }

    /// Has a region do a task, and waits for its end.
    async fn have_done(&self, region: &Region, file: FileId, task: Task) -> Result<()> {
        let url = format!("{}/vault/replica?fileId={file}{}", region.base_url(), task_query(task));
        let mut request = self.client.json_request(Method::POST, &url, None)?;
        // A wrong address may lead to the leaving region itself, whose yes must not count.
        request.headers_mut().insert("vaultid", region.id.to_string().try_into()?);
        loop {
            match parse_json(&self.client.send(&request).await?)? {
                CopyState::Held => return Ok(()),
                CopyState::Copying => tokio::time::sleep(POLLING_PAUSE).await,
                CopyState::Failed(cause) => bail!("at {}: {cause}", region.name),
            }
        }
    }
}
