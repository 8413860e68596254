//! The store, which is the final home of files. It is a folder or a bucket.
//!
//! # What it holds
//!
//! - A **blob** is a file's plain bytes. Its key is unique to one upload, so no other upload can change it.
//! - A **manifest** *claims* a file id for one blob. It is created only if the id has none, and is never changed.
//! - A **trash record** is a manifest that has been withdrawn. Its blob stays where it was until the purge.
//! - The **identity** tells this store from any other, and each node has a **node record**.
//!
//! A commit first calls [`Store::place`], which gets the bytes there, and then [`Store::claim`], which creates the
//! manifests and makes everything durable. A small one tries [`Store::publish_through_log`] in place of both.
//!
//! # Where bytes are removed for good
//!
//! Only three functions delete or overwrite a blob, and all of them are in `removal.rs`. None of them asks whether the
//! bytes are still needed, because only the item server knows that. So the caller must be sure.
//!
//! | Function | What it does | Who may call it |
//! |---|---|---|
//! | [`Store::destroy_blob`] | Deletes a committed blob | The vault's `Destroyer`, for the purge or after a restore, once it has asked the item server. A backup, in its own store, once its `retention.rs` has found that no File needs the blob. `clippy.toml` forbids every other call |
//! | [`Store::release`] | Deletes the manifests and blobs of a commit | The vault, for a commit that no item server can have accepted. The doctor, for its own trial files |
//! | [`Store::repair`] | Overwrites a blob | The vault, for a blob that is damaged or missing, with bytes that match its manifest |
//!
//! [`Store::trash`], [`Store::unclaim`], [`Store::release_ids`], [`Store::remove_unreadable_manifest`] and
//! [`Store::forget_trashed`] remove only records. The blobs stay.
//!
//! A backup fills its own folder without these functions, and there it also replaces a damaged blob with verified bytes.
//!
//! # Folders and buckets
//!
//! The two differ in two places. The trait `Objects` covers the calls on one small object and the listings, and the
//! enum `Publisher` covers how staged bytes become a blob. Each kind has its half of both in `folder/` or `bucket/`.

mod bucket;
mod calls;
mod encoding;
mod folder;
mod keys;
mod known_manifests;
mod listing;
mod location;
mod logged;
mod nodes;
mod objects;
mod probe;
mod publish;
mod reading;
mod records;
mod removal;
mod scrub_slices;
mod trash;
mod trash_key;
mod upgrade;

use std::sync::Arc;

use bucket::{BucketObjects, BucketPublisher};
pub use bucket::{CloudClients, CloudSettings, LinkHeaders, Uploader};
use chunkvault_base::expiring::Expiring;
use chunkvault_base::{FileKey, NodeId};
use folder::{CommitLog, FolderObjects, FolderPublisher};
pub use folder::{CommitLogOptions, Intent};
pub use location::Location;
pub use objects::ListedBlob;
use objects::Objects;
pub use records::{Claim, Identity, Manifest, NodeRecord, Stamp, Trashed};
pub use scrub_slices::ScrubSlice;
pub use trash_key::TrashKey;

use crate::journal::Journal;
use crate::staging::{StagedFile, Staging};
use crate::{BufferPool, Result, blocking};

/// How many locks the removals of manifests are spread over, by file id.
const REMOVAL_LOCK_COUNT: usize = 32;

/// A complete staged file, and the manifest under which it is to be stored.
#[derive(Clone)]
pub struct NewFile {
    pub manifest: Manifest,
    pub staged: Arc<StagedFile>,
}

/// What turns staged files into blobs.
enum Publisher {
    /// The store has no staging area. It reads blobs and keeps records, but cannot place a file.
    Unattached,
    Folder(FolderPublisher),
    Bucket(Arc<BucketPublisher>),
}

/// One node's connection to a store. Several nodes may use one store at once.
pub struct Store {
    location: Location,
    objects: Box<dyn Objects>,
    publisher: Publisher,
    /// Only a vault's folder has one.
    log: Option<CommitLog>,
    known_manifests: Expiring<FileKey, Manifest>,
    buffers: BufferPool,
    removal_locks: [tokio::sync::Mutex<()>; REMOVAL_LOCK_COUNT],
}

impl Store {
    /// Connects to a store, which may be a new one. It writes nothing, beyond creating a missing folder.
    pub async fn connect(location: Location, buffers: BufferPool) -> Result<Self> {
        let objects: Box<dyn Objects> = match location.clone() {
            Location::Folder(root) => Box::new(blocking(move || FolderObjects::open(root)).await?),
            Location::Bucket { objects, cloud } => Box::new(BucketObjects::new(objects, cloud)),
        };
        Ok(Self {
            location,
            objects,
            publisher: Publisher::Unattached,
            log: None,
            known_manifests: Expiring::default(),
            buffers,
            removal_locks: Default::default(),
        })
    }

    /// Prepares to publish files from the staging area. The store must have its identity by now: from here on, a store
    /// without one counts as gone.
    pub async fn attach(&mut self, staging: Arc<Staging>, node: NodeId, journal: Journal) -> Result<()> {
        self.publisher = match self.location.clone() {
            Location::Folder(root) => {
                let publisher = blocking(move || FolderPublisher::open(&root, &staging, node)).await?;
                Publisher::Folder(publisher)
            }
            Location::Bucket { objects, cloud } => {
                let uploader = self.probe_bucket(node, cloud).await?;
                Publisher::Bucket(Arc::new(BucketPublisher::new(objects, uploader, journal)))
            }
        };
        self.objects.expect_identity();
        Ok(())
    }

    /// Fails if the store as a whole is gone. An unmounted folder and a deleted bucket answer "not found" to
    /// everything, so that answer is believed only after this.
    pub async fn require_present(&self) -> Result<()> {
        self.objects.require_present().await
    }

    /// Returns the free space of a folder's disk, or `None` for a bucket.
    pub async fn free_bytes(&self) -> Result<Option<u64>> {
        self.objects.free_bytes().await
    }

    /// Returns whether a commit links its files into the store, and so copies nothing.
    pub fn links_files(&self) -> bool {
        matches!(&self.publisher, Publisher::Folder(folder) if folder.can_link)
    }
}
