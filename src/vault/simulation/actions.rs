//! What users, operators and bad luck do, a step at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use chunkvault_base::{FileId, TransactionId};
use chunkvault_wire::commit_aml::AmlCommit;
use chunkvault_wire::range::ContentRange;
use futures_util::TryStreamExt;
use futures_util::future::join_all;
use http::Method;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::json;

use super::model::content_named;
use super::network::Service;
use super::world::{ADMIN, NODES, REGIONS, TRANSACTION_TTL, TRASH_TTL, USERS, World};
use crate::vault::{Access, CheckOptions, Code, Outcome, Recipient, Report, Requester, Result, Vault};

/// Few, so that the actions meet each other.
pub const FILES: [FileId; 3] = [FileId(0xA1 << 120), FileId(0xA1 << 120 | 1), FileId(0xB2 << 120)];
pub const HOUR_SECONDS: i64 = 3600;
const YEAR_SECONDS: i64 = 365 * 86_400;

/// One user's file, as it is sent to one node.
#[derive(Debug, Clone, Copy)]
pub struct Upload {
    node: usize,
    user: usize,
    id: FileId,
    variant: u8,
}

impl Upload {
    fn name(&self) -> String {
        format!("{}-{}.stp", USERS[self.user], self.variant)
    }

    fn commit_body(&self, vault: &Vault) -> Arc<AmlCommit> {
        let aml =
            format!(r#"<Item type="File" action="add" id="{}"><filename>{}</filename></Item>"#, self.id, self.name());
        Arc::new(AmlCommit::parse(aml.as_bytes(), vault.id, 8).unwrap())
    }
}

/// The user whose upload gave a File this name.
pub fn uploader_of(name: &str) -> Option<usize> {
    USERS.iter().position(|user| name.starts_with(user))
}

/// What the users and the operator remember.
#[derive(Default)]
pub struct Clients {
    last_uploads: BTreeMap<FileId, Upload>,
    /// A transaction that waits for its commit, and when it began.
    open: Option<(Upload, TransactionId, Duration)>,
    backups: Vec<Vec<u8>>,
}

/// Several of these run at once.
#[derive(Debug, Clone, Copy)]
enum Action {
    UploadAtOnce(Upload),
    /// Begins a transaction, or commits the one that is open.
    UploadInSteps(Upload),
    Link(FileId),
    Delete(FileId),
    Restore {
        node: usize,
        user: usize,
        id: FileId,
    },
    Read {
        node: usize,
        id: FileId,
    },
    Repair {
        node: usize,
    },
    RunJob {
        node: usize,
        job: &'static str,
    },
    RunAllJobs {
        node: usize,
    },
    Kill {
        node: usize,
    },
}

impl World {
    pub async fn step(self: &Arc<Self>, random: &mut StdRng) {
        match random.random_range(0..100) {
            0..7 => self.damage_an_object(random),
            7..11 => self.back_up().await,
            11..15 => self.restore_a_backup(random).await,
            15..18 => self.step_a_clock(random),
            18..21 => self.begin_an_outage(random),
            21..31 => self.wait(TRASH_TTL.mul_f64(random.random_range(0.3..1.5))).await,
            _ => self.act(random).await,
        }
        self.fall_quiet().await;
        if random.random_ratio(1, 3) {
            self.mend_the_machines().await;
        }
    }

    pub async fn wait(&self, time: Duration) {
        self.log(format!("wait {} s", time.as_secs()));
        tokio::time::sleep(time).await;
    }

    /// Ends the outages, sets the clocks right, and starts the nodes that are down.
    pub async fn mend_the_machines(self: &Arc<Self>) {
        self.log("mend the machines".into());
        self.outages.lock().clear();
        for node in 0..NODES {
            self.start_node(node).await;
        }
        // After the starts, so that a node may start while its clock is wrong.
        self.clock_errors.iter().for_each(|error| error.store(0, Ordering::SeqCst));
    }

    fn damage_an_object(&self, random: &mut StdRng) {
        let id = *FILES.choose(random).unwrap();
        let objects =
            self.buckets.iter().flat_map(|bucket| bucket.keys("/", id).into_iter().map(move |key| (bucket, key)));
        let objects: Vec<_> = objects.collect();
        let Some((bucket, key)) = objects.choose(random) else { return };
        let mut bytes = bucket.bytes(key).unwrap().to_vec();
        let place = random.random_range(0..bytes.len().max(1));
        let how = *["lose", "cut", "flip"].choose(random).unwrap();
        match how {
            "cut" => bytes.truncate(place),
            "flip" if !bytes.is_empty() => bytes[place] ^= 1,
            _ => bucket.remove(key),
        }
        bucket.overwrite(key, bytes.into());
        self.log(format!("{how} {key}"));
        self.count("damaged objects");
        self.model.lock().harmed.insert(id);
    }

