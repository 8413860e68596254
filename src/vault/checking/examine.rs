//! Holding one id's manifest, blobs and File against each other.

use std::sync::Arc;

use chunkvault_base::{FileKey, FileRecord};
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::store::{ListedBlob, Manifest, Store};

use super::repair::Repairs;
use super::report::{Examined, Finding, Kind};
use super::walk::Walk;
use crate::upstream::{As, Upstream};
use crate::vault::commits::{Claims, Doubts};
use crate::vault::error::{Code, Result};
use crate::vault::existing::ExistingVault;
use crate::vault::resources::Resources;
use crate::vault::stored::{DamagedFiles, Evidence};

/// What the listings of the item server and the store have shown of an id. It may be stale.
#[derive(Default)]
pub(super) struct Listed {
    pub record: Option<FileRecord>,
    /// The id's blobs that are not in the trash.
    pub blobs: Vec<ListedBlob>,
}

/// The id's File, and whether it confirms the id's manifest.
struct Standing {
    record: Option<FileRecord>,
    is_confirmed: bool,
}

/// Finds out what is wrong with one id.
pub struct Examiner {
    repairs: Repairs,
    claims: Arc<Claims>,
    doubts: Arc<Doubts>,
    evidence: Arc<Evidence>,
    damaged: Arc<DamagedFiles>,
    existing: Option<Arc<ExistingVault>>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
}

impl Examiner {
    pub fn new(
        resources: &Resources,
        repairs: Repairs,
        claims: &Arc<Claims>,
        doubts: &Arc<Doubts>,
        evidence: &Arc<Evidence>,
        damaged: &Arc<DamagedFiles>,
    ) -> Self {
        Self {
            repairs,
            claims: claims.clone(),
            doubts: doubts.clone(),
            evidence: evidence.clone(),
            damaged: damaged.clone(),
            existing: resources.existing.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
        }
    }

    /// Examines the id, and repairs what the walk allows. A loss that remains goes to the healing job.
    pub(super) async fn examine(&self, walk: &Walk<'_>, key: FileKey, listed: Listed) -> Result<Examined> {
        let named_in_trash = self.repairs.name_in_trash(walk, &key).await?;
        let mut examined = match self.store.manifest(&key).await {
            Ok(manifest) => self.inspect(walk, &key, listed, manifest).await?,
            Err(StorageError::Damaged(detail)) => {
                if self.repairs.remove_unreadable_manifest(walk, &key).await? {
                    self.inspect(walk, &key, listed, None).await?
                } else {
                    Examined { size: None, findings: vec![Kind::Damaged.of(&key, detail)] }
                }
            }
            Err(error) => return Err(error.into()),
        };

        if examined.has_loss() {
            self.damaged.tell_hook(&key).await;
        }
        if examined.has_loss() && !examined.is_restored() {
            examined.findings.extend(self.repairs.recover_lost_bytes(walk, &key).await);
        }
        if examined.is_restored() {
            examined.findings.retain(|finding| !finding.kind.is_loss() && finding.kind != Kind::Orphaned);
            examined.size = self.evidence.readable_manifest(&key).await?.map(|manifest| manifest.size);
        } else if examined.has_loss() {
            self.damaged.backoff.forget(&key);
            self.damaged.add(&key);
        }
        examined.findings.extend(named_in_trash);
        Ok(examined)
    }

    async fn inspect(
        &self,
        walk: &Walk<'_>,
        key: &FileKey,
        listed: Listed,
        manifest: Option<Manifest>,
    ) -> Result<Examined> {
        let doubt = match self.claims.holder_of(key) {
            Some(transaction) if transaction.is_in_doubt() => Some(transaction.id),
            // Its commit is under way, so there is nothing to judge yet.
            Some(_) => return Ok(Examined::default()),
            None => None,
        };
        let Standing { record, is_confirmed } = self.standing(walk, key, listed.record, manifest.as_ref()).await?;
        let belongs_here = record.as_ref().is_some_and(|record| self.evidence.is_located_here(record));

        let mut findings = Vec::new();
        if belongs_here && !is_confirmed {
            findings.extend(self.file_without_bytes(key).await?);
        }
        if let Some(manifest) = &manifest {
            // Bytes that are proved to be nobody's cannot be lost, so they are not read.
            let is_nobodys = walk.is_built_in && !is_confirmed && doubt.is_none();
            if !is_nobodys {
                findings.extend(self.problem_with_blob(walk, manifest, &listed.blobs).await?);
            }
            if is_confirmed {
                let was_read_and_sound = walk.options.deep && findings.is_empty();
                if was_read_and_sound && let Some(record) = &record {
                    self.evidence.share_digest(record, manifest).await;
                }
                self.doubts.settle_as_landed(manifest).await?;
            } else {
                findings.extend(self.repairs.judge_unconfirmed(walk, manifest, doubt).await?);
            }
        }

        let claimed_blob = manifest.as_ref().map(|manifest| manifest.blob);
        let no_file_needs_a_stray = is_confirmed || (walk.is_built_in && !belongs_here);
        for blob in listed.blobs.iter().filter(|blob| Some(blob.blob) != claimed_blob) {
            findings.extend(self.repairs.judge_stray(walk, key, blob, no_file_needs_a_stray).await?);
        }
        Ok(Examined { size: manifest.map(|manifest| manifest.size), findings })
    }

