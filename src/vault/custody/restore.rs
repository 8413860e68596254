//! `chunkvault restore`: someone asks for a file back.

use std::sync::Arc;

use chunkvault_base::deletions::{DeletedFile, Restoration, RestoreFrom};
use chunkvault_base::{Database, FileId, FileKey, Xxh3};
use chunkvault_storage::journal::Batch;
use chunkvault_storage::store::{Manifest, NewFile, Trashed};

use super::Reason;
use super::evidence::{GoodCopy, Match};
use super::recovery::{Remnant, Wanted};
use crate::upstream::{As, Caller, Lookup};
use crate::vault::error::failpoint;
use crate::vault::records::Ended;
use crate::vault::transaction::Transaction;
use crate::vault::{Code, Result, Vault};

/// Who looks into the trash.
#[derive(Clone)]
pub enum Requester {
    /// Sees and restores everything.
    Operator,
    /// Sees and restores the deleted Files that they created or deleted.
    User(Caller),
}

impl Requester {
    pub(super) fn is_among(&self, owners: &[String]) -> bool {
        match self {
            Self::Operator => true,
            Self::User(caller) => owners.contains(&caller.user),
        }
    }
}

fn taken<T>(id: FileId) -> Result<T> {
    Code::FileIdTaken.fail(format!("the id {id} belongs to another File now"))
}

fn overtaken<T>(id: FileId) -> Result<T> {
    Code::Busy.fail(format!("another request has just taken the id {id}; try again"))
}

fn damaged<T>(id: FileId) -> Result<T> {
    Code::FileDamaged
        .fail(format!("the bytes of file {id} in this trash are damaged or gone; try another region, or a backup"))
}

impl Vault {
    pub(super) async fn databases_of(&self, who: &Requester) -> Result<Vec<Database>> {
        match who {
            Requester::Operator => Ok(self.store.databases().await?),
            Requester::User(caller) => Ok(vec![caller.database.clone()]),
        }
    }

    /// Brings the id's newest entry back, or its newest with the digest `xxh3`. Returns the file's name.
    /// `by` is the user whom the audit log names.
    pub async fn restore_from_trash(
        self: &Arc<Self>,
        who: &Requester,
        by: Option<&Caller>,
        id: FileId,
        xxh3: Option<Xxh3>,
    ) -> Result<String> {
        // The deletion may be only a moment old.
        self.follow_removals_of(id).await?;
        for database in self.databases_of(who).await? {
            let key = FileKey { database, id };
            let mut entries = self.trash_entries_of(&key).await?;
            entries.retain(|entry| xxh3.is_none_or(|xxh3| entry.manifest.xxh3 == xxh3));
            // These two are what is left over around a file, and rarely the file that is meant.
            entries.sort_by_key(|entry| Reason::Stray.is_that_of(entry) || Reason::Displaced.is_that_of(entry));
            let may_search = matches!(who, Requester::Operator) && xxh3.is_none();
            if entries.is_empty() && !may_search {
                continue;
            }
            let lookup = self.look_up(&key).await?;
            let restored = if matches!(lookup, Lookup::Absent) {
                self.restore_with_its_file(who, &key, &entries, may_search).await?
            } else {
                entries.retain(|entry| who.is_among(&entry.owners));
                match (Wanted::of(&key, lookup), entries.first()) {
                    (Some(wanted), _) => self.restore_for(&wanted, &entries, may_search).await?,
                    (None, Some(entry)) => Some(self.restore_manifest_alone(entry).await?),
                    (None, None) => None,
                }
            };
            if let Some(name) = restored {
                let user = by.map(|caller| &caller.user);
                let login = by.and_then(|caller| caller.login.as_ref());
                tracing::info!(target: "audit", event = "restore", file = %id, user, login);
                return Ok(name);
            }
        }
        let whose = if matches!(who, Requester::User(_)) { " of yours" } else { "" };
        Code::FileNotFound.fail(format!("the trash has no file {id}{whose}"))
    }

    /// The File exists. It may have moved away from here, or come back with an older item database.
    async fn restore_for(
        self: &Arc<Self>,
        wanted: &Wanted,
        entries: &[Trashed],
        may_search: bool,
    ) -> Result<Option<String>> {
        let Wanted { key, record, .. } = wanted;
        let is_served_here = record.at(self.settings.id).is_some() && self.has_good_copy(key, record, true).await?;
        let served = if is_served_here { self.readable_manifest(key).await? } else { None };
        let mut has_match = false;
        for entry in entries {
            let manifest = &entry.manifest;
            let is_the_files = match self.match_of(record, manifest).await? {
                Match::Proved => true,
                Match::Possible => served.as_ref().is_some_and(|served| served.xxh3 == manifest.xxh3),
                Match::No => false,
            };
            if !is_the_files || self.is_of_a_deleted_file(entry).await? {
                continue;
            }
            has_match = true;
            if is_served_here {
                // An earlier restore has done all but this.
                self.clear_away(&Remnant::of_entry(entry)).await;
            } else if !self.reinstate(wanted, Remnant::of_entry(entry)).await? {
                continue;
            }
            return Ok(Some(manifest.name.clone()));
        }
        // For a File with no digest, the operator's word is the proof, and only if there is nothing better.
        let has_bytes_here = may_search && !is_served_here && !self.store.blobs_of(key).await?.is_empty();
        if has_bytes_here
            && (self.recover_from_any(wanted, Match::Proved).await?
                || self.find_good_copy(key, record).await? == GoodCopy::Lacking
                    && self.recover_from_any(wanted, Match::Possible).await?)
        {
            return Ok(Some(wanted.name.clone().unwrap_or_else(|| key.id.to_string())));
        }
        match entries {
            [] => Ok(None),
            _ if has_match => damaged(key.id),
            _ => taken(key.id),
        }
    }

