//! Walking through every id that the store or the item server knows, a shard at a time, so that memory stays bounded.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use chunkvault_base::{Database, FileId, FileKey};
use chunkvault_storage::store::Store;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::examine::{Examiner, Listed};
use super::report::Report;
use super::walk::{CheckOptions, Walk};
use crate::upstream::{FileCursor, Upstream};
use crate::vault::background::Pace;
use crate::vault::error::Result;
use crate::vault::nodes::Nodes;
use crate::vault::resources::Resources;

/// The shards of a whole check.
pub(super) const ALL_SHARDS: RangeInclusive<u8> = 0..=u8::MAX;
const FILES_AT_ONCE: usize = 8;

/// Runs whole checks.
pub struct Checker {
    examiner: Examiner,
    nodes: Arc<Nodes>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
}

impl Checker {
    pub(in crate::vault) fn new(resources: &Resources, examiner: Examiner, nodes: &Arc<Nodes>) -> Arc<Self> {
        Arc::new(Self {
            examiner,
            nodes: nodes.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
        })
    }

    /// Checks every file of every database, as fast as the disks allow.
    pub async fn check(&self, options: &CheckOptions) -> Result<Report> {
        self.check_paced(options, ALL_SHARDS, None).await
    }

    /// As [`Self::check`], for some of the shards. With a pace, it reads one file at a time and no faster than that.
    pub(super) async fn check_paced(
        &self,
        options: &CheckOptions,
        shards: RangeInclusive<u8>,
        pace: Option<&Pace>,
    ) -> Result<Report> {
        let mut report = Report { asked_item_server: self.upstream.has_service_account(), ..Report::default() };
        let mut databases = BTreeSet::from_iter(self.store.databases().await?);
        databases.insert(self.upstream.database.clone());
        for database in databases {
            let can_ask = self.upstream.can_ask_about(&database);
            let is_built_in = can_ask && self.upstream.is_built_in().await?;
            let walk = Walk { options, can_ask, is_built_in, other_nodes: self.nodes.others().await?, pace };
            self.check_database(&walk, &database, shards.clone(), &mut report).await?;
        }
        Ok(report)
    }

    async fn check_database(
        &self,
        walk: &Walk<'_>,
        database: &Database,
        shards: RangeInclusive<u8>,
        report: &mut Report,
    ) -> Result<()> {
        let stored_shards = self.store.shards(database).await?;
        let at_once = if walk.pace.is_some() { 1 } else { FILES_AT_ONCE };
        let mut cursor = FileCursor::from_shard(*shards.start());
        for shard in shards {
            let mut files: BTreeMap<FileId, Listed> = BTreeMap::new();
            if walk.is_built_in {
                for (id, record) in cursor.up_to_shard(&self.upstream, shard).await? {
                    files.entry(id).or_default().record = Some(record);
                }
            }
            if stored_shards.contains(&shard) {
                self.list_stored(database, shard, &mut files).await?;
            }
            for id in walk.options.ids.iter().filter(|id| id.shard() == shard) {
                files.entry(*id).or_default();
            }

            // An examination takes far more memory than its listing, so each is made only when its turn comes.
            let examine =
                |(id, listed)| self.examiner.examine(walk, FileKey { database: database.clone(), id }, listed);
            let mut results = stream::iter(files).map(examine).buffered(at_once);
            while let Some(examined) = results.try_next().await? {
                report.add(examined);
            }
        }
        Ok(())
    }

    /// Adds the shard's ids that have a manifest, or a blob outside the trash.
    async fn list_stored(&self, database: &Database, shard: u8, files: &mut BTreeMap<FileId, Listed>) -> Result<()> {
        for id in self.store.claimed_ids(database, shard).await? {
            files.entry(id).or_default();
        }
        let trash_keys = self.store.trash_keys(database, shard).await?;
        let in_trash: HashSet<_> = trash_keys.iter().map(|key| (key.file.id, key.blob)).collect();
        for blob in self.store.blobs(database, shard).await? {
            if !in_trash.contains(&(blob.id, blob.blob)) {
                files.entry(blob.id).or_default().blobs.push(blob);
            }
        }
        Ok(())
    }
}
