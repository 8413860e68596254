//! The final home of files: plain bytes under a unique key, and a manifest that claims the id.

#[cfg(any(feature = "s3", feature = "azure", feature = "gcs"))]
mod cloud;
mod folder;
mod keys;
mod listing;
mod local;
mod location;
mod objects;
mod publish;
mod records;
mod remote;
#[cfg(any(feature = "s3", feature = "azure", feature = "gcs"))]
mod transport;
mod trash;
mod upgrade;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::{FileKey, NodeId};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
pub use listing::ListedBlob;
pub use location::{CloudClients, CloudSettings, Location, Uploader};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{GetOptions, GetResultPayload, ObjectStore, ObjectStoreExt};
pub use publish::NewFile;
pub use records::{Claim, Identity, Manifest, NodeRecord, Stamp, Trashed};
pub use trash::TrashKey;

use crate::journal::Journal;
use crate::staging::Staging;
use crate::{BufferPool, ByteStream, Error, FileReader, Result, blocking, durable, verified};

const CALLS_AT_ONCE: usize = 16;
const MEASURE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(2);

enum Backend {
    /// Reads, but does not publish yet.
    Unattached,
    Local(local::LocalStore),
    Remote(Arc<remote::RemoteStore>),
}

pub struct Store {
    location: Location,
    objects: Arc<dyn ObjectStore>,
    backend: Backend,
    buffers: BufferPool,
    removers: [tokio::sync::Mutex<()>; 32],
    measuring: Arc<tokio::sync::Mutex<()>>,
}

impl Store {
    /// Writes nothing, beyond creating a missing folder.
    pub async fn connect(location: Location, buffers: BufferPool) -> Result<Self> {
        let objects: Arc<dyn ObjectStore> = match location.clone() {
            Location::Bucket { objects, .. } => objects,
            Location::Folder(root) => Arc::new(
                blocking(move || {
                    durable::create_dir(&root)?;
                    Ok(LocalFileSystem::new_with_prefix(root)?)
                })
                .await?,
            ),
        };
        Ok(Self {
            location,
            objects,
            backend: Backend::Unattached,
            buffers,
            removers: Default::default(),
            measuring: Arc::default(),
        })
    }

    /// Prepares to publish files from the staging folder.
    pub async fn attach(&mut self, staging: Arc<Staging>, node: NodeId, journal: Journal) -> Result<()> {
        self.backend = match self.location.clone() {
            Location::Folder(root) => {
                Backend::Local(blocking(move || local::LocalStore::open(&root, &staging, node)).await?)
            }
            Location::Bucket { objects, cloud } => {
                let parts = self.probe(node, cloud).await?;
                Backend::Remote(Arc::new(remote::RemoteStore::new(objects, parts, journal)))
            }
        };
        Ok(())
    }

    /// Tries each thing that the vault needs of a bucket, and names the one that fails. Returns the client that blobs go through.
    async fn probe(&self, node: NodeId, cloud: Option<CloudClients>) -> Result<Option<Arc<dyn Uploader>>> {
        let cannot = |what: &'static str| move |error| Error::Settings(format!("the store cannot {what}: {error}"));
        // GCS allows one change a second to a name. So the probe object is created once and stays, and the delete is of another name.
        let path = keys::probe();
        let record = records::encode(&serde_json::json!({}))?;
        self.create(&path, record.clone()).await.map_err(cannot("do create-only puts"))?;
        if self.create(&path, record).await.map_err(cannot("do create-only puts"))? {
            return Err(Error::Settings(
                "the store ignores create-only puts (If-None-Match), so two uploads could claim one file id".into(),
            ));
        }
        self.nodes().await.map_err(cannot("list objects"))?;
        self.delete(&keys::delete_probe(node)).await.map_err(cannot("delete objects"))?;
        let Some(cloud) = cloud else { return Ok(None) };
        cloud.choose_uploader().await.map(Some).map_err(cannot("do puts"))
    }

    /// The free space of a folder's disk. None for a bucket.
    pub async fn free_bytes(&self) -> Result<Option<u64>> {
        let Location::Folder(root) = self.location.clone() else { return Ok(None) };
        let measure = async {
            // A mount that hangs must not take another thread at each call.
            let turn = self.measuring.clone().lock_owned().await;
            blocking(move || {
                let _turn = turn;
                objects::require_mounted(&root)?;
                durable::free_bytes(&root)
            })
            .await
        };
        let measured = tokio::time::timeout(MEASURE_PATIENCE, measure).await;
        measured.map_err(|_| Error::Outage("the store's folder does not answer".into()))?.map(Some)
    }

    /// Whether a commit links its files into the store, and so copies nothing.
    pub fn links_files(&self) -> bool {
        matches!(&self.backend, Backend::Local(local) if local.can_link)
    }

    pub async fn identity(&self) -> Result<Option<Identity>> {
        self.record(&keys::identity()).await
    }

