//! `chunkvault region remove`: takes a region out of service without losing a file.
//!
//! A file's copy there is given up only after another region has read its own copy against the digest. Each step can be
//! repeated, so a run that has been cut short is simply run again.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use chunkvault_base::extension::{GivenUpCopy, REGION_FILES_PATH};
use chunkvault_base::{FileId, FileRecord, Region, VaultId};
use futures_util::{StreamExt, stream};
use http::Method;
use serde_json::{Value, json};

use super::{KnownRegions, add_rule, service_login, vault_path};
use crate::cli::output;
use crate::cli::output::plain;
use crate::client::peers::task_query;
use crate::client::{Client, parse_json};
use crate::upstream::{Rule, linked_id};
use crate::vault::{CopyState, Task};

const FILES_AT_ONCE: usize = 8;
const POLLING_PAUSE: Duration = Duration::from_millis(100);
/// Clients that still upload to the region keep it from becoming empty. After this many passes, the command says so.
const MAX_PASSES: usize = 5;

/// The removal of one region.
struct Removal<'a> {
    client: &'a Client,
    known: &'a KnownRegions,
    leaving: &'a Region,
    /// The region that takes over.
    heir: &'a Region,
}

/// What has become of the leaving region's files.
#[derive(Default)]
struct Tally {
    moved: u64,
    held_elsewhere: u64,
    failed: u64,
}

/// Removes the region. `to` names its heir, which is otherwise the vault that the client is connected to.
pub async fn run(client: &Client, known: &KnownRegions, region: &str, to: Option<&str>) -> Result<()> {
    client.require_built_in_item_server("region remove").await?;
    let leaving = known.require(region)?;
    let own_vault = client.own_vault().await;
    if own_vault == Some(leaving.id) {
        bail!("this command goes through that region's own server; name another server with --url");
    }
    let heir = to.map(str::to_string).or(own_vault.map(|id| id.to_string()));
    let heir = known.require(&heir.context("name the region that takes over its files, with --to")?)?;
    if heir.id == leaving.id {
        bail!("--to must name another region");
    }

    let removal = Removal { client, known, leaving, heir };
    // These two fail before anything has changed: for a caller who may not do this, and for an heir that is no vault.
    removal.files_after(None).await?;
    removal.require_heir_is_up().await?;

    removal.stop_new_files().await?;
    let tally = removal.move_files().await?;
    output::line(format!(
        "{} files moved to {}, {} held elsewhere already",
        tally.moved,
        plain(&heir.name),
        tally.held_elsewhere
    ))?;
    if tally.failed > 0 {
        bail!(
            "the region stays, because {} files have no good copy anywhere else. Mend the causes, or delete those files, \
             and run the command again",
            tally.failed
        );
    }
    removal.delete_region().await?;
    output::note(
        "The region is removed, and you can stop its server. Nothing can be restored from its trash any more.",
    );
    Ok(())
}

