//! Making verified bytes in staging this vault's copy of a File that exists. A replica, a heal and a return
//! from the trash all end here.

use std::sync::Arc;

use chunkvault_base::{FileKey, FileRecord};
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::store::{Manifest, NewFile};

use super::Reason;
use crate::upstream::{As, UpstreamError};
use crate::vault::download::not_found;
use crate::vault::error::failpoint;
use crate::vault::records::Ended;
use crate::vault::transaction::Transaction;
use crate::vault::{Code, Result, Vault};

/// Another node of this vault may be between its claim and its Located row.
const YOUNG_CLAIM_SECONDS: u64 = 60;

impl Vault {
    /// `is_meant` tells whether the File, as it is now, is the one that the bytes were verified for.
    /// The caller holds the transaction's gate.
    pub(in crate::vault) async fn install(
        self: &Arc<Self>,
        transaction: &Arc<Transaction>,
        mut file: NewFile,
        is_meant: impl Fn(&FileRecord) -> bool,
    ) -> Result<()> {
        let key = file.manifest.key();
        // The manifest first: one that is put there after the File was read must not be judged by that reading.
        let old = self.store.manifest(&key).await;
        let lookup = self.upstream.file(As::Vault, key.id).await?;
        let Some(record) = lookup.record() else { return not_found(key.id) };
        let agrees = record.may_have(file.manifest.size, file.manifest.xxh3)
            && record.md5.is_none_or(|md5| file.manifest.md5 == Some(md5));
        if !agrees || !is_meant(record) {
            self.abandon(transaction, Ended::RolledBack).await?;
            return Code::Busy.fail("the File changed while it was copied; it will be copied again");
        }
        let here = record.at(self.settings.id);
        file.manifest.transaction = here.and_then(|row| row.transaction).unwrap_or(transaction.id);
        file.manifest.uploader = record.origin.creator.clone();
        match old {
            Ok(None) | Err(StorageError::Damaged(_)) => self.clear_lost_claim(&key, record).await?,
            Err(error) => return Err(error.into()),
            Ok(Some(old)) if self.lacks_only_its_bytes(record, &old, &file.manifest)? => {
                self.store.repair(&NewFile { manifest: old, staged: file.staged }).await?;
                return self.abandon(transaction, Ended::RolledBack).await;
            }
            Ok(Some(old)) => self.displace(old).await?,
        }
        self.publish(transaction, std::slice::from_ref(&file)).await?;
        failpoint("replica.published")?;
        if here.is_none() {
            let version = record.current().next().map_or(1, |row| row.version);
            return self.conclude(transaction, self.upstream.add_located(version, &file.manifest)).await;
        }
        // A deletion that was followed before the manifest was there would otherwise leave it behind.
        if !self.settle(transaction, As::Vault).await? {
            self.give_up(transaction).await?;
            return not_found(key.id);
        }
        Ok(())
    }

    /// Ends a published transaction by the item server's answer to `call`. With no clear answer it stays in doubt.
    pub(super) async fn conclude(
        self: &Arc<Self>,
        transaction: &Arc<Transaction>,
        call: impl Future<Output = Result<(), UpstreamError>>,
    ) -> Result<()> {
        transaction.state.lock().is_committing = true;
        let answer = call.await;
        transaction.state.lock().is_committing = false;
        if matches!(answer, Err(UpstreamError::Refused { status: 400 | 403 | 404 | 409, .. })) {
            self.release_or_defer(transaction).await;
        }
        match answer {
            // Another request has come first. The next try sees what it has done.
            Err(error @ UpstreamError::Refused { status: 409, .. }) => {
                return Code::Busy.fail(format!("{error}; try again"));
            }
            other => other?,
        }
        failpoint("replica.located")?;
        self.record_commit(transaction, None).await
    }

    /// The id has no readable manifest. A doubt may still hold it, and would keep the File unreadable until it expires.
    async fn clear_lost_claim(self: &Arc<Self>, key: &FileKey, record: &FileRecord) -> Result<()> {
        if self.claims.lock().get(key).is_some_and(|holder| record.names_upload(holder.id)) {
            return Code::Busy.fail(format!("the commit of file {} is about to be settled; try again", key.id));
        }
        self.take_out_of_doubt(key, async { Ok(self.store.remove_unreadable_manifest(key).await?) }).await
    }

    /// Whether the manifest that holds the id is the File's own, and describes the new bytes.
    fn lacks_only_its_bytes(&self, record: &FileRecord, old: &Manifest, new: &Manifest) -> Result<bool> {
        let Some(row) = record.at(self.settings.id) else { return Ok(false) };
        if row.transaction.is_some_and(|id| id != old.transaction) {
            return Ok(false);
        }
        let is_same = (old.size, old.xxh3) == (new.size, new.xxh3);
        // The File's digest would say which of the two is right.
        if !is_same && record.origin.xxh3.is_none() {
            return Code::FileDamaged
                .fail(format!("the other copy of file {} is not the one that this vault took", new.id));
        }
        Ok(is_same)
    }

    /// A claim that no File confirms yields to verified bytes.
    pub(super) async fn displace(self: &Arc<Self>, old: Manifest) -> Result<()> {
        let is_young = self.environment.now_unix().abs_diff(old.created_unix) < YOUNG_CLAIM_SECONDS;
        if is_young && self.other_nodes().await?.contains(&old.transaction.node()) {
            return Code::Busy.fail("another node of this vault has just claimed the file; try again in a minute");
        }
        self.withdraw(self.trash_entry(old, Reason::Displaced)).await
    }
}
