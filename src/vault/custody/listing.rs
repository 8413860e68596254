//! Showing the trash, a page at a time and newest first.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::environment::timestamp;
use chunkvault_base::{Database, FileId, FileKey, Xxh3};
use chunkvault_storage::store::{Store, TrashKey, Trashed};
use chunkvault_wire::text::excerpt;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::removals::Removals;
use super::requester::Requester;
use crate::vault::error::{Code, Result};
use crate::vault::resources::Resources;
use crate::vault::stored::Trash;

const MAX_PAGE_ENTRIES: usize = 10_000;
const READS_AT_ONCE: usize = 16;
/// How long a listing waits for the deletions that have not reached the trash yet.
const FOLLOWING_PATIENCE: Duration = Duration::from_secs(60);

/// Which entries of the trash someone asks for.
#[derive(Debug, Default)]
pub struct TrashQuery {
    pub id: Option<FileId>,
    pub since_unix: Option<u64>,
    /// The last entry of the page before.
    pub after: Option<String>,
    pub limit: Option<usize>,
}

/// An entry of the trash, as a client sees it.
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

/// One page of a listing.
pub struct TrashPage {
    pub entries: Vec<TrashEntry>,
    /// The `after` of the next page, if there is one.
    pub next: Option<String>,
}

impl From<Trashed> for TrashEntry {
    fn from(trashed: Trashed) -> Self {
        Self {
            id: trashed.manifest.id,
            name: trashed.manifest.name,
            size: trashed.manifest.size,
            reason: trashed.reason,
            trashed_on: timestamp(trashed.trashed_millis / 1000),
            trashed_millis: trashed.trashed_millis,
            xxh3: Some(trashed.manifest.xxh3),
        }
    }
}

/// Lists the trash for a user or an operator.
pub struct TrashListing {
    own_database: Database,
    removals: Arc<Removals>,
    trash: Arc<Trash>,
    store: Arc<Store>,
}

impl TrashListing {
    pub(in crate::vault) fn new(resources: &Resources, removals: &Arc<Removals>, trash: &Arc<Trash>) -> Self {
        Self {
            own_database: resources.upstream.database.clone(),
            removals: removals.clone(),
            trash: trash.clone(),
            store: resources.store.clone(),
        }
    }

    /// One page of what the requester may see. It lists the names of all entries, and reads only those of the page.
    pub async fn page(&self, requester: &Requester, query: &TrashQuery) -> Result<TrashPage> {
        self.catch_up_with_deletions(query).await;

        let mut newest = NewestKeys {
            requester,
            since_unix: query.since_unix.unwrap_or(0),
            after: self.parse_cursor(query)?,
            limit: query.limit.unwrap_or(MAX_PAGE_ENTRIES).clamp(1, MAX_PAGE_ENTRIES),
            keys: BTreeSet::new(),
            has_more: false,
        };
        for database in requester.databases(&self.store).await? {
            match query.id {
                Some(id) => newest.offer(self.store.trash_keys_of(&FileKey { database, id }).await?),
                None => self.offer_every_shard(&database, &mut newest).await?,
            }
        }

        let reads: Vec<_> = newest.keys.iter().rev().map(|key| self.trash.readable_entry(key)).collect();
        let mut records = stream::iter(reads).buffered(READS_AT_ONCE);
        let mut entries = Vec::new();
        while let Some(record) = records.try_next().await? {
            if let Some(entry) = record
                && requester.is_among(&entry.owners)
            {
                entries.push(TrashEntry::from(entry));
            }
        }
        let next = if newest.has_more { newest.keys.first().map(TrashKey::to_string) } else { None };
        Ok(TrashPage { entries, next })
    }

    /// Someone may be about to undo deletions, and should see them all. The job reports what goes wrong here.
    async fn catch_up_with_deletions(&self, query: &TrashQuery) {
        if let Some(id) = query.id {
            _ = self.removals.follow_those_of(id).await;
        } else if query.since_unix.is_some() && query.after.is_none() {
            _ = tokio::time::timeout(FOLLOWING_PATIENCE, self.removals.clone().follow_all()).await;
        }
    }

    fn parse_cursor(&self, query: &TrashQuery) -> Result<Option<TrashKey>> {
        let Some(name) = &query.after else { return Ok(None) };
        match TrashKey::parse(&self.own_database, name) {
            Some(key) => Ok(Some(key)),
            None => Code::BadRequest.fail(format!("after={} names no trash entry", excerpt(name))),
        }
    }

    async fn offer_every_shard(&self, database: &Database, newest: &mut NewestKeys<'_>) -> Result<()> {
        let shards = self.store.trash_shards(database).await?;
        let list = |shard| self.store.trash_keys(database, shard);
        let mut listings = stream::iter(shards).map(list).buffer_unordered(READS_AT_ONCE);
        while let Some(keys) = listings.try_next().await? {
            newest.offer(keys);
        }
        Ok(())
    }
}

/// Keeps the newest of the keys that belong on a page, so that a large trash needs no more memory than one page.
struct NewestKeys<'a> {
    requester: &'a Requester,
    since_unix: u64,
    after: Option<TrashKey>,
    limit: usize,
    keys: BTreeSet<TrashKey>,
    has_more: bool,
}

impl NewestKeys<'_> {
    fn offer(&mut self, keys: Vec<TrashKey>) {
        for key in keys {
            if self.is_wanted(&key) {
                self.keys.insert(key);
            }
            if self.keys.len() > self.limit {
                self.keys.pop_first();
                self.has_more = true;
            }
        }
    }

    fn is_wanted(&self, key: &TrashKey) -> bool {
        let may_be_theirs = match self.requester {
            Requester::Operator => true,
            Requester::User(caller) => key.may_belong_to(&caller.user),
        };
        let is_recent = key.trashed_millis / 1000 >= self.since_unix;
        let is_past_the_cursor = self.after.as_ref().is_none_or(|after| position(key) < position(after));
        may_be_theirs && is_recent && is_past_the_cursor
    }
}

/// Where an entry stands in the listing. A page's cursor has no database, so that is left out.
fn position(key: &TrashKey) -> impl Ord + use<> {
    (key.trashed_millis, key.file.id, key.blob)
}
