//! `chunkvault restore`: someone asks for a file back, and this chooses which bytes they get.

use std::sync::Arc;

use chunkvault_base::deletions::{DeletedFile, RestoreFrom};
use chunkvault_base::{FileId, FileKey, Xxh3};
use chunkvault_storage::store::{Manifest, Store, Trashed};

use super::good_copies::{Depth, GoodCopies, GoodCopy};
use super::install::belongs_to_another_file;
use super::recovery::{Recovery, Wanted};
use super::removals::Removals;
use super::republish::{Purpose, Remnant, Republisher};
use super::requester::Requester;
use crate::upstream::{Caller, Lookup, Upstream};
use crate::vault::commits::Claims;
use crate::vault::error::{Code, Result};
use crate::vault::resources::Resources;
use crate::vault::stored::{Evidence, Match, Reason, Trash};

/// Brings files back from the trash on request.
pub struct Restores {
    removals: Arc<Removals>,
    recovery: Arc<Recovery>,
    republisher: Arc<Republisher>,
    good_copies: Arc<GoodCopies>,
    claims: Arc<Claims>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
}

/// A request for one id in one database.
struct Request<'a> {
    requester: &'a Requester,
    key: FileKey,
    /// The entries of the trash that may be meant, the likeliest first.
    entries: Vec<Trashed>,
    /// Whether blobs that have no trash record may be tried too.
    may_search: bool,
}

impl Restores {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it may touch")]
    pub(in crate::vault) fn new(
        resources: &Resources,
        removals: &Arc<Removals>,
        recovery: &Arc<Recovery>,
        republisher: &Arc<Republisher>,
        good_copies: &Arc<GoodCopies>,
        claims: &Arc<Claims>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
    ) -> Self {
        Self {
            removals: removals.clone(),
            recovery: recovery.clone(),
            republisher: republisher.clone(),
            good_copies: good_copies.clone(),
            claims: claims.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
        }
    }

    /// Brings the id's newest entry back, or its newest with the digest `xxh3`. Returns the file's name.
    /// `by` is the user whom the audit log names.
    pub async fn restore(
        &self,
        requester: &Requester,
        by: Option<&Caller>,
        id: FileId,
        xxh3: Option<Xxh3>,
    ) -> Result<String> {
        // The deletion may be only a moment old.
        self.removals.follow_those_of(id).await?;
        let may_search = matches!(requester, Requester::Operator) && xxh3.is_none();
        for database in requester.databases(&self.store).await? {
            let key = FileKey { database, id };
            let entries = self.candidates(&key, xxh3).await?;
            if let Some(name) = self.serve(Request { requester, key, entries, may_search }).await? {
                let user = by.map(|caller| &caller.user);
                let login = by.and_then(|caller| caller.login.as_ref());
                tracing::info!(target: "audit", event = "restore", file = %id, user, login);
                return Ok(name);
            }
        }
        let whose = if matches!(requester, Requester::User(_)) { " of yours" } else { "" };
        Code::FileNotFound.fail(format!("the trash has no file {id}{whose}"))
    }

    async fn candidates(&self, key: &FileKey, xxh3: Option<Xxh3>) -> Result<Vec<Trashed>> {
        let mut entries = self.trash.entries_of(key).await?;
        if let Some(xxh3) = xxh3 {
            entries.retain(|entry| entry.manifest.xxh3 == xxh3);
        }
        // These two go last. They are what is left over around a file, and rarely the file that is meant.
        entries.sort_by_key(|entry| Reason::Stray.is_that_of(entry) || Reason::Displaced.is_that_of(entry));
        Ok(entries)
    }

    /// Returns the name of the file that is back, or None if this database has nothing for the requester.
    async fn serve(&self, mut request: Request<'_>) -> Result<Option<String>> {
        if request.entries.is_empty() && !request.may_search {
            return Ok(None);
        }
        let lookup = self.evidence.look_up(&request.key).await?;
        if matches!(lookup, Lookup::Absent) {
            return self.restore_with_its_file(&request).await;
        }

        request.entries.retain(|entry| request.requester.is_among(&entry.owners));
        if let Some(wanted) = Wanted::of(&request.key, &lookup) {
            return self.restore_for_existing_file(&request, &wanted).await;
        }
        let Some(entry) = request.entries.first() else { return Ok(None) };
        self.restore_for_hidden_file(entry).await?;
        Ok(Some(entry.manifest.name.clone()))
    }

    /// The File exists. It may have moved away from here, or come back with an older item database.
    async fn restore_for_existing_file(&self, request: &Request<'_>, wanted: &Wanted) -> Result<Option<String>> {
        let Wanted { key, record, .. } = wanted;
        let is_served_here = self.evidence.is_located_here(record)
            && self.good_copies.has_one_here(key, record, Depth::EveryByte).await?;
        let served = if is_served_here { self.evidence.readable_manifest(key).await? } else { None };

        let mut has_damaged_match = false;
        for entry in &request.entries {
            let manifest = &entry.manifest;
            let is_the_files = match self.evidence.match_of(record, manifest).await? {
                Match::Proved => true,
                Match::Possible => served.as_ref().is_some_and(|served| served.xxh3 == manifest.xxh3),
                Match::No => false,
            };
            if !is_the_files || self.republisher.is_of_a_deleted_file(entry).await? {
                continue;
            }
            if is_served_here {
                // An earlier restore has done all but this.
                self.republisher.clear_away(&Remnant::of_entry(entry)).await;
                return Ok(Some(manifest.name.clone()));
            }
            if self.recovery.reinstate(wanted, Remnant::of_entry(entry)).await? {
                return Ok(Some(manifest.name.clone()));
            }
            has_damaged_match = true;
        }

        if request.may_search && !is_served_here && self.search_the_store(wanted).await? {
            return Ok(Some(wanted.name.clone().unwrap_or_else(|| key.id.to_string())));
        }
        if request.entries.is_empty() {
            Ok(None)
        } else if has_damaged_match {
            damaged(key.id)
        } else {
            belongs_to_another_file(key.id)
        }
    }