    /// A listing may be stale, so only its yes is believed. After a no, the item server is asked again.
    async fn standing(
        &self,
        walk: &Walk<'_>,
        key: &FileKey,
        listed: Option<FileRecord>,
        manifest: Option<&Manifest>,
    ) -> Result<Standing> {
        if !walk.can_ask {
            return Ok(Standing { record: listed, is_confirmed: false });
        }
        if self.confirms(listed.as_ref(), manifest).await? {
            return Ok(Standing { record: listed, is_confirmed: true });
        }
        let record = self.upstream.file(As::Vault, key.id).await?.record().cloned();
        let is_confirmed = self.confirms(record.as_ref(), manifest).await?;
        Ok(Standing { record, is_confirmed })
    }

    async fn confirms(&self, record: Option<&FileRecord>, manifest: Option<&Manifest>) -> Result<bool> {
        let Some(record) = record else { return Ok(false) };
        let Some(manifest) = manifest else { return Ok(false) };
        match self.evidence.confirms(record, manifest).await {
            // Only the bytes are in question, and the check of the blob says what is wrong with them.
            Err(error) if error.code == Code::FileDamaged => Ok(true),
            other => other,
        }
    }

    /// Looks again at a File that seems to have no bytes here. The manifest may have been read before its commit, and
    /// the File before its deletion.
    async fn file_without_bytes(&self, key: &FileKey) -> Result<Option<Finding>> {
        let manifest = self.evidence.readable_manifest(key).await?;
        let lookup = self.upstream.file(As::Vault, key.id).await?;
        let Some(record) = lookup.record() else { return Ok(None) };
        let name = lookup.name().unwrap_or_default();
        if let Some(existing) = &self.existing
            && existing.find_expected(key, name).await?.is_some()
        {
            return Ok(None);
        }
        if !self.evidence.is_located_here(record) {
            return Ok(None);
        }
        let detail = match manifest {
            Some(manifest) if self.evidence.confirms(record, &manifest).await? => return Ok(None),
            Some(_) => format!("the bytes under the id of the File {name:?} are not that File's"),
            None => format!("the File {name:?} is Located here, but the store has no manifest for it"),
        };
        Ok(Some(Kind::NoBytes.of(key, detail)))
    }

    /// Whether the manifest's blob is missing or damaged. Only a deep check reads its bytes.
    async fn problem_with_blob(
        &self,
        walk: &Walk<'_>,
        manifest: &Manifest,
        blobs: &[ListedBlob],
    ) -> Result<Option<Finding>> {
        let is_listed = blobs.iter().any(|blob| blob.blob == manifest.blob && blob.size == manifest.size);
        let read = if walk.options.deep {
            self.evidence.verify_blob(manifest, walk.pace).await
        } else if is_listed {
            Ok(())
        } else {
            self.evidence.require_blob(manifest).await
        };

        let key = manifest.key();
        let name = &manifest.name;
        let finding = match read {
            Ok(()) => return Ok(None),
            Err(StorageError::Missing(_)) => {
                Kind::Missing.of(&key, format!("the bytes of {name:?} are gone from the store"))
            }
            Err(error @ (StorageError::Damaged(_) | StorageError::Io { .. })) => {
                Kind::Damaged.of(&key, format!("{name:?}: {error}"))
            }
            Err(error) => return Err(error.into()),
        };
        let was_deleted_meanwhile = !self.store.is_claimed_by(&manifest.claim()).await?;
        Ok(if was_deleted_meanwhile { None } else { Some(finding) })
    }
}
