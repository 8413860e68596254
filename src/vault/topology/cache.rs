//! The item server's lists of vaults and replication rules, read now and then and kept in between.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileRecord, Region, VaultId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::upstream::{Rule, Upstream, UpstreamError};
use crate::vault::error::Result;
use crate::vault::resources::Resources;

/// How long the lists are used, for most purposes, before they are read again.
pub const USUAL_MAX_AGE: Duration = Duration::from_secs(2);

/// The vaults and the replication rules between them, as they were at one moment.
#[derive(Default)]
pub struct Topology {
    pub regions: Vec<Region>,
    rules: Vec<Rule>,
    /// Only those that start at this vault.
    pub skipped_rules: Vec<SkippedRuleStatus>,
}

/// A rule that starts at this vault and is not applied.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SkippedRuleStatus {
    pub id: String,
    pub reason: String,
}

impl Topology {
    /// The vault of this id, if the item server lists it with an address.
    pub fn region(&self, id: VaultId) -> Option<&Region> {
        self.regions.iter().find(|region| region.id == id)
    }

    /// The rules that start at a vault.
    pub fn rules_from(&self, source: VaultId) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(move |rule| rule.source == source)
    }

    /// The rules that send a file of this name from one vault to another.
    pub fn rules_for(&self, name: &str, source: VaultId, target: VaultId) -> Vec<&Rule> {
        self.rules_from(source).filter(|rule| rule.leads_to(target) && rule.covers(name)).collect()
    }

    /// The rules that let a copy of the file to `target` start at this time, from any vault that holds it.
    pub fn open_rules_for(&self, name: &str, record: &FileRecord, target: VaultId, now_unix: u64) -> Vec<&Rule> {
        let mut rules = Vec::new();
        for holder in record.current() {
            rules.extend(self.rules_for(name, holder.vault, target));
        }
        rules.retain(|rule| rule.is_open_at(now_unix));
        rules
    }
}

/// Keeps the last [`Topology`] that was read.
pub struct TopologyCache {
    vault: VaultId,
    last: Mutex<Reading>,
    /// Held while the lists are read, so that callers who come together share one reading.
    turn_to_read: tokio::sync::Mutex<()>,
    upstream: Arc<Upstream>,
}

#[derive(Clone, Default)]
struct Reading {
    topology: Arc<Topology>,
    /// None before the first reading.
    began: Option<Instant>,
}

impl TopologyCache {
    pub fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            last: Mutex::default(),
            turn_to_read: tokio::sync::Mutex::default(),
            upstream: resources.upstream.clone(),
        })
    }

    /// The last reading, however old. It asks nobody, so it answers while the item server is down.
    pub fn known(&self) -> Arc<Topology> {
        self.last.lock().topology.clone()
    }

    /// The vaults and rules, as they were at most `max_age` before this call.
    pub async fn get(&self, max_age: Duration) -> Result<Arc<Topology>> {
        let called = Instant::now();
        let _turn = self.turn_to_read.lock().await;
        let last = self.last.lock().clone();
        if last.began.is_some_and(|began| began + max_age >= called) {
            return Ok(last.topology);
        }

        let began = Instant::now();
        let topology = Arc::new(self.read().await?);
        for skipped in &topology.skipped_rules {
            if !last.topology.skipped_rules.contains(skipped) {
                tracing::warn!(rule = skipped.id, reason = skipped.reason, "a replication rule is skipped");
            }
        }
        *self.last.lock() = Reading { topology: topology.clone(), began: Some(began) };
        Ok(topology)
    }

    async fn read(&self) -> Result<Topology> {
        let (regions, rules) = tokio::join!(self.upstream.regions(), self.upstream.rules());
        let mut topology = Topology { regions: regions?, ..Topology::default() };
        let listed = match rules {
            Ok(listed) => listed,
            // An item server that has no such type has no rules.
            Err(UpstreamError::Refused { status: 404, .. }) => return Ok(topology),
            Err(error @ UpstreamError::Refused { .. }) => {
                let reason = format!("the rules cannot be read with their limits: {error}");
                topology.skipped_rules.push(SkippedRuleStatus { id: "*".into(), reason });
                return Ok(topology);
            }
            Err(error) => return Err(error.into()),
        };
        for (id, rule) in listed {
            match rule {
                Ok(rule) => topology.rules.push(rule),
                Err(skipped) if skipped.source == self.vault => {
                    topology.skipped_rules.push(SkippedRuleStatus { id, reason: skipped.reason });
                }
                Err(_) => {}
            }
        }
        Ok(topology)
    }
}
