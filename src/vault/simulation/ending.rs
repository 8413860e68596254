//! What must hold once the faults have stopped.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use chunkvault_base::FileId;
use rand::Rng;
use rand::rngs::StdRng;

use super::actions::{FILES, HOUR_SECONDS, uploader_of};
use super::world::{ADMIN, NODES, TRANSACTION_TTL, TRASH_TTL, World, region_of};
use crate::vault::Vault;

/// Long enough for the copies and heals that one round of jobs has started.
const PAUSE: Duration = Duration::from_secs(8);

impl World {
    pub async fn end(self: &Arc<Self>, random: &mut StdRng) {
        self.log("the faults stop".into());
        self.has_faults.store(false, Ordering::SeqCst);
        self.mend_the_machines().await;
        self.deletes_are_followed_by_one_node_alone(random.random_range(0..2)).await;
        let saved = self.files_with_a_good_copy().await;
        // A node leaves another's claim alone for a minute.
        self.wait(Duration::from_secs(60)).await;
        // The scrub runs by itself, so no operator is needed for what follows.
        self.check_everywhere(false).await;
        self.run_rounds(2).await;
        self.are_readable(&saved).await;
        // A repair leaves alone what looks young.
        let ahead_seconds = if self.model.lock().was_an_hour_ahead { HOUR_SECONDS.unsigned_abs() } else { 0 };
        self.wait(TRANSACTION_TTL + PAUSE + Duration::from_secs(ahead_seconds)).await;
        self.run_rounds(1).await;
        self.check_everywhere(true).await;
        for _ in 0..3 {
            self.run_rounds(1).await;
            self.wait(TRASH_TTL + PAUSE).await;
        }
        self.run_rounds(1).await;
        self.are_readable(&saved).await;
        self.all_is_clean(&saved).await;
    }

    async fn run_rounds(&self, count: usize) {
        for _ in 0..count {
            for node in 0..NODES {
                let outcome = self.run_jobs(node, |name| name != "scrub").await;
                self.log(format!("the jobs of node {node}: {outcome:?}"));
            }
            self.wait(PAUSE).await;
        }
    }

    async fn check_everywhere(&self, repair: bool) {
        for node in 0..NODES {
            let outcome = self.check(node, repair).await.map(|report| report.findings);
            self.log(format!("the check of node {node}: {outcome:?}"));
        }
    }

    async fn deletes_are_followed_by_one_node_alone(self: &Arc<Self>, survivor: usize) {
        self.kill_node(1 - survivor);
        self.wait(PAUSE).await;
        let removals = async |vault: Arc<Vault>| Ok(vault.upstream.removals(0, None).await?);
        for node in [survivor, 2, 3] {
            // A removal may have to wait for a claim that was cut short, and another node's is left alone for a minute.
            for tries_left in (0..4).rev() {
                _ = self.run_jobs(node, |name| ["doubts", "removals"].contains(&name)).await;
                let waiting = self.on_node(node, removals).await.unwrap();
                match tries_left {
                    _ if waiting.is_empty() => break,
                    0 => self.fault("a delete was not followed", format!("node {node}: {waiting:?}")),
                    _ => self.wait(4 * PAUSE).await,
                }
            }
        }
        self.mend_the_machines().await;
    }

    /// Each with the user who uploaded it.
    async fn files_with_a_good_copy(&self) -> Vec<(FileId, usize)> {
        let mut saved = Vec::new();
        for id in FILES {
            let Some(name) = self.file_name(id).await else { continue };
            // An admin has made a File of a blob that had no record, and the run cannot tell what it should hold.
            let Some(user) = uploader_of(&name) else { continue };
            if !self.good_copies(id, &name).is_empty() {
                saved.push((id, user));
            } else if self.model.lock().harmed.contains(&id) {
                self.count("files whose every copy the run damaged");
            } else {
                self.fault("a File has no good copy", id.to_string());
            }
        }
        saved
    }

    async fn are_readable(&self, files: &[(FileId, usize)]) {
        for (id, user) in files {
            for node in 0..NODES {
                let reader = if node == 0 { *user } else { ADMIN };
                if let Err(error) = self.read(node, reader, *id).await {
                    self.fault("a File with a good copy is unreadable", format!("{id} at node {node}: {error}"));
                }
            }
            self.count("files read at the end");
        }
    }

    /// Only a File that has lost every copy may leave a finding, or anything in a trash.
    async fn all_is_clean(&self, saved: &[(FileId, usize)]) {
        let mut sound = Vec::new();
        for id in FILES {
            if saved.iter().any(|(other, _)| *other == id) || self.file_name(id).await.is_none() {
                sound.push(id);
            }
        }
        for node in 0..NODES {
            let report = self.check(node, false).await.unwrap();
            for finding in report.findings.iter().filter(|finding| sound.contains(&finding.id)) {
                self.fault("a check is not clean", format!("node {node}: {finding:?}"));
            }
            for key in sound.iter().flat_map(|id| self.buckets[region_of(node)].keys("/trash/", *id)) {
                self.fault("a trash does not empty", format!("node {node}: {key}"));
            }
        }
    }
}
