//! The records of withdrawn files. Only the manifest moves, so trashing copies no bytes, and nothing here deletes any.

use chunkvault_base::{Database, FileKey};

use super::encoding::encode_with_check;
use super::keys::{self, Area};
use super::{Claim, Store, TrashKey, Trashed};
use crate::{Error, Result, failpoint};

impl Store {
    /// Moves a file to the trash. It writes the record first, and then frees the id if this blob holds it.
    pub async fn trash(&self, entry: &Trashed) -> Result<()> {
        self.put_trash_record(entry).await?;
        failpoint("trash.recorded").map_err(|_| Error::Stopped)?;
        self.unclaim(&[entry.manifest.claim()]).await
    }

    /// Writes a trash record, in place of any of the same name. It leaves the file's manifest as it is.
    pub async fn put_trash_record(&self, entry: &Trashed) -> Result<()> {
        self.objects.put(&keys::trash_record(&entry.key()), encode_with_check(entry)?).await
    }

    /// Reads a trash record. One that does not fit its name is [`Error::Damaged`].
    pub async fn trash_record(&self, key: &TrashKey) -> Result<Option<Trashed>> {
        let path = keys::trash_record(key);
        match self.objects.record::<Trashed>(&path).await? {
            Some(entry) if entry.key() != *key => Err(Error::Damaged(format!("{path} describes another file"))),
            other => Ok(other),
        }
    }

    /// Removes a trash record, and leaves its blob.
    pub async fn forget_trashed(&self, key: &TrashKey) -> Result<()> {
        failpoint("trash.purged").map_err(|_| Error::Stopped)?;
        self.objects.delete(&keys::trash_record(key)).await
    }

    /// Returns the shards that the database's trash has, in order.
    pub async fn trash_shards(&self, database: &Database) -> Result<Vec<u8>> {
        self.shards_of(database, Area::Trash).await
    }

    /// Returns the names of all trash records in one shard, in any order.
    pub async fn trash_keys(&self, database: &Database, shard: u8) -> Result<Vec<TrashKey>> {
        self.trash_keys_starting_with(database, shard, "").await
    }

    /// Returns the names of one file's trash records, newest first.
    pub async fn trash_keys_of(&self, key: &FileKey) -> Result<Vec<TrashKey>> {
        let mut found = self.trash_keys_starting_with(&key.database, key.id.shard(), &key.id.to_string()).await?;
        found.sort_by(|one, other| other.cmp(one));
        Ok(found)
    }

    /// Returns whether a trash record names this blob.
    pub async fn is_in_trash(&self, claim: &Claim) -> Result<bool> {
        let found = self.trash_keys_of(&claim.key).await?;
        Ok(found.iter().any(|key| key.blob == claim.blob))
    }

    async fn trash_keys_starting_with(&self, database: &Database, shard: u8, start: &str) -> Result<Vec<TrashKey>> {
        let folder = keys::shard_folder(database, Area::Trash, shard);
        let names = self.objects.names_in(&folder, start).await?;
        let stems = names.iter().filter_map(|name| keys::record_stem(name));
        Ok(stems.filter_map(|stem| TrashKey::parse(database, stem)).collect())
    }
}
