//! Showing the trash, a page at a time and newest first.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::environment::timestamp;
use chunkvault_base::{Database, FileId, FileKey, Xxh3};
use chunkvault_storage::store::{TrashKey, Trashed};
use chunkvault_wire::text::excerpt;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::Requester;
use crate::vault::{Code, Result, Vault};

const MAX_PAGE_ENTRIES: usize = 10_000;
const READS_AT_ONCE: usize = 16;
/// How long a listing waits for the deletions that have not reached the trash yet.
const FOLLOWING_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct TrashQuery {
    pub id: Option<FileId>,
    pub since_unix: Option<u64>,
    /// The last entry of the page before.
    pub after: Option<String>,
    pub limit: Option<usize>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TrashEntry {
    pub id: FileId,
    pub name: String,
    pub size: u64,
    pub reason: String,
    pub trashed_on: String,
    /// The same time, for sorting the entries of several vaults.
    #[serde(default)]
    pub trashed_millis: u64,
    /// Tells it from other entries of the same id.
    pub xxh3: Option<Xxh3>,
}

pub struct TrashPage {
    pub entries: Vec<TrashEntry>,
    /// The `after` of the next page, if there is one.
    pub next: Option<String>,
}

impl From<Trashed> for TrashEntry {
    fn from(trashed: Trashed) -> Self {
        Self {
            trashed_millis: trashed.trashed_millis,
            xxh3: Some(trashed.manifest.xxh3),
            id: trashed.manifest.id,
            name: trashed.manifest.name,
            size: trashed.manifest.size,
            reason: trashed.reason,
            trashed_on: timestamp(trashed.trashed_millis / 1000),
        }
    }
}

/// Where an entry stands in the listing. A page's cursor has no database, so that is left out.
fn position(key: &TrashKey) -> impl Ord + use<> {
    (key.trashed_millis, key.file.id, key.blob)
}

impl Vault {
    /// It lists the names of all entries, and reads only those of the page.
    pub async fn list_trash(self: &Arc<Self>, who: &Requester, query: &TrashQuery) -> Result<TrashPage> {
        // Someone may be about to undo deletions, and should see them all. The job reports what goes wrong here.
        if let Some(id) = query.id {
            _ = self.follow_removals_of(id).await;
        } else if query.since_unix.is_some() && query.after.is_none() {
            _ = tokio::time::timeout(FOLLOWING_PATIENCE, self.clone().follow_removals()).await;
        }
        let after = query.after.as_deref().map(|name| {
            let unknown = || Code::BadRequest.because(format!("after={} names no trash entry", excerpt(name)));
            TrashKey::parse(&self.upstream.database, name).ok_or_else(unknown)
        });
        let after = after.transpose()?;
        let is_wanted = |key: &TrashKey| {
            let is_theirs = match who {
                Requester::Operator => true,
                Requester::User(caller) => key.may_belong_to(&caller.user),
            };
            is_theirs
                && query.since_unix.is_none_or(|since| key.trashed_millis / 1000 >= since)
                && after.as_ref().is_none_or(|after| position(key) < position(after))
        };
        let limit = query.limit.unwrap_or(MAX_PAGE_ENTRIES).clamp(1, MAX_PAGE_ENTRIES);
        let mut newest = BTreeSet::new();
        let mut has_more = false;
        for database in self.databases_of(who).await? {
            let mut shards = self.trash_listings(database, query.id).await?;
            while let Some(keys) = shards.try_next().await? {
                for key in keys.into_iter().filter(is_wanted) {
                    newest.insert(key);
                    if newest.len() > limit {
                        newest.pop_first();
                        has_more = true;
                    }
                }
            }
        }
        let next = newest.first().filter(|_| has_more).map(TrashKey::to_string);
        let reads: Vec<_> = newest.iter().rev().map(|key| self.readable_trash_record(key)).collect();
        let records: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;
        let entries =
            records.into_iter().flatten().filter(|entry| who.is_among(&entry.owners)).map(TrashEntry::from).collect();
        Ok(TrashPage { entries, next })
    }

    /// The names in the database's trash, a shard at a time, or only those of one id.
    async fn trash_listings(
        &self,
        database: Database,
        id: Option<FileId>,
    ) -> Result<stream::BoxStream<'_, chunkvault_storage::Result<Vec<TrashKey>>>> {
        if let Some(id) = id {
            return Ok(stream::iter([self.store.trash_keys_of(&FileKey { database, id }).await]).boxed());
        }
        let shards = self.store.trash_shards(&database).await?;
        let list = move |shard| {
            let database = database.clone();
            async move { self.store.trash_keys(&database, shard).await }
        };
        Ok(stream::iter(shards).map(list).buffer_unordered(READS_AT_ONCE).boxed())
    }
}