impl Removal<'_> {
    async fn require_heir_is_up(&self) -> Result<()> {
        if self.client.vault_at(self.heir.base_url()).await != Some(self.heir.id) {
            bail!("the vault of region {:?} does not answer at {}", self.heir.name, self.heir.base_url());
        }
        Ok(())
    }

    /// Takes the region out of every rule's targets, and sends its users' uploads to the heir.
    async fn stop_new_files(&self) -> Result<()> {
        for rule in self.client.entities(Rule::QUERY.trim_start_matches("/odata/")).await? {
            let targets = rule["ReplicationRuleTargetVault"].as_array().map_or(&[][..], Vec::as_slice);
            let own_rows: Vec<_> = targets.iter().filter(|row| self.is_linked_by(row, "related_id")).collect();
            if own_rows.is_empty() {
                continue;
            }
            // An on-demand rule with no target left would serve every region.
            if own_rows.len() == targets.len() {
                self.client.odata(Method::DELETE, &path_of("ReplicationRule", &rule), None).await?;
                continue;
            }
            let deletions = own_rows.iter().map(|row| json!({ "id": row["id"], "@aras.action": "delete" }));
            let change = json!({ "ReplicationRuleTargetVault": Value::from_iter(deletions) });
            self.client.odata(Method::PATCH, &path_of("ReplicationRule", &rule), Some(&change)).await?;
        }

        let change = json!({ "default_vault@odata.bind": vault_path(self.heir.id) });
        for user in self.client.entities("User?$select=default_vault").await? {
            if self.is_linked_by(&user, "default_vault") {
                self.client.odata(Method::PATCH, &path_of("User", &user), Some(&change)).await?;
            }
        }
        Ok(())
    }

    fn is_linked_by(&self, entity: &Value, property: &str) -> bool {
        linked_id(entity, property) == Some(self.leaving.id)
    }

    async fn move_files(&self) -> Result<Tally> {
        // A vault takes only the copies that a rule allows.
        let (source, targets) = (self.leaving.id, vec![self.heir.id]);
        let rule = Rule { source, targets, on_demand: true, moves: false, extensions: Vec::new(), window: None };
        add_rule(self.client, &rule).await?;

        let mut tally = Tally::default();
        for _ in 0..MAX_PASSES {
            self.pass_over_files(&mut tally).await?;
            if tally.failed > 0 || self.files_after(None).await?.is_empty() {
                return Ok(tally);
            }
        }
        bail!("files keep arriving at the region; send its clients elsewhere, and run the command again")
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
                    Err(error) => {
                        tally.failed += 1;
                        counter.suspend(|| output::note(format!("file {id}: {error:#}")));
                    }
                }
                counter.inc(record.size.unwrap_or(0));
                counter.set_message(format!("{} files", tally.moved + tally.held_elsewhere));
            }
        }
    }

    async fn files_after(&self, after: Option<FileId>) -> Result<Vec<(FileId, FileRecord)>> {
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        let path = format!("/Server{REGION_FILES_PATH}?region={}&after={after}", self.leaving.id);
        Ok(self.client.retrying(|| self.client.json(Method::GET, &path, None)).await?)
    }

    /// Gives up the region's copy of one file, and returns the region that has a good one.
    async fn hand_over(&self, file: FileId, record: &FileRecord) -> Result<VaultId> {
        let kept_at = match self.other_holder(file, record).await {
            Some(holder) => holder,
            None => {
                self.have_done(self.heir, file, Task::CopyAndVerify).await?;
                self.heir.id
            }
        };
        let given_up = json!(GivenUpCopy { file, region: self.leaving.id, kept_at });
        let request =
            self.client.json_request(Method::POST, &format!("/Server{REGION_FILES_PATH}"), Some(&given_up))?;
        self.client.send(&request).await?;
        Ok(kept_at)
    }

    /// Returns a region that holds the file, and has just read all of it.
    async fn other_holder(&self, file: FileId, record: &FileRecord) -> Option<VaultId> {
        for region in &self.known.0 {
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
                CopyState::Failed(cause) => bail!("{} has no good copy: {cause}", region.name),
            }
        }
    }

    /// Deletes the Vault item, which the item server refuses while a File is Located there, and then what has served it.
    async fn delete_region(&self) -> Result<()> {
        let vaults = self.client.entities("Vault?$select=service_user").await?;
        let service_user_of = |vault: &Value| vault["service_user@aras.id"].as_str().map(str::to_string);
        let (own, others): (Vec<_>, Vec<_>) = vaults.iter().partition(|vault| vault["id"] == json!(self.leaving.id));
        let user = own.into_iter().find_map(service_user_of);
        let is_shared = others.into_iter().any(|other| service_user_of(other) == user);

        for rule in self.client.entities(Rule::QUERY.trim_start_matches("/odata/")).await? {
            if self.is_linked_by(&rule, "source_id") {
                self.client.odata(Method::DELETE, &path_of("ReplicationRule", &rule), None).await?;
            }
        }
        self.client.odata(Method::DELETE, &vault_path(self.leaving.id), None).await?;

        // Only the account that `region add` has made is surely nobody's but the region's.
        let Some(user) = user.filter(|_| !is_shared) else { return Ok(()) };
        let user = self.client.odata(Method::GET, &format!("User('{user}')"), None).await?;
        if user["login_name"] == service_login(&self.leaving.name) {
            self.client.odata(Method::DELETE, &path_of("User", &user), None).await?;
        }
        Ok(())
    }
}

/// Returns the OData path of an entity of this type.
fn path_of(kind: &str, entity: &Value) -> String {
    format!("{kind}('{}')", entity["id"].as_str().unwrap_or_default())
}
