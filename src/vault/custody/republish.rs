//! Serving old bytes again. They are staged from their blob, verified, and published as a new blob.

use std::sync::Arc;

use chunkvault_base::FileRecord;
use chunkvault_base::deletions::RestoreFrom;
use chunkvault_storage::ByteStream;
use chunkvault_storage::store::{Manifest, NewFile, Store, Trashed};
use futures_util::{FutureExt, TryStreamExt};

use super::destroy::Destroyer;
use super::install::Installer;
use super::requester::Requester;
use crate::upstream::Upstream;
use crate::vault::background::Tasks;
use crate::vault::commits::Endings;
use crate::vault::error::Result;
use crate::vault::nodes::Nodes;
use crate::vault::records::{Ended, Kind, Phase};
use crate::vault::resources::Resources;
use crate::vault::stored::{Reason, Trash};
use crate::vault::transactions::{Exclusive, Spooled, TRANSFER_USER, Transaction, Transactions, Uploads};

/// How the user of a transaction that brings back a file which was uploaded here begins. Its commit goes through the
/// replication rules, as the upload's did.
const RESTORE_USER: &str = "#restore ";

/// Stored bytes that are not being served: a blob in the trash, under an unconfirmed manifest, or with no record.
#[derive(Clone)]
pub struct Remnant {
    pub(super) manifest: Manifest,
    /// False when the manifest was made by reading the blob, and so knows nothing of where the bytes came from.
    is_recorded: bool,
    /// Whether this vault's replication rules have applied to it.
    is_under_rules: bool,
}

impl Remnant {
    /// The blob that a stored manifest names.
    pub fn of_manifest(manifest: Manifest) -> Self {
        Self { is_recorded: true, is_under_rules: !manifest.is_copy, manifest }
    }

    /// A blob with no record, whose manifest has been made up from its bytes.
    pub(super) fn measured(manifest: Manifest) -> Self {
        Self { is_recorded: false, ..Self::of_manifest(manifest) }
    }

    /// A blob in the trash.
    pub(super) fn of_entry(entry: &Trashed) -> Self {
        let manifest = entry.manifest.clone();
        let is_under_rules = !manifest.is_copy || Reason::Moved.is_that_of(entry);
        Self { is_recorded: !Reason::Stray.is_that_of(entry), is_under_rules, manifest }
    }
}

/// What a remnant is published for.
pub(super) enum Purpose {
    /// To be this vault's copy of a File that exists.
    Reinstate(FileRecord),
    /// To come back together with its File, which is gone.
    Undelete { source: RestoreFrom, needs_md5: bool, requester: Requester },
    /// To wait under its id for a File that the item server does not show.
    AwaitFile,
}

impl Purpose {
    fn needs_md5(&self) -> bool {
        match self {
            Self::Reinstate(record) => record.md5.is_some(),
            Self::Undelete { needs_md5, .. } => *needs_md5,
            Self::AwaitFile => false,
        }
    }
}

/// Copies a remnant to a new blob, in a transaction of its own, and then clears the old blob away.
pub struct Republisher {
    transactions: Arc<Transactions>,
    uploads: Arc<Uploads>,
    endings: Arc<Endings>,
    installer: Arc<Installer>,
    destroyer: Arc<Destroyer>,
    trash: Arc<Trash>,
    nodes: Arc<Nodes>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
    tasks: Tasks,
}