    /// Tries every blob of the id, for an operator. True if the File is served from one of them now.
    async fn search_the_store(&self, wanted: &Wanted) -> Result<bool> {
        if self.store.blobs_of(&wanted.key).await?.is_empty() {
            return Ok(false);
        }
        if self.recovery.recover_from_any(wanted, Match::Proved).await? {
            return Ok(true);
        }
        // For a File with no digest, the operator's word is the proof, and only if there is nothing better.
        if self.good_copies.find(&wanted.key, &wanted.record).await? != GoodCopy::Lacking {
            return Ok(false);
        }
        self.recovery.recover_from_any(wanted, Match::Possible).await
    }

    /// The File is gone, so it comes back too.
    async fn restore_with_its_file(&self, request: &Request<'_>) -> Result<Option<String>> {
        let Request { requester, key, .. } = request;
        let deleted_files = self.upstream.deleted_files(key.id).await?;

        let mut meant_digest = None;
        for entry in &request.entries {
            let deleted = self.deletion_of(&deleted_files, &entry.manifest).await?;
            // What a Move has left here has no owners of its own.
            let is_theirs =
                requester.is_among(&entry.owners) || deleted.is_some_and(|file| requester.is_among(&file.owners));
            if !is_theirs {
                continue;
            }
            // Their first entry is the one that is meant. If it is damaged, a second blob with the same bytes may serve.
            if *meant_digest.get_or_insert(entry.manifest.xxh3) != entry.manifest.xxh3 {
                continue;
            }
            if let Some(name) = self.bring_back(requester, Remnant::of_entry(entry), deleted).await? {
                return Ok(Some(name));
            }
        }
        if meant_digest.is_some() {
            return damaged(key.id);
        }

        // With its trash record lost, a blob can still be proved to be a deleted File's.
        if request.may_search && !deleted_files.is_empty() && self.evidence.readable_manifest(key).await?.is_none() {
            for blob in self.store.blobs_of(key).await? {
                let Some(manifest) = self.evidence.measure(key, &blob).await? else { continue };
                if let Some(deleted) = self.deletion_of(&deleted_files, &manifest).await? {
                    return self.bring_back(requester, Remnant::measured(manifest), Some(deleted)).await;
                }
            }
        }
        Ok(None)
    }

    /// The deleted File that had these bytes. The same bytes may have been uploaded twice, so its own upload wins.
    async fn deletion_of<'a>(&self, files: &'a [DeletedFile], manifest: &Manifest) -> Result<Option<&'a DeletedFile>> {
        let mut first_match = None;
        for file in files {
            if self.evidence.match_of(&file.record, manifest).await? != Match::Proved {
                continue;
            }
            if file.record.names_upload(manifest.transaction) {
                return Ok(Some(file));
            }
            first_match.get_or_insert(file);
        }
        Ok(first_match)
    }

    /// Publishes the bytes, and has the item server restore their File. If it has forgotten that File, one is made
    /// from the manifest. Returns the File's name, or None if the bytes are damaged.
    async fn bring_back(
        &self,
        requester: &Requester,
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
        let needs_md5 = deleted.is_some_and(|file| file.record.md5.is_some());
        let purpose = Purpose::Undelete { source, needs_md5, requester: requester.clone() };
        let is_back = self.republisher.republish(remnant, Some(name.clone()), purpose).await?;
        Ok(if is_back { Some(name) } else { None })
    }

    /// The item server does not show the File, so the bytes go back under their id and wait for one.
    async fn restore_for_hidden_file(&self, entry: &Trashed) -> Result<()> {
        let old = &entry.manifest;
        let remnant = Remnant::of_entry(entry);
        let Some(holder) = self.store.manifest(&old.key()).await? else {
            let is_back = self.republisher.republish(remnant, None, Purpose::AwaitFile).await?;
            return if is_back { Ok(()) } else { damaged(old.id) };
        };

        // An earlier restore may have done all but clearing the old blob away.
        let is_back = holder.xxh3 == old.xxh3 && !self.claims.is_held(&old.key());
        if !is_back || self.evidence.verify_blob(&holder, None).await.is_err() {
            return belongs_to_another_file(old.id);
        }
        self.republisher.clear_away(&remnant).await;
        Ok(())
    }
}

fn damaged<T>(id: FileId) -> Result<T> {
    Code::FileDamaged
        .fail(format!("the bytes of file {id} in this trash are damaged or gone; try another region, or a backup"))
}
