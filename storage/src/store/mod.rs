//! The final home of files: plain bytes under a unique key, and a manifest that claims the id.

mod keys;
mod listing;
mod local;
mod location;
mod publish;
mod records;
mod remote;
mod trash;
mod upgrade;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{GetOptions, GetResultPayload, ObjectStore, ObjectStoreExt, PutMode};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use listing::ListedBlob;
pub use location::{CloudSettings, Location, Uploader};
pub use publish::NewFile;
pub use records::{Claim, Identity, Manifest, NodeRecord, Stamp, Trashed};
pub use trash::TrashKey;

use crate::journal::Journal;
use crate::{BufferPool, ByteStream, Error, FileKey, FileReader, NodeId, Result, blocking, durable};

const CALLS_AT_ONCE: usize = 16;
const MAX_RECORD_BYTES: u64 = 1 << 20;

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
}

impl Store {
    /// Writes nothing, beyond creating a missing folder.
    pub async fn connect(location: Location, buffers: BufferPool) -> Result<Self> {
        let objects: Arc<dyn ObjectStore> = match location.clone() {
            Location::Bucket { objects, .. } => objects,
            Location::Folder(root) => Arc::new(
                blocking(move || {
                    durable::create_dir(&root)?;
                    Ok(LocalFileSystem::new_with_prefix(root)?.with_fsync(true))
                })
                .await?,
            ),
        };
        Ok(Self { location, objects, backend: Backend::Unattached, buffers, removers: Default::default() })
    }

    /// Prepares to publish files from the staging folder.
    pub async fn attach(&mut self, staging: std::path::PathBuf, node: NodeId, journal: Journal) -> Result<()> {
        self.backend = match self.location.clone() {
            Location::Folder(root) => {
                Backend::Local(blocking(move || local::LocalStore::open(&root, &staging, node)).await?)
            }
            Location::Bucket { objects, parts } => {
                self.probe(node).await?;
                Backend::Remote(Arc::new(remote::RemoteStore::new(objects, parts, journal)))
            }
        };
        Ok(())
    }

    /// Tries each thing that the vault needs of a bucket, and names the one that fails.
    async fn probe(&self, node: NodeId) -> Result<()> {
        let path = keys::probe(node);
        let cannot = |what: &'static str| move |error| Error::Settings(format!("the store cannot {what}: {error}"));
        let record = records::encode(&serde_json::json!({}))?;
        self.delete(&path).await.map_err(cannot("delete objects"))?;
        self.create(&path, record.clone()).await.map_err(cannot("do create-only puts"))?;
        let overwrote = self.create(&path, record).await.map_err(cannot("do create-only puts"))?;
        self.nodes().await.map_err(cannot("list objects"))?;
        self.delete(&path).await.map_err(cannot("delete objects"))?;
        match overwrote {
            true => Err(Error::Settings(
                "the store ignores create-only puts (If-None-Match), so two uploads could claim one file id".into(),
            )),
            false => Ok(()),
        }
    }

    async fn record<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>> {
        match self.objects.get(path).await {
            Ok(found) if found.meta.size > MAX_RECORD_BYTES => Err(Error::Damaged(format!("{path} is too long"))),
            Ok(found) => records::decode(path, &found.bytes().await?).map(Some),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    async fn put_record(&self, path: &Path, record: &impl Serialize) -> Result<()> {
        self.put_bytes(path, records::encode(record)?).await
    }

    async fn put_bytes(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        self.objects.put(path, bytes.into()).await?;
        Ok(())
    }

    /// False when the path is taken.
    async fn create(&self, path: &Path, bytes: Vec<u8>) -> Result<bool> {
        match self.objects.put_opts(path, bytes.into(), PutMode::Create.into()).await {
            Ok(_) => Ok(true),
            // S3 says the same of a put that only met another one in flight, which may yet fail.
            Err(error @ object_store::Error::AlreadyExists { .. }) => {
                self.objects.head(path).await.map(|_| false).map_err(|_| error.into())
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn delete(&self, path: &Path) -> Result<()> {
        match self.objects.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        }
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
        let listed = self.objects.list(Some(&keys::nodes())).map_err(Error::from);
        listed.try_filter_map(|object| async move { self.record(&object.location).await }).try_collect().await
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

    /// As [`Self::read`], for a caller that knows the blob's size from elsewhere.
    pub async fn read_blob(&self, claim: &Claim, size: u64, range: Range<u64>) -> Result<ByteStream> {
        let path = keys::blob(&claim.key, claim.blob);
        let part = (!range.is_empty() && range != (0..size)).then(|| range.clone().into());
        let options = GetOptions { range: part, head: range.is_empty(), ..GetOptions::default() };
        let found = match self.objects.get_opts(&path, options).await {
            // A range past the end of a blob that was cut short is damage, and no outage.
            Err(error) if self.objects.head(&path).await.is_ok_and(|meta| meta.size != size) => {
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
        match self.objects.head(&keys::blob(&claim.key, claim.blob)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            other => Ok(other.map(|_| true)?),
        }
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
