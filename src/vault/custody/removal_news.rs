//! What the hook is told of the item server's removals.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::FileKey;
use chunkvault_base::deletions::{PathChange, Removal};
use chunkvault_base::expiring::Expiring;
use chunkvault_storage::store::Manifest;

use crate::upstream::Lookup;
use crate::vault::background::Turns;
use crate::vault::error::Result;
use crate::vault::hooks::{EventType, FileFacts, News, NewsQueue};
use crate::vault::resources::Resources;
use crate::vault::stored::{Evidence, Trash};

/// How long this node remembers that it has told of a removal.
const MEMORY: Duration = Duration::from_secs(600);

/// Queues one event for a removal. Each call returns once that would survive a power cut.
pub(super) struct RemovalNews {
    database: String,
    /// A restore and the background job may follow one removal at once. The slower must not tell of it after the restore.
    turns: Turns<String>,
    lately_told: Expiring<String, ()>,
    queue: Arc<NewsQueue>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
}

impl RemovalNews {
    pub fn new(resources: &Resources, queue: &Arc<NewsQueue>, evidence: &Arc<Evidence>, trash: &Arc<Trash>) -> Self {
        Self {
            database: resources.upstream.database.name(),
            turns: Turns::default(),
            lately_told: Expiring::default(),
            queue: queue.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
        }
    }

    /// For bytes that are about to go to the trash.
    pub async fn of_deletion(&self, removal: &Removal, manifest: &Manifest) -> Result<()> {
        if !self.is_wanted_deletion(removal) {
            return Ok(());
        }
        self.tell(EventType::FileDeleted, removal, FileFacts::of(manifest)).await
    }

    /// For a removal that has found no manifest. Whoever has put its bytes in the trash has told the hook first.
    pub async fn of_deletion_without_bytes(&self, removal: &Removal, key: &FileKey) -> Result<()> {
        if !self.is_wanted_deletion(removal) {
            return Ok(());
        }
        let entries = self.trash.entries_of(key).await?;
        if entries.iter().any(|entry| Some(entry.trashed_millis) == removal.removed_millis) {
            return Ok(());
        }
        self.tell(EventType::FileDeleted, removal, FileFacts::of_id(key.id)).await
    }

    /// A copy that has only moved to another region has no owners.
    fn is_wanted_deletion(&self, removal: &Removal) -> bool {
        removal.owners.is_some() && self.queue.tells(EventType::FileDeleted)
    }

    /// For a restore at another vault. It has taken the place of this vault's removal, and the File may have been
    /// deleted again since.
    pub async fn of_undoing(&self, removal: &Removal, key: &FileKey) -> Result<()> {
        if !self.queue.tells(EventType::FileRestored) && !self.queue.tells(EventType::FileDeleted) {
            return Ok(());
        }
        let kind = match self.evidence.look_up(key).await? {
            Lookup::Absent => EventType::FileDeleted,
            lookup if self.evidence.shows_located_here(&lookup) => EventType::FileRestored,
            _ => return Ok(()),
        };
        let manifest = self.evidence.readable_manifest(key).await?;
        self.tell(kind, removal, manifest.as_ref().map_or(FileFacts::of_id(key.id), FileFacts::of)).await
    }

    /// For a path that has gone to the folders' trash, or has come back.
    pub async fn of_path(&self, removal: &Removal, change: &PathChange) -> Result<()> {
        let kind = if change.is_restored { EventType::FileRestored } else { EventType::FileDeleted };
        let file = FileFacts {
            name: change.path.rsplit('/').next().map(str::to_string),
            size: change.size,
            path: Some(change.path.clone()),
            ..FileFacts::of_id(removal.file)
        };
        self.tell(kind, removal, file).await
    }

    async fn tell(&self, kind: EventType, removal: &Removal, file: FileFacts) -> Result<()> {
        let occasion = format!("{} {:?}", removal.number, removal.removed_millis);
        let _turn = self.turns.take(occasion.clone()).await;
        if self.lately_told.get(&occasion).is_none() {
            let news = News { database: self.database.clone(), file, user: None, transaction: None };
            self.queue.add(kind, &occasion, news).await?;
            self.lately_told.insert(occasion, (), MEMORY);
        }
        Ok(())
    }
}