    async fn back_up(&self) {
        self.log("back up the item database".into());
        let backup = self.back_up_items().await;
        self.clients.lock().backups.push(backup);
    }

    async fn restore_a_backup(self: &Arc<Self>, random: &mut StdRng) {
        let Some(backup) = self.clients.lock().backups.choose(random).cloned() else { return };
        self.log("restore an older item database".into());
        self.count("older databases");
        self.start_items_from(&backup).await;
        self.model.lock().harmed.extend(FILES);
        // The commit of an open transaction may have landed, and been undone with the database.
        self.clients.lock().open = None;
    }

    fn step_a_clock(&self, random: &mut StdRng) {
        let error = *[YEAR_SECONDS, YEAR_SECONDS, -YEAR_SECONDS, HOUR_SECONDS].choose(random).unwrap();
        let machine = random.random_range(0..2 * NODES);
        self.log(format!("step clock {machine} by {error} s"));
        self.count("clock steps");
        self.model.lock().was_an_hour_ahead |= error == HOUR_SECONDS;
        match self.clock_errors.get(machine) {
            Some(one) => one.store(error, Ordering::SeqCst),
            None => self.clock_errors.iter().for_each(|each| each.store(error, Ordering::SeqCst)),
        }
    }

    fn begin_an_outage(&self, random: &mut StdRng) {
        let region = random.random_range(0..REGIONS);
        let service = *[Service::Items, Service::Bucket(region), Service::Region(region)].choose(random).unwrap();
        self.log(format!("outage of {service:?}"));
        self.count("outages");
        self.outages.lock().insert(service);
    }

    fn choose_action(&self, random: &mut StdRng) -> Action {
        let node = random.random_range(0..NODES);
        let id = *FILES.choose(random).unwrap();
        let new = Upload { node, user: random.random_range(1..USERS.len()), id, variant: random.random_range(0..2) };
        let last = self.clients.lock().last_uploads.get(&id).copied().unwrap_or(new);
        match random.random_range(0..100) {
            0..9 => Action::UploadAtOnce(new),
            9..14 => Action::UploadAtOnce(last),
            14..22 => Action::UploadInSteps(new),
            22..25 => Action::Link(id),
            25..34 => Action::Delete(id),
            34..44 => Action::Restore { node, user: *[ADMIN, last.user].choose(random).unwrap(), id },
            44..51 => Action::Read { node, id },
            51..58 => Action::Repair { node },
            58..73 => Action::RunJob { node, job: ["removals", "trash", "trash"].choose(random).unwrap() },
            73..95 => Action::RunAllJobs { node },
            _ => Action::Kill { node },
        }
    }

    async fn act(self: &Arc<Self>, random: &mut StdRng) {
        let mut planned = Vec::new();
        for _ in 0..random.random_range(1..5) {
            planned.push((Duration::from_millis(random.random_range(0..120)), self.choose_action(random)));
        }
        let is_deleted = |id| planned.iter().any(|(_, action)| matches!(action, Action::Delete(other) if *other == id));
        let mut before = Vec::new();
        for id in FILES {
            before.push(self.file_name(id).await);
        }
        let perform = async |(delay, action): &(Duration, Action)| {
            tokio::time::sleep(*delay).await;
            self.log(format!("{action:?}"));
            let outcome = self.perform(*action).await;
            self.log(format!("{action:?}: {outcome:?}"));
            outcome
        };
        let outcomes = join_all(planned.iter().map(perform)).await;
        for (id, name) in outcomes.into_iter().flatten().flatten().filter(|(id, _)| !is_deleted(*id)) {
            let found = self.file_name(id).await;
            if found.is_none() || name.is_some() && found != name {
                self.fault("a success left no File", format!("{id} is {found:?}, not {name:?}"));
            }
        }
        for (id, name) in FILES.into_iter().zip(before) {
            if name.is_some() && !is_deleted(id) && self.file_name(id).await != name {
                self.fault("a File changed that nobody deleted", id.to_string());
            }
        }
    }

    /// Returns the File that its success has promised, with its name if that is known.
    async fn perform(self: &Arc<Self>, action: Action) -> Result<Option<(FileId, Option<String>)>> {
        match action {
            Action::UploadAtOnce(upload) => return self.upload_at_once(upload).await,
            Action::UploadInSteps(upload) => return self.upload_in_steps(upload).await,
            Action::Restore { node, user, id } => {
                self.on_node(node, async |vault| self.restore(&vault, user, id).await).await?;
                self.count("restores");
                return Ok(Some((id, None)));
            }
            Action::Link(id) => {
                let document = json!({ "native_file": id, "Document_File": [{ "related_id": id }] });
                self.ask_items(Method::POST, "/odata/Document", Some(document)).await;
            }
            Action::Delete(id) => {
                if self.file_name(id).await.is_some() {
                    self.count("deletes");
                }
                self.ask_items(Method::DELETE, &format!("/odata/File('{id}')"), None).await;
            }
            Action::Read { node, id } => self.read(node, ADMIN, id).await?,
            Action::Repair { node } => drop(self.check(node, true).await?),
            Action::RunJob { node, job } => self.run_jobs(node, |name| name == job).await?,
            Action::RunAllJobs { node } => self.run_jobs(node, |name| name != "scrub").await?,
            Action::Kill { node } => {
                self.count("kills");
                self.kill_node(node);
            }
        }
        Ok(None)
    }