impl Republisher {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it may touch")]
    pub fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        uploads: &Arc<Uploads>,
        endings: &Arc<Endings>,
        installer: &Arc<Installer>,
        destroyer: &Arc<Destroyer>,
        trash: &Arc<Trash>,
        nodes: &Arc<Nodes>,
    ) -> Arc<Self> {
        Arc::new(Self {
            transactions: transactions.clone(),
            uploads: uploads.clone(),
            endings: endings.clone(),
            installer: installer.clone(),
            destroyer: destroyer.clone(),
            trash: trash.clone(),
            nodes: nodes.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Publishes the remnant's bytes, under `name` or else their old name. False if they are damaged. It goes on when
    /// its caller stops waiting, as a commit does.
    pub(super) async fn republish(
        self: &Arc<Self>,
        remnant: Remnant,
        name: Option<String>,
        purpose: Purpose,
    ) -> Result<bool> {
        let republisher = self.clone();
        let work = async move {
            let is_back = republisher.stage_and_install(&remnant, name, purpose).await?;
            if is_back {
                let old = &remnant.manifest;
                tracing::info!(target: "audit", event = "recover", file = %old.id, blob = %old.blob);
                republisher.clear_away(&remnant).await;
            }
            Ok(is_back)
        };
        self.tasks.run_to_end(work.boxed()).await
    }

    async fn stage_and_install(&self, remnant: &Remnant, name: Option<String>, purpose: Purpose) -> Result<bool> {
        let old = &remnant.manifest;
        let user = if remnant.is_under_rules { RESTORE_USER } else { TRANSFER_USER };
        let kind = if matches!(purpose, Purpose::Undelete { .. }) { Kind::Undelete } else { Kind::Plain };
        let transaction = self.transactions.begin_own(&format!("{user}{}", old.id), &old.database, kind).await?;
        let name = name.as_ref().unwrap_or(&old.name);
        let staged = self.stage(&transaction, old, name, purpose.needs_md5()).await;

        let gate = transaction.take_gate().await;
        let outcome = match staged {
            Ok(Some(file)) => self.install(&gate, file, old, purpose).await.map(|()| true),
            Ok(None) => Ok(false),
            Err(error) => Err(error),
        };
        if gate.phase() == Some(Phase::Open) {
            // Expiry ends it if this fails.
            _ = self.endings.abandon(&gate, Ended::RolledBack).await;
        }
        outcome
    }

    async fn install(
        &self,
        transaction: &Exclusive<'_>,
        file: NewFile,
        old: &Manifest,
        purpose: Purpose,
    ) -> Result<()> {
        match purpose {
            Purpose::Reinstate(record) => {
                self.installer.install(transaction, file, &|now| now.is_same_file_as(&record)).await
            }
            Purpose::Undelete { source, requester, .. } => {
                self.installer.install_with_its_file(transaction, file, source, &requester).await
            }
            Purpose::AwaitFile => self.installer.install_without_a_file(transaction, file, old.transaction).await,
        }
    }

    /// Puts a stored blob into the transaction, by a hard link where the store allows it. None if its bytes are gone,
    /// or differ from the manifest.
    async fn stage(
        &self,
        transaction: &Arc<Transaction>,
        old: &Manifest,
        name: &str,
        needs_md5: bool,
    ) -> Result<Option<NewFile>> {
        let with_md5 = needs_md5 || old.md5.is_some();
        let bytes = match self.store.read(old, 0..old.size).await {
            Ok(bytes) => bytes,
            Err(error) if error.is_damage() => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let upload = self.uploads.new_upload(old.size, with_md5);
        if self.store.link_into_staging(old, &upload.staged).await? {
            self.uploads.get_or_add(&transaction.share_gate().await, old.id, old.size, || upload)?;
        } else {
            let Some(spooled) = self.copy_to_staging(bytes, old.size, with_md5).await? else { return Ok(None) };
            self.uploads.adopt_into(transaction, old.id, spooled).await?;
        }

        let mut file = self.uploads.describe(transaction, old.id, name, with_md5).await?;
        if file.manifest.size != old.size || file.manifest.xxh3 != old.xxh3 {
            return Ok(None);
        }
        file.manifest.uploader = old.uploader.clone();
        file.manifest.is_copy = old.is_copy;
        Ok(Some(file))
    }

    /// None if the blob turns out to be damaged.
    async fn copy_to_staging(&self, mut bytes: ByteStream, size: u64, with_md5: bool) -> Result<Option<Spooled>> {
        let mut spool = self.uploads.spool_up_to(size, with_md5).await?;
        loop {
            match bytes.try_next().await {
                Ok(Some(piece)) => spool.write(piece).await?,
                Ok(None) => return Ok(Some(spool.finish(None).await?)),
                Err(error) if error.is_damage() => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Destroys a remnant whose bytes are served from a new blob, so that the trash no longer lists it. If that fails,
    /// the purge does it later.
    pub(super) async fn clear_away(&self, remnant: &Remnant) {
        if let Err(error) = self.destroy_old_blob(remnant).await {
            let file = remnant.manifest.id;
            tracing::warn!(%error, %file, "the file is back, and its old blob waits for the purge");
        }
    }

    async fn destroy_old_blob(&self, remnant: &Remnant) -> Result<()> {
        let old = &remnant.manifest;
        let mut entries = self.trash.entries_of(&old.key()).await?;
        entries.retain(|entry| entry.manifest.blob == old.blob);
        if !remnant.is_recorded {
            // It may belong to a commit on another node, so it has to wait out its time.
            if !self.nodes.others().await?.is_empty() {
                return Ok(());
            }
            if entries.is_empty() {
                entries.push(self.trash.new_entry(old.clone(), Reason::Stray));
            }
        }
        for entry in entries {
            if self.is_of_a_deleted_file(&entry).await? {
                continue;
            }
            // A foreign item server may hide the File, which would keep this blob for ever. It counts as given up,
            // because the same bytes have just been verified and published.
            self.destroyer.destroy(&Trashed { is_given_up: true, ..entry }).await?;
        }
        Ok(())
    }

    /// Whether the item server can still restore the File that this entry was deleted with. Another File of the same
    /// id may have the same bytes, and does not stand in for it.
    pub(super) async fn is_of_a_deleted_file(&self, entry: &Trashed) -> Result<bool> {
        let manifest = &entry.manifest;
        if !Reason::Deleted.is_that_of(entry) || !self.upstream.can_ask_about(&manifest.database) {
            return Ok(false);
        }
        let deleted_files = self.upstream.deleted_files(manifest.id).await?;
        Ok(deleted_files.iter().any(|file| file.record.names_upload(manifest.transaction)))
    }
}