    /// The File is gone, so it comes back too.
    async fn restore_with_its_file(
        self: &Arc<Self>,
        who: &Requester,
        key: &FileKey,
        entries: &[Trashed],
        may_search: bool,
    ) -> Result<Option<String>> {
        let deleted_files = self.upstream.deleted_files(key.id).await?;
        let mut meant = None;
        for entry in entries {
            let deleted = self.deletion_of(&deleted_files, &entry.manifest).await?;
            // What a Move has left here has no owners of its own.
            let is_theirs = who.is_among(&entry.owners) || deleted.is_some_and(|file| who.is_among(&file.owners));
            // A second blob with the same bytes may serve if the first is damaged.
            if is_theirs
                && *meant.get_or_insert(entry.manifest.xxh3) == entry.manifest.xxh3
                && let Some(name) = self.bring_back(who, Remnant::of_entry(entry), deleted).await?
            {
                return Ok(Some(name));
            }
        }
        if meant.is_some() {
            return damaged(key.id);
        }
        // With its trash record lost, a blob can still be proved to be a deleted File's.
        if may_search && !deleted_files.is_empty() && self.readable_manifest(key).await?.is_none() {
            for blob in self.store.blobs_of(key).await? {
                let Some(manifest) = self.measure(key, &blob).await? else { continue };
                if let Some(deleted) = self.deletion_of(&deleted_files, &manifest).await? {
                    return self.bring_back(who, Remnant::measured(manifest), Some(deleted)).await;
                }
            }
        }
        Ok(None)
    }

    /// The deleted File that had these bytes. The same bytes may have been uploaded twice, so its own upload wins.
    async fn deletion_of<'a>(&self, files: &'a [DeletedFile], manifest: &Manifest) -> Result<Option<&'a DeletedFile>> {
        let mut best = None;
        for file in files {
            if self.match_of(&file.record, manifest).await? != Match::Proved {
                continue;
            }
            if file.record.names_upload(manifest.transaction) {
                return Ok(Some(file));
            }
            best.get_or_insert(file);
        }
        Ok(best)
    }

    /// Publishes the bytes and has the item server restore their File. None if they are damaged.
    async fn bring_back(
        self: &Arc<Self>,
        who: &Requester,
        remnant: Remnant,
        deleted: Option<&DeletedFile>,
    ) -> Result<Option<String>> {
        let old = &remnant.manifest;
        let name = deleted.map_or(&old.name, |file| &file.name).clone();
        let source = match deleted {
            Some(file) => RestoreFrom::Deletion(file.number),
            None => RestoreFrom::Manifest {
                name: name.clone(),
                md5: old.md5,
                creator: old.uploader.clone(),
                created_unix: old.created_unix,
            },
        };
        let with_md5 = deleted.is_some_and(|file| file.record.md5.is_some());
        let (vault, who) = (self.clone(), who.clone());
        let finish = move |transaction: Arc<Transaction>, file: NewFile| async move {
            vault.free_id_for_restore(&file.manifest).await?;
            match vault.publish(&transaction, std::slice::from_ref(&file)).await {
                Err(error) if error.code == Code::FileIdTaken => return overtaken(file.manifest.id),
                other => other?,
            }
            failpoint("trash.reclaimed")?;
            let Manifest { id, size, xxh3, .. } = file.manifest;
            let restoration = Restoration { file: id, transaction: transaction.id, size, xxh3, source };
            let who = match &who {
                Requester::Operator => As::Vault,
                Requester::User(caller) => As::VaultFor(&caller.credentials),
            };
            vault.conclude(&transaction, vault.upstream.restore_file(who, &restoration)).await
        };
        let is_back = self.republish(remnant, Some(name.clone()), with_md5, finish).await?;
        Ok(is_back.then_some(name))
    }

    /// A restore that was cut short has left the same bytes holding the id. Any other bytes keep it.
    async fn free_id_for_restore(self: &Arc<Self>, new: &Manifest) -> Result<()> {
        let key = new.key();
        self.store.remove_unreadable_manifest(&key).await?;
        let Some(old) = self.store.manifest(&key).await? else { return Ok(()) };
        if old.xxh3 != new.xxh3 {
            return taken(key.id);
        }
        if self.look_up(&key).await?.record().is_some() {
            return overtaken(key.id);
        }
        self.displace(old).await
    }

    /// The item server does not show the File, so the bytes go back under their id and wait for one.
    async fn restore_manifest_alone(self: &Arc<Self>, entry: &Trashed) -> Result<String> {
        let old = &entry.manifest;
        let remnant = Remnant::of_entry(entry);
        if let Some(holder) = self.store.manifest(&old.key()).await? {
            // An earlier restore may have done all but this.
            let is_back = holder.xxh3 == old.xxh3 && !self.claims.lock().contains_key(&old.key());
            if !is_back || self.verify_stored(&holder, None).await.is_err() {
                return taken(old.id);
            }
            self.clear_away(&remnant).await;
            return Ok(old.name.clone());
        }
        let (vault, upload) = (self.clone(), old.transaction);
        let finish = move |transaction: Arc<Transaction>, mut file: NewFile| async move {
            file.manifest.transaction = upload;
            vault.publish(&transaction, &[file]).await?;
            vault.end(&transaction, Ended::RolledBack, Batch::default()).await
        };
        match self.republish(remnant, None, false, finish).await? {
            true => Ok(old.name.clone()),
            false => damaged(old.id),
        }
    }
}
