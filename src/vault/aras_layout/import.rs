//! `chunkvault import`: copying an Aras vault's files into the store.

use std::path::Path;
use std::sync::Arc;

use chunkvault_base::FileKey;
use chunkvault_storage::store::{Manifest, Store};
use chunkvault_storage::{BufferPool, FileReader, IoContext};
use futures_util::TryStreamExt;

use super::{Copied, has_same_bytes};
use crate::upstream::{As, Lookup, Upstream};
use crate::vault::commits::{Claims, Endings};
use crate::vault::error::{Code, Result};
use crate::vault::existing::{ExistingFile, ExistingVault, SEVERAL_FILES, name_of};
use crate::vault::records::{Ended, Kind};
use crate::vault::resources::Resources;
use crate::vault::stored::Evidence;
use crate::vault::transactions::{Spooled, Transactions, Uploads};

/// How the user of an import's transactions begins.
const IMPORT_USER: &str = "#import";

/// Publishes each imported file in a transaction of its own, and forwards no commit.
pub struct Importer {
    transactions: Arc<Transactions>,
    uploads: Arc<Uploads>,
    claims: Arc<Claims>,
    endings: Arc<Endings>,
    evidence: Arc<Evidence>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
    buffers: BufferPool,
}

impl Importer {
    pub(in crate::vault) fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        uploads: &Arc<Uploads>,
        claims: &Arc<Claims>,
        endings: &Arc<Endings>,
        evidence: &Arc<Evidence>,
    ) -> Self {
        Self {
            transactions: transactions.clone(),
            uploads: uploads.clone(),
            claims: claims.clone(),
            endings: endings.clone(),
            evidence: evidence.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
            buffers: resources.buffers.clone(),
        }
    }

    /// Clears what an interrupted import has left behind. A file that was published, but not read back yet, is
    /// copied again.
    pub async fn abandon_earlier_run(&self) -> Result<()> {
        for transaction in self.transactions.all() {
            if transaction.user.starts_with(IMPORT_USER) {
                let gate = transaction.take_gate().await;
                self.claims.release(&gate).await?;
                self.endings.abandon(&gate, Ended::RolledBack).await?;
            }
        }
        Ok(())
    }

    /// Picks, by the File's name, the file that is meant in an id's folder that holds several. None if all that it
    /// holds is litter. An error is a sentence for the operator.
    pub async fn file_by_name(&self, existing: &ExistingVault, key: FileKey) -> Result<Option<ExistingFile>, String> {
        let lookup = self.evidence.look_up(&key).await.map_err(|error| error.message)?;
        match existing.find(&key, lookup.name().unwrap_or_default()).await {
            Ok(path) => Ok(path.map(|path| ExistingFile { key, path })),
            Err(error) if error.code == Code::FileDamaged => Err(SEVERAL_FILES.into()),
            Err(error) => Err(error.message),
        }
    }

    /// Copies one file, unless the store has it already. With `create_item`, a file that has no File gets one.
    pub async fn import(&self, file: &ExistingFile, create_item: bool) -> Result<Copied> {
        let ExistingFile { key, path } = file;
        let stored = self.store.manifest(key).await?;
        let was_there = stored.is_some();
        let manifest = match stored {
            Some(manifest) if has_same_bytes(path, &manifest, &self.buffers).await? => manifest,
            Some(_) => return Code::FileIdTaken.fail("the store has other bytes under this id"),
            None => self.copy_in(key, path).await?,
        };
        if create_item
            && key.database == self.upstream.database
            && matches!(self.upstream.file(As::Vault, key.id).await?, Lookup::Absent)
        {
            self.upstream.create_file(&manifest).await?;
        }
        Ok(if was_there { Copied::Before } else { Copied::Now { bytes: manifest.size } })
    }

    async fn copy_in(&self, key: &FileKey, path: &Path) -> Result<Manifest> {
        let spooled = self.copy_to_staging(path).await?;
        let transaction =
            self.transactions.begin_own(&format!("{IMPORT_USER} {}", key.id), &key.database, Kind::Plain).await?;
        self.uploads.adopt_into(&transaction, key.id, spooled).await?;

        let gate = transaction.take_gate().await;
        let need_md5 = true;
        let file = self.uploads.describe(&gate, key.id, &name_of(path), need_md5).await?;
        self.claims.publish(&gate, std::slice::from_ref(&file)).await?;
        // It is read back from the store, since the operator may delete the folder on our word.
        if let Err(error) = self.evidence.verify_blob(&file.manifest, None).await {
            self.claims.release_or_defer(&gate).await;
            return Err(error.into());
        }
        self.endings.end(&gate, Ended::RolledBack).await?;
        Ok(file.manifest)
    }

    async fn copy_to_staging(&self, path: &Path) -> Result<Spooled> {
        let size = tokio::fs::metadata(path).await.doing("inspect", path)?.len();
        let mut bytes = FileReader::open(path.into(), self.buffers.clone()).await?.read(0..size);
        let with_md5 = true;
        let mut spool = self.uploads.spool(None, with_md5).await?;
        while let Some(piece) = bytes.try_next().await? {
            spool.write(piece).await?;
        }
        spool.finish(None).await
    }
}