    /// Returns the identity that the store has afterwards, which is another node's if that came first.
    pub async fn adopt_identity(&self, identity: &Identity) -> Result<Identity> {
        self.create(&keys::identity(), records::encode(identity)?).await?;
        self.identity().await?.ok_or_else(|| Error::Missing(keys::identity().to_string()))
    }

    /// Writes the identity again, in today's format. Older versions refuse the store from then on.
    pub async fn replace_identity(&self, identity: &Identity) -> Result<()> {
        self.put_record(&keys::identity(), identity).await
    }

    pub async fn node(&self, id: NodeId) -> Result<Option<NodeRecord>> {
        self.record(&keys::node(id)).await
    }

    pub async fn nodes(&self) -> Result<Vec<NodeRecord>> {
        let mut nodes = Vec::new();
        for name in self.names_in(keys::nodes(), "").await? {
            if let Some(id) = name.strip_suffix(".json").and_then(|id| id.parse().ok()) {
                nodes.extend(self.node(id).await?);
            }
        }
        Ok(nodes)
    }

    pub async fn register(&self, node: &NodeRecord) -> Result<()> {
        self.put_record(&keys::node(node.id), node).await
    }

    pub async fn unregister(&self, id: NodeId) -> Result<()> {
        self.delete(&keys::node(id)).await
    }

    pub async fn manifest(&self, key: &FileKey) -> Result<Option<Manifest>> {
        let path = keys::manifest(key);
        match self.record::<Manifest>(&path).await? {
            Some(manifest) if manifest.key() != *key => Err(Error::Damaged(format!("{path} describes another file"))),
            other => Ok(other),
        }
    }

    /// Fails with [`Error::Missing`] or [`Error::Damaged`] unless the blob is there with the manifest's size.
    pub async fn read(&self, manifest: &Manifest, range: Range<u64>) -> Result<ByteStream> {
        self.read_blob(&manifest.claim(), manifest.size, range).await
    }

    /// Reads the whole blob. The stream ends in an error if the bytes differ from the manifest's digest.
    pub async fn read_verified(&self, manifest: &Manifest) -> Result<ByteStream> {
        let bytes = self.read(manifest, 0..manifest.size).await?;
        Ok(verified(bytes, manifest.size, manifest.xxh3))
    }

    /// As [`Self::read`], for a caller that knows the blob's size from elsewhere.
    pub async fn read_blob(&self, claim: &Claim, size: u64, range: Range<u64>) -> Result<ByteStream> {
        let path = keys::blob(&claim.key, claim.blob);
        let is_part = !range.is_empty() && range != (0..size);
        let part = is_part.then(|| range.clone().into());
        let options = GetOptions { range: part, head: range.is_empty(), ..GetOptions::default() };
        let found = match self.objects.get_opts(&path, options).await {
            Err(error @ object_store::Error::NotFound { .. }) => {
                self.require_present().await?;
                return Err(error.into());
            }
            // A range past the end of a blob that was cut short is damage, and no outage.
            Err(error) if is_part && self.objects.head(&path).await.is_ok_and(|meta| meta.size != size) => {
                return Err(Error::Damaged(format!("{path} has the wrong size: {error}")));
            }
            other => other?,
        };
        if found.meta.size != size {
            return Err(Error::Damaged(format!("{path} has {} bytes of {}", found.meta.size, size)));
        }
        Ok(match found.payload {
            _ if range.is_empty() => stream::empty().boxed(),
            GetResultPayload::File(file, path) => FileReader::new(file, path, self.buffers.clone()).read(range),
            GetResultPayload::Stream(bytes) => resuming(self.objects.clone(), path, range, bytes),
        })
    }

    pub async fn has_blob(&self, claim: &Claim) -> Result<bool> {
        Ok(self.head(&keys::blob(&claim.key, claim.blob)).await?.is_some())
    }
}

/// A reader that pauses outlasts the client's read timeout. Blobs never change, so the rest is asked for again.
fn resuming(
    objects: Arc<dyn ObjectStore>,
    path: Path,
    range: Range<u64>,
    first: BoxStream<'static, object_store::Result<Bytes>>,
) -> ByteStream {
    let next = move |(mut bytes, rest): (BoxStream<'static, object_store::Result<Bytes>>, Range<u64>)| {
        let (objects, path) = (objects.clone(), path.clone());
        async move {
            let mut piece = if rest.is_empty() { Ok(None) } else { bytes.try_next().await };
            if piece.is_err() {
                bytes = objects
                    .get_opts(&path, GetOptions { range: Some(rest.clone().into()), ..GetOptions::default() })
                    .await?
                    .into_stream();
                piece = bytes.try_next().await;
            }
            Ok(piece?
                .map(|piece| (rest.start + piece.len() as u64..rest.end, piece))
                .map(|(rest, piece)| (piece, (bytes, rest))))
        }
    };
    stream::try_unfold((first, range), next).boxed()
}
