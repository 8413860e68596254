//! Step 1 of a commit: each file is complete, and is what the commit says it is.

use std::ops::Range;
use std::sync::Arc;

use chunkvault_base::Md5;
use chunkvault_storage::store::{Manifest, NewFile, Store};
use chunkvault_wire::commit::DeclaredFile;

use crate::metrics::Metrics;
use crate::vault::error::{Code, Result, id_taken};
use crate::vault::existing::ExistingVault;
use crate::vault::resources::Resources;
use crate::vault::stored::Evidence;
use crate::vault::transactions::{Announced, Exclusive, Upload, Uploads};

const RANGES_IN_A_MESSAGE: usize = 20;

/// Holds the Files that a commit declares against the bytes that were uploaded.
pub struct DeclaredFiles {
    uploads: Arc<Uploads>,
    evidence: Arc<Evidence>,
    existing: Option<Arc<ExistingVault>>,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
}

impl DeclaredFiles {
    pub fn new(resources: &Resources, uploads: &Arc<Uploads>, evidence: &Arc<Evidence>) -> Self {
        Self {
            uploads: uploads.clone(),
            evidence: evidence.clone(),
            existing: resources.existing.clone(),
            store: resources.store.clone(),
            metrics: resources.metrics.clone(),
        }
    }

    /// For a first attempt: checks the file in staging, and describes it for the store.
    pub(super) async fn check_staged(&self, transaction: &Exclusive<'_>, declared: &DeclaredFile) -> Result<NewFile> {
        let id = declared.id;
        if let Some(existing) = &self.existing
            && existing.find(&transaction.key(id), &declared.name).await?.is_some()
        {
            return id_taken(id);
        }
        let upload = self.upload_of(transaction, declared).await?;
        require_complete(&upload, declared)?;

        let need_md5 = declared.md5.is_some();
        let file = self.uploads.describe(transaction, id, &declared.name, need_md5).await?;
        self.require_as_declared(declared, file.manifest.size, file.manifest.md5)?;
        Ok(file)
    }

    /// For the repeat of a commit in doubt: checks the file that the first attempt has put in the store.
    pub(super) async fn check_published(
        &self,
        transaction: &Exclusive<'_>,
        declared: &DeclaredFile,
    ) -> Result<Manifest> {
        let manifest = self.store.manifest(&transaction.key(declared.id)).await?;
        let Some(manifest) = manifest.filter(|manifest| manifest.transaction == transaction.id) else {
            return id_taken(declared.id);
        };
        self.evidence.require_blob(&manifest).await?;

        let mut md5 = None;
        if declared.md5.is_some() {
            md5 = Some(self.evidence.md5_of(&manifest).await?);
        }
        self.require_as_declared(declared, manifest.size, md5)?;
        Ok(manifest)
    }

    async fn upload_of(&self, transaction: &Exclusive<'_>, declared: &DeclaredFile) -> Result<Upload> {
        let id = declared.id;
        if let Some(upload) = transaction.upload(id) {
            return Ok(upload);
        }
        let missing = match declared.size {
            // An empty file needs no chunk.
            Some(0) => {
                self.uploads.require_welcome(transaction, Announced { id, name: Some(&declared.name) }, 0).await?;
                let with_md5 = true;
                return self.uploads.get_or_add(transaction, id, 0, || self.uploads.new_upload(0, with_md5));
            }
            Some(size) => format!(": missing bytes {}", as_text(&(0..size))),
            None => String::new(),
        };
        Code::FileIncomplete.fail(format!("file {id} was not uploaded in this transaction{missing}"))
    }

    fn require_as_declared(&self, declared: &DeclaredFile, size: u64, md5: Option<Md5>) -> Result<()> {
        let id = declared.id;
        if let Some(declared_size) = declared.size
            && declared_size != size
        {
            return Code::SizeMismatch
                .fail(format!("file {id} has {size} bytes, not the declared file_size {declared_size}"));
        }
        if let Some(declared_md5) = declared.md5
            && let Some(md5) = md5
            && declared_md5 != md5
        {
            self.metrics.checksum_failures.inc();
            return Code::ChecksumMismatch
                .fail(format!("file {id} has the MD5 {md5}, not the declared checksum {declared_md5}"));
        }
        Ok(())
    }
}

/// Fails, and names the bytes to send, if the upload has gaps or is shorter than declared.
fn require_complete(upload: &Upload, declared: &DeclaredFile) -> Result<()> {
    let id = declared.id;
    let size = upload.staged.size();
    let gaps = upload.staged.missing();
    if !gaps.is_empty() {
        let listed: Vec<_> = gaps.iter().take(RANGES_IN_A_MESSAGE).map(as_text).collect();
        let listed = listed.join(", ");
        let more = if gaps.len() > RANGES_IN_A_MESSAGE { " and more, which vault.GetTransaction lists" } else { "" };
        return Code::FileIncomplete
            .fail(format!("file {id} of {size} bytes is missing bytes {listed}{more}; send them and commit again"));
    }
    if let Some(declared_size) = declared.size
        && declared_size > size
    {
        let tail = as_text(&(size..declared_size));
        return Code::SizeMismatch.fail(format!(
            "file {id} has {size} bytes, not the declared file_size {declared_size}: missing bytes {tail}"
        ));
    }
    Ok(())
}

/// The first and the last byte, as in Content-Range.
fn as_text(range: &Range<u64>) -> String {
    format!("{}-{}", range.start, range.end - 1)
}
