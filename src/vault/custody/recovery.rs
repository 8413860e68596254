//! Giving a File back bytes that this vault still has: in its trash, under a manifest that no Located row
//! names, or with no record at all.

use std::sync::Arc;

use chunkvault_base::{FileKey, FileRecord};
use chunkvault_storage::store::{Manifest, NewFile, Trashed};
use futures_util::TryStreamExt;

use super::Reason;
use super::evidence::{GoodCopy, Match};
use crate::upstream::Lookup;
use crate::vault::download::not_found;
use crate::vault::records::{Ended, Phase};
use crate::vault::regions::TRANSFER_USER;
use crate::vault::transaction::Transaction;
use crate::vault::{Code, Result, Vault};

/// The user of a transaction that brings back a file which was uploaded here. Its commit goes through the
/// replication rules, as the upload's did.
const RESTORE_USER: &str = "#restore ";

/// Stored bytes that are not being served.
#[derive(Clone)]
pub(super) struct Remnant {
    pub manifest: Manifest,
    /// False when the manifest was made by reading the blob, and so knows nothing of where the bytes came from.
    pub is_recorded: bool,
    /// Whether this vault's replication rules have applied to it.
    is_under_rules: bool,
}

impl Remnant {
    pub fn of_manifest(manifest: Manifest) -> Self {
        Self { is_recorded: true, is_under_rules: !manifest.is_copy, manifest }
    }

    pub fn measured(manifest: Manifest) -> Self {
        Self { is_recorded: false, ..Self::of_manifest(manifest) }
    }

    pub fn of_entry(entry: &Trashed) -> Self {
        let manifest = entry.manifest.clone();
        let is_under_rules = !manifest.is_copy || Reason::Moved.is_that_of(entry);
        Self { is_recorded: !Reason::Stray.is_that_of(entry), is_under_rules, manifest }
    }
}

/// The File that bytes are brought back for.
#[derive(Clone)]
pub(super) struct Wanted {
    pub key: FileKey,
    pub record: FileRecord,
    pub name: Option<String>,
}

impl Wanted {
    pub fn of(key: &FileKey, lookup: Lookup) -> Option<Self> {
        Some(Self { key: key.clone(), record: lookup.record()?.clone(), name: lookup.name().map(str::to_string) })
    }
}

impl Vault {
    /// Makes this vault serve the File from bytes that it has lying about. False if none are proved to be the File's.
    pub(in crate::vault) async fn recover(self: &Arc<Self>, key: &FileKey) -> Result<bool> {
        match Wanted::of(key, self.look_up(key).await?) {
            Some(wanted) => self.recover_from_any(&wanted, Match::Proved).await,
            None => Ok(false),
        }
    }

    /// For a vault that has lost its copy: has this one serve the File, if it can and nobody else does.
    pub(in crate::vault) async fn rescue(self: &Arc<Self>, key: &FileKey) -> Result<()> {
        let Some(wanted) = Wanted::of(key, self.look_up(key).await?) else { return not_found(key.id) };
        let is_located_here = wanted.record.at(self.settings.id).is_some();
        let nothing = || Code::FileDamaged.fail(format!("this vault has nothing to offer for file {}", key.id));
        if !self.store.blobs_of(key).await?.iter().any(|blob| wanted.record.size == Some(blob.size)) {
            return nothing();
        }
        // Anyone who may read the file can ask, and that alone must not undo a Move.
        match self.find_good_copy(key, &wanted.record).await? {
            GoodCopy::Proved if is_located_here => Ok(()),
            GoodCopy::Lacking if self.recover_from_any(&wanted, Match::Proved).await? => Ok(()),
            GoodCopy::Unknown(cause) => Code::RegionUnavailable.fail(cause),
            GoodCopy::Proved | GoodCopy::Lacking => nothing(),
        }
    }

