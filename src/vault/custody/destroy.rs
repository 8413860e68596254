//! The only place where the bytes of a committed file are removed for good.
//!
//! Two components hold the [`Destroyer`]. The purge hands it each entry whose time in the trash is over, and the
//! republisher hands it an old blob whose bytes are served from a new one. Clippy refuses any other call of
//! `Store::destroy_blob`.
//!
//! Bytes that were never committed go elsewhere: `commits/claims.rs` takes the blobs of a refused commit out of the
//! store, and `commits/endings.rs` deletes staging files.

use std::sync::Arc;

use chunkvault_base::deletions;
use chunkvault_storage::store::{Store, Trashed};

use super::good_copies::{GoodCopies, GoodCopy};
use crate::upstream::{Lookup, Upstream};
use crate::vault::error::{Result, failpoint};
use crate::vault::resources::Resources;
use crate::vault::stored::{Evidence, Reason};

/// What [`Destroyer::destroy`] has done with a blob. In every case but the first, the blob stays.
pub enum Fate {
    Destroyed,
    /// A manifest still names the blob, so it is not truly in the trash.
    InUse,
    /// Its File exists, and has no good copy.
    Needed,
    /// The item server does not show its File, which a foreign one may only be hiding.
    Hidden,
    /// The item database has no File for it, but may have lost that in a failover.
    MaybeForgotten,
    /// Nothing proves that it can go. The text says why.
    Unproved(String),
}

/// Removes committed blobs for good, and asks the item server about each one first.
pub struct Destroyer {
    evidence: Arc<Evidence>,
    good_copies: Arc<GoodCopies>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
}

impl Destroyer {
    pub fn new(resources: &Resources, evidence: &Arc<Evidence>, good_copies: &Arc<GoodCopies>) -> Arc<Self> {
        Arc::new(Self {
            evidence: evidence.clone(),
            good_copies: good_copies.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
        })
    }

    /// Removes the entry's blob for good, unless it may be the last good copy of an existing File.
    pub(super) async fn destroy(&self, entry: &Trashed) -> Result<Fate> {
        let manifest = &entry.manifest;
        // Only the transaction that made a blob ever claims it, so a no here stays a no.
        if self.store.is_claimed_by(&manifest.claim()).await? {
            return Ok(Fate::InUse);
        }
        if let Some(reason_to_keep) = self.reason_to_keep(entry).await? {
            return Ok(reason_to_keep);
        }

        #[allow(clippy::disallowed_methods)]
        self.store.destroy_blob(&manifest.claim()).await?;
        failpoint("trash.destroyed")?;
        tracing::info!(target: "audit", event = "purge", file = %manifest.id, blob = %manifest.blob);
        self.forget(entry).await?;
        Ok(Fate::Destroyed)
    }

    /// None if the blob can go: its File is gone, or has a good copy, or an operator has given the blob up.
    async fn reason_to_keep(&self, entry: &Trashed) -> Result<Option<Fate>> {
        let key = entry.manifest.key();
        let lookup = self.evidence.look_up(&key).await?;
        let Some(record) = lookup.record() else { return self.reason_to_keep_without_a_file(entry, &lookup).await };

        let without_a_good_copy = match self.good_copies.find(&key, record).await? {
            GoodCopy::Lacking => Fate::Needed,
            GoodCopy::Unknown(cause) => Fate::Unproved(cause),
            GoodCopy::Proved => {
                // The proof may have taken long, and holds only for the File that it was about.
                let now = self.evidence.look_up(&key).await?;
                let is_another_file = now.record().is_some_and(|now| !now.is_same_file_as(record));
                return Ok(if is_another_file { Some(Fate::Unproved("its id has a new File".into())) } else { None });
            }
        };
        // An operator's word removes bytes that are damaged or not the File's, and never a sound last copy.
        if entry.is_given_up && !self.evidence.is_sound_copy_of(record, &entry.manifest).await? {
            return Ok(None);
        }
        Ok(Some(without_a_good_copy))
    }

    async fn reason_to_keep_without_a_file(&self, entry: &Trashed, lookup: &Lookup) -> Result<Option<Fate>> {
        if !matches!(lookup, Lookup::Absent) {
            return Ok(if is_given_up_by_an_operator(entry) { None } else { Some(Fate::Hidden) });
        }
        // A replica that lagged has never heard of some Files. Only of a deletion has the item server itself told. An
        // operator's word does not count, since an orphan has to pass through the trash to be restored.
        let may_be_forgotten = !Reason::Deleted.is_that_of(entry) && self.upstream.has_failed_over().await?;
        Ok(may_be_forgotten.then_some(Fate::MaybeForgotten))
    }

    /// Removes the trash record of a blob that is gone, and with it the item server's memory of the deleted File.
    pub(super) async fn forget(&self, entry: &Trashed) -> Result<()> {
        let manifest = &entry.manifest;
        let is_deletion = Reason::Deleted.is_that_of(entry);
        // A deleted File whose manifest was lost has come to the trash as a stray blob.
        let may_be_deletion =
            Reason::Stray.is_that_of(entry) && self.store.trash_keys_of(&manifest.key()).await?.len() == 1;
        if (is_deletion || may_be_deletion) && self.upstream.can_ask_about(&manifest.database) {
            let transaction = if is_deletion { Some(manifest.transaction) } else { None };
            self.upstream.report_purge(&deletions::Purge { file: manifest.id, transaction }).await?;
        }
        Ok(self.store.forget_trashed(&entry.key()).await?)
    }
}

/// Whether an operator has named the file to `check --repair`, which stands in for a foreign item server's word.
fn is_given_up_by_an_operator(entry: &Trashed) -> bool {
    // Format 1 has no such mark. There, only an operator or a Move put files in the trash beside a foreign item server.
    let is_of_format_1 = entry.since.is_none();
    entry.is_given_up || (is_of_format_1 && !Reason::Moved.is_that_of(entry))
}
