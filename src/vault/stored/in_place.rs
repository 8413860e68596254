//! Serving a file straight from the folder of an existing Aras vault.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use chunkvault_base::expiring::Expiring;
use chunkvault_base::{FileId, Xxh3};
use chunkvault_storage::staging::Digests;
use chunkvault_storage::{BufferPool, FileReader, IoContext, digests_of};

use super::evidence::Evidence;
use crate::vault::access::Grant;
use crate::vault::error::{Code, Result};
use crate::vault::existing::{ExistingVault, name_of};
use crate::vault::resources::Resources;

/// How long a read with a token waits for the item server to tell the File's name.
const NAME_PATIENCE: Duration = Duration::from_secs(2);
const DIGESTS_LIFETIME: Duration = Duration::from_secs(86_400);

/// Opens the files of `--existing-vault`, and holds each against its File.
pub struct InPlaceFiles {
    /// The folder has no digests, so each file's are computed at its first read.
    digests: Expiring<Version, Digests>,
    folder: Arc<ExistingVault>,
    evidence: Arc<Evidence>,
    buffers: BufferPool,
}

/// A file of the folder that agrees with its File.
pub struct InPlaceFile {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    pub reader: FileReader,
}

/// Tells a file from what was at its path before, or will be later.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Version {
    path: PathBuf,
    size: u64,
    modified: Option<SystemTime>,
}

impl InPlaceFiles {
    /// None if the vault has no such folder.
    pub fn new(resources: &Resources, evidence: &Arc<Evidence>) -> Option<Self> {
        Some(Self {
            digests: Expiring::default(),
            folder: resources.existing.clone()?,
            evidence: evidence.clone(),
            buffers: resources.buffers.clone(),
        })
    }

    /// None if the folder lacks the file. It fails if the file has another size or checksum than its File.
    pub async fn open(&self, grant: &Grant) -> Result<Option<InPlaceFile>> {
        let name = self.name_of_file(grant).await;
        let Some(path) = self.folder.find_expected(&grant.key, &name).await? else { return Ok(None) };
        let metadata = tokio::fs::metadata(&path).await.doing("inspect", &path)?;
        let size = metadata.len();
        if grant.record.size.is_some_and(|declared| declared != size) {
            return differs("size", grant.key.id);
        }

        let reader = FileReader::open(path.clone(), self.buffers.clone()).await?;
        let name = name_of(&path);
        let version = Version { path, size, modified: metadata.modified().ok() };
        let needs_md5 = grant.record.md5.is_some();
        let digests = match self.digests.get(&version) {
            Some(known) if known.md5.is_some() || !needs_md5 => known,
            _ => digests_of(reader.read(0..size), needs_md5).await?,
        };
        self.digests.insert(version, digests, DIGESTS_LIFETIME);
        if needs_md5 && grant.record.md5 != digests.md5 {
            return differs("checksum", grant.key.id);
        }
        Ok(Some(InPlaceFile { name, size, xxh3: digests.xxh3, reader }))
    }

    /// Empty if it is unknown. A token does not tell the name, and has to work while the item server is down.
    async fn name_of_file(&self, grant: &Grant) -> String {
        if let Some(name) = &grant.name {
            return name.clone();
        }
        match tokio::time::timeout(NAME_PATIENCE, self.evidence.look_up(&grant.key)).await {
            Ok(Ok(lookup)) => lookup.name().unwrap_or_default().to_string(),
            _ => String::new(),
        }
    }
}

fn differs<T>(what: &str, id: FileId) -> Result<T> {
    Code::FileDamaged.fail(format!("the {what} of file {id} in the existing vault differs from its File's"))
}