    /// For the purge, which has found that the entry's File has no good copy. True when it has one again.
    pub(super) async fn take_back_needed(self: &Arc<Self>, entry: &Trashed) -> Result<bool> {
        let key = entry.manifest.key();
        let Some(wanted) = Wanted::of(&key, self.look_up(&key).await?) else { return Ok(false) };
        if self.recover_from_any(&wanted, Match::Proved).await? {
            return Ok(true);
        }
        // A foreign item server's row cannot name its upload, so there the size has to do.
        if !Reason::Displaced.is_that_of(entry) && self.confirms(&wanted.record, &entry.manifest).await? {
            return self.reinstate(&wanted, Remnant::of_entry(entry)).await;
        }
        if wanted.record.at(self.settings.id).is_some() {
            self.report_damage(&key, false);
        }
        Ok(false)
    }

    /// Tries each remnant that matches the File at least as well as `least`.
    pub(super) async fn recover_from_any(self: &Arc<Self>, wanted: &Wanted, least: Match) -> Result<bool> {
        let live = self.readable_manifest(&wanted.key).await?;
        let mut recorded = Vec::from_iter(live.clone().map(Remnant::of_manifest));
        recorded.extend(self.trash_entries_of(&wanted.key).await?.iter().map(Remnant::of_entry));
        let mut tried = Vec::new();
        let served = wanted.record.at(self.settings.id).and_then(|row| row.transaction);
        for remnant in &recorded {
            let manifest = &remnant.manifest;
            // The copy that is being served has been found wanting already.
            if live.as_ref() == Some(manifest)
                && served == Some(manifest.transaction)
                && wanted.record.may_have(manifest.size, manifest.xxh3)
            {
                tried.push(manifest.blob);
            } else if self.match_of(&wanted.record, &remnant.manifest).await? >= least {
                if self.reinstate(wanted, remnant.clone()).await? {
                    return Ok(true);
                }
                tried.push(remnant.manifest.blob);
            }
        }
        // A record may be lost or wrong, so the other blobs are judged by what is in them.
        for blob in self.store.blobs_of(&wanted.key).await? {
            if wanted.record.size != Some(blob.size) || tried.contains(&blob.blob) {
                continue;
            }
            let Some(mut manifest) = self.measure(&wanted.key, &blob).await? else { continue };
            let known = recorded.iter().find(|remnant| remnant.manifest.blob == blob.blob);
            manifest.uploader = known.and_then(|remnant| remnant.manifest.uploader.clone());
            // Bytes that differ from their own record are damaged, unless the File's digest says otherwise.
            let least = if known.is_some() { Match::Proved } else { least };
            let is_match = self.match_of(&wanted.record, &manifest).await? >= least;
            if is_match && self.reinstate(wanted, Remnant::measured(manifest)).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Publishes the remnant's bytes as this vault's copy of the File. False if they are damaged.
    pub(super) async fn reinstate(self: &Arc<Self>, wanted: &Wanted, remnant: Remnant) -> Result<bool> {
        let (vault, record) = (self.clone(), wanted.record.clone());
        let with_md5 = record.md5.is_some();
        let name = wanted.name.clone();
        let install = move |transaction, file| async move {
            vault.install(&transaction, file, |now| now.is_same_file_as(&record)).await
        };
        self.republish(remnant, name, with_md5, install).await
    }

    /// Stages and verifies the remnant's bytes as a new blob, which `finish` publishes under the transaction's
    /// gate. False if they are damaged. It goes on when its caller stops waiting, as a commit does.
    pub(super) async fn republish<Finish: Future<Output = Result<()>> + Send>(
        self: &Arc<Self>,
        remnant: Remnant,
        name: Option<String>,
        with_md5: bool,
        finish: impl FnOnce(Arc<Transaction>, NewFile) -> Finish + Send + 'static,
    ) -> Result<bool> {
        let vault = self.clone();
        self.unstoppable(async move {
            let old = &remnant.manifest;
            let user = if remnant.is_under_rules { RESTORE_USER } else { TRANSFER_USER };
            let transaction = vault.begin_as(&format!("{user}{}", old.id), &old.database).await?;
            let staged = vault.stage_stored(&transaction, old, name, with_md5).await;
            let gate = transaction.gate.write().await;
            let outcome = match staged {
                Ok(Some(file)) => finish(transaction.clone(), file).await.map(|()| true),
                other => other.map(|_| false),
            };
            if transaction.phase() == Some(Phase::Open) {
                // Expiry ends it if this fails.
                _ = vault.abandon(&transaction, Ended::RolledBack).await;
            }
            drop(gate);
            if matches!(outcome, Ok(true)) {
                tracing::info!(target: "audit", event = "recover", file = %old.id, blob = %old.blob);
                vault.clear_away(&remnant).await;
            }
            outcome
        })
        .await
    }

    /// None if the stored bytes are gone, or differ from the manifest.
    async fn stage_stored(
        self: &Arc<Self>,
        transaction: &Arc<Transaction>,
        old: &Manifest,
        name: Option<String>,
        with_md5: bool,
    ) -> Result<Option<NewFile>> {
        let with_md5 = with_md5 || old.md5.is_some();
        let mut bytes = match self.store.read(old, 0..old.size).await {
            Err(error) if error.is_damage() => return Ok(None),
            other => other?,
        };
        let upload = self.new_upload(old.size, with_md5);
        if self.store.link_into_staging(old, &upload.staged).await? {
            self.upload_of(transaction, old.id, old.size, || upload)?;
        } else {
            let mut spool = self.spool_up_to(old.size, with_md5).await?;
            loop {
                match bytes.try_next().await {
                    Ok(Some(piece)) => spool.write(piece).await?,
                    Ok(None) => break,
                    Err(error) if error.is_damage() => return Ok(None),
                    Err(error) => return Err(error.into()),
                }
            }
            self.adopt_into(transaction, old.id, spool.finish(None).await?).await?;
        }
        let mut file = self.new_file(transaction, old.id, name.as_ref().unwrap_or(&old.name), with_md5).await?;
        file.manifest.uploader = old.uploader.clone();
        file.manifest.is_copy = old.is_copy;
        Ok(Some(file).filter(|file| (file.manifest.size, file.manifest.xxh3) == (old.size, old.xxh3)))
    }

    /// Whether the item server can still restore the File that this entry was deleted with. Another File of the
    /// same id may have the same bytes, and does not stand in for it.
    pub(super) async fn is_of_a_deleted_file(&self, entry: &Trashed) -> Result<bool> {
        let manifest = &entry.manifest;
        if !Reason::Deleted.is_that_of(entry) || !self.upstream.can_ask_about(&manifest.database) {
            return Ok(false);
        }
        let deleted_files = self.upstream.deleted_files(manifest.id).await?;
        Ok(deleted_files.iter().any(|file| file.record.names_upload(manifest.transaction)))
    }

    /// Takes the old blob out of the trash's listing, now that its bytes are served from a new one.
    pub(super) async fn clear_away(self: &Arc<Self>, remnant: &Remnant) {
        let old = &remnant.manifest;
        let clear = async {
            let mut entries = self.trash_entries_of(&old.key()).await?;
            entries.retain(|entry| entry.manifest.blob == old.blob);
            // With no record, it may belong to a commit on another node, so it has to wait out its time.
            if !remnant.is_recorded && !self.other_nodes().await?.is_empty() {
                return Ok(());
            }
            if entries.is_empty() && !remnant.is_recorded {
                entries.push(self.trash_entry(old.clone(), Reason::Stray));
            }
            for entry in entries {
                if self.is_of_a_deleted_file(&entry).await? {
                    continue;
                }
                // If the File is hidden, it was an operator who brought these very bytes back.
                self.destroy(&Trashed { is_named: true, ..entry }).await?;
            }
            Result::<()>::Ok(())
        };
        if let Err(error) = clear.await {
            tracing::warn!(%error, file = %old.id, "the file is back, and its old blob waits for the purge");
        }
    }
}
