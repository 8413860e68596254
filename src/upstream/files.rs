//! Asking the item server about Files, and telling it which of them this vault holds.

use std::collections::VecDeque;

use chunkvault_base::calls::{ImportedFile, NewLocated, RowId};
use chunkvault_base::extension::MeasuredFile;
use chunkvault_base::usage::{Usage, UserUsage, Whose};
use chunkvault_base::{FileId, FileRecord};
use chunkvault_storage::store::Manifest;
use serde_json::Value;

use super::{As, Caller, Lookup, Result, Upstream};

impl Upstream {
    /// Looks a File up. That it is found means that `who` may read it.
    pub async fn file(&self, who: As<'_>, id: FileId) -> Result<Lookup> {
        self.call(who, &|proof| self.server.look_up_file(proof, id)).await
    }

    /// Returns a File as OData JSON for a client, or none if it is absent or hidden from `who`.
    pub async fn file_entity(&self, who: As<'_>, id: FileId) -> Result<Option<Value>> {
        self.call(who, &|proof| self.server.file_entity(proof, id)).await
    }

    /// Creates the File item for bytes that the vault holds already.
    pub async fn create_file(&self, manifest: &Manifest) -> Result<()> {
        let file = ImportedFile {
            id: manifest.id,
            name: manifest.name.clone(),
            size: manifest.size,
            md5: manifest.md5,
            xxh3: manifest.xxh3,
            located: self.located_row(1, manifest).await?,
        };
        self.call(As::Vault, &|proof| self.server.create_file(proof, &file)).await
    }

    /// Says that this vault holds a copy of this version of a File.
    pub async fn add_located(&self, version: u64, manifest: &Manifest) -> Result<()> {
        let row = self.located_row(version, manifest).await?;
        self.call(As::Vault, &|proof| self.server.add_located(proof, row)).await
    }

    async fn located_row(&self, version: u64, manifest: &Manifest) -> Result<NewLocated> {
        let mut row = NewLocated { file: manifest.id, version, transaction: None, xxh3: None };
        if self.is_built_in().await? {
            row.transaction = Some(manifest.transaction);
            row.xxh3 = Some(manifest.xxh3);
        }
        Ok(row)
    }

    /// Deletes the `rows_here` of a File that was looked up.
    pub async fn remove_located(&self, rows: &[RowId]) -> Result<()> {
        for &row in rows {
            self.call(As::Vault, &|proof| self.server.remove_located(proof, row)).await?;
        }
        Ok(())
    }

    /// Gives a File of format 1 the digest of this verified copy.
    pub async fn record_digest(&self, manifest: &Manifest) -> Result<()> {
        let measured = MeasuredFile { file: manifest.id, transaction: manifest.transaction, xxh3: manifest.xxh3 };
        self.call(As::Vault, &|proof| self.server.record_digest(proof, &measured)).await
    }

    /// Returns who holds how many bytes. Only the built-in item server counts that.
    pub async fn usage(&self, who: As<'_>, whose: Whose) -> Result<Usage> {
        self.call(who, &|proof| self.server.usage(proof, whose)).await
    }

    /// Returns what the caller has stored. None with a foreign item server, which keeps no count.
    pub async fn own_usage(&self, caller: &Caller) -> Result<Option<UserUsage>> {
        if !caller.keeps_digests {
            return Ok(None);
        }
        let usage = self.usage(As::Caller(&caller.credentials), Whose::Own).await?;
        Ok(usage.users.into_iter().next())
    }

    /// Returns the next page of the Files that are Located here. A foreign item server has no such list.
    async fn files_here(&self, after: Option<FileId>) -> Result<Vec<(FileId, FileRecord)>> {
        if !self.is_built_in().await? {
            return Ok(Vec::new());
        }
        self.call(As::Vault, &|proof| self.server.files_here(proof, after)).await
    }
}

/// Walks the built-in item server's Files at this vault, in the order of their ids.
#[derive(Default)]
pub struct FileCursor {
    /// The Files that have been fetched, and not returned yet.
    waiting: VecDeque<(FileId, FileRecord)>,
    last_fetched: Option<FileId>,
    is_done: bool,
}

impl FileCursor {
    /// Makes a cursor that leaves out the shards before this one.
    pub fn from_shard(shard: u8) -> Self {
        let last_id_before = (u128::from(shard) << FileId::BITS_AFTER_SHARD).checked_sub(1);
        Self { last_fetched: last_id_before.map(FileId), ..Self::default() }
    }

    /// Returns the Files that have not been returned yet, up to the end of this shard.
    pub async fn up_to_shard(&mut self, upstream: &Upstream, shard: u8) -> Result<Vec<(FileId, FileRecord)>> {
        while !self.is_done && self.last_fetched.is_none_or(|last| last.shard() <= shard) {
            let page = upstream.files_here(self.last_fetched).await?;
            self.is_done = page.is_empty();
            self.last_fetched = page.last().map(|(id, _)| *id);
            self.waiting.extend(page);
        }
        let count = self.waiting.partition_point(|(id, _)| id.shard() <= shard);
        Ok(self.waiting.drain(..count).collect())
    }
}