    async fn restore(&self, vault: &Arc<Vault>, user: usize, id: FileId) -> Result<()> {
        let who = match user {
            ADMIN => Requester::Operator,
            _ => Requester::User(vault.upstream.caller(self.credentials(user)).await?),
        };
        vault.restores.restore(&who, None, id, None).await.map(drop)
    }

    fn promised_by(&self, upload: Upload, outcome: &Outcome) -> Option<(FileId, Option<String>)> {
        if matches!(outcome, Outcome::Refused(_)) {
            return None;
        }
        self.count("uploads");
        self.clients.lock().last_uploads.insert(upload.id, upload);
        Some((upload.id, Some(upload.name())))
    }

    async fn upload_at_once(&self, upload: Upload) -> Result<Option<(FileId, Option<String>)>> {
        let send = async |vault: Arc<Vault>| {
            let caller = vault.upstream.caller(self.credentials(upload.user)).await?;
            let mut spool = vault.uploads.spool(None, false).await?;
            spool.write(content_named(&upload.name())).await?;
            let files = vec![(upload.id, spool.finish(None).await?)];
            vault.one_step.commit_alone(&caller, files, upload.commit_body(&vault)).await
        };
        Ok(self.promised_by(upload, &self.on_node(upload.node, send).await?))
    }

    async fn upload_in_steps(&self, new: Upload) -> Result<Option<(FileId, Option<String>)>> {
        let Some((upload, transaction, began)) = self.clients.lock().open.take() else {
            let began = self.elapsed();
            let transaction = self.on_node(new.node, async |vault| self.stage(&vault, new).await).await?;
            self.clients.lock().open = Some((new, transaction, began));
            return Ok(None);
        };
        let commit = async |vault: Arc<Vault>| {
            let caller = vault.upstream.caller(self.credentials(upload.user)).await?;
            vault.commits.commit(&caller, transaction, upload.commit_body(&vault)).await
        };
        let outcome = self.on_node(upload.node, commit).await;
        let has_ended = outcome.as_ref().is_err_and(|error| error.code == Code::TransactionNotFound);
        if has_ended && self.elapsed() < began + TRANSACTION_TTL {
            self.fault("an open upload ended early", format!("{upload:?}"));
        }
        Ok(self.promised_by(upload, &outcome?))
    }

    async fn stage(&self, vault: &Arc<Vault>, upload: Upload) -> Result<TransactionId> {
        let caller = vault.upstream.caller(self.credentials(upload.user)).await?;
        let transaction = vault.transactions.begin(&caller).await?;
        let bytes = content_named(&upload.name());
        let range = ContentRange::whole(bytes.len() as u64);
        let mut chunk = vault
            .uploads
            .receive(&caller, transaction, crate::vault::Announced { id: upload.id, name: None }, range, false)
            .await?;
        chunk.write(bytes).await?;
        chunk.finish(None).await?;
        Ok(transaction)
    }

    pub async fn read(&self, node: usize, user: usize, id: FileId) -> Result<()> {
        let read = async |vault: Arc<Vault>| {
            let download =
                vault.downloads.open(Access::Credentials(self.credentials(user)), id, Recipient::Client).await?;
            let pieces: Vec<_> = vault.downloads.read(&download, 0..download.size).await?.try_collect().await?;
            Ok((download.name, pieces.concat()))
        };
        let (name, bytes) = self.on_node(node, read).await?;
        if uploader_of(&name).is_some() && bytes != content_named(&name) {
            self.fault("a download had other bytes than its File's", format!("{id} at node {node}"));
        }
        Ok(())
    }

    pub async fn check(&self, node: usize, repair: bool) -> Result<Report> {
        let options = CheckOptions { deep: true, repair, ids: Vec::new() };
        self.on_node(node, async |vault| vault.checker.check(&options).await).await
    }

    /// Runs each of the chosen background jobs once.
    pub async fn run_jobs(&self, node: usize, is_chosen: impl Fn(&str) -> bool) -> Result<()> {
        let run = async |vault: Arc<Vault>| {
            let mut outcome = Ok(());
            for job in vault.jobs.list.iter().filter(|job| is_chosen(job.name)) {
                outcome = outcome.and(job.run().await);
            }
            outcome
        };
        self.on_node(node, run).await
    }
}
