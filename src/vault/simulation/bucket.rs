//! A region's bucket, in memory, as one node reaches it over the network.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use chunkvault_base::FileId;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

use super::network::Service;
use super::world::{World, region_of};

/// The file that a key belongs to.
pub fn id_in(key: &str) -> Option<FileId> {
    key.rsplit('/').next()?.split('.').next()?.parse().ok()
}

/// Each object's bytes, and when they were put.
#[derive(Default)]
pub struct Bucket(Mutex<BTreeMap<String, (Bytes, Duration)>>);

impl Bucket {
    /// The id's keys that contain `folder`.
    pub fn keys(&self, folder: &str, id: FileId) -> Vec<String> {
        self.0.lock().keys().filter(|key| key.contains(folder) && id_in(key) == Some(id)).cloned().collect()
    }

    pub fn bytes(&self, key: &str) -> Option<Bytes> {
        self.0.lock().get(key).map(|(bytes, _)| bytes.clone())
    }

    pub fn remove(&self, key: &str) {
        self.0.lock().remove(key);
    }

    pub fn overwrite(&self, key: &str, bytes: Bytes) {
        self.0.lock().entry(key.into()).and_modify(|object| object.0 = bytes);
    }

    fn under(&self, prefix: &Path) -> Vec<ObjectMeta> {
        let prefix = if prefix.as_ref().is_empty() { String::new() } else { format!("{prefix}/") };
        let objects = self.0.lock();
        let matching = objects.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
        matching.map(|(key, object)| describe(key, object)).collect()
    }
}

fn describe(key: &str, (bytes, modified): &(Bytes, Duration)) -> ObjectMeta {
    ObjectMeta {
        location: Path::parse(key).unwrap(),
        last_modified: (UNIX_EPOCH + *modified).into(),
        size: bytes.len() as u64,
        e_tag: None,
        version: None,
    }
}

fn failure(cause: impl fmt::Display) -> Error {
    Error::Generic { store: "simulated", source: cause.to_string().into() }
}

#[derive(Clone)]
pub struct BucketClient {
    pub world: Arc<World>,
    pub node: usize,
}

impl BucketClient {
    fn bucket(&self) -> &Bucket {
        &self.world.buckets[region_of(self.node)]
    }

    async fn call<T>(&self, what: String, work: impl Future<Output = Result<T>>) -> Result<T> {
        let service = Service::Bucket(region_of(self.node));
        self.world.carry(self.node, service, what, work).await.map_err(failure)?
    }

    async fn delete_one(&self, path: Path) -> Result<Path> {
        let delete = async {
            self.world.judge_delete(region_of(self.node), path.as_ref()).await;
            self.bucket().remove(path.as_ref());
            Ok(path.clone())
        };
        self.call(format!("delete {path}"), delete).await
    }

    async fn list_all(&self, prefix: Path) -> Result<Vec<ObjectMeta>> {
        self.call(format!("list {prefix}"), async { Ok(self.bucket().under(&prefix)) }).await
    }
}

impl fmt::Debug for BucketClient {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the bucket of node {}", self.node)
    }
}

impl fmt::Display for BucketClient {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, out)
    }
}

#[async_trait::async_trait]
impl ObjectStore for BucketClient {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let put = async {
            if options.mode == PutMode::Create && self.bucket().bytes(path.as_ref()).is_some() {
                return Err(Error::AlreadyExists { path: path.to_string(), source: "it exists".into() });
            }
            let bytes = Bytes::copy_from_slice(&Bytes::from(payload));
            self.world.note_put(path.as_ref(), &bytes);
            self.bucket().0.lock().insert(path.to_string(), (bytes, self.world.true_time()));
            Ok(PutResult { e_tag: None, version: None, extensions: Default::default() })
        };
        self.call(format!("put {path}"), put).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let get = async {
            let Some(object) = self.bucket().0.lock().get(path.as_ref()).cloned() else {
                return Err(Error::NotFound { path: path.to_string(), source: "it is absent".into() });
            };
            let meta = describe(path.as_ref(), &object);
            let range = options.range.map_or(Ok(0..meta.size), |range| range.as_range(meta.size)).map_err(failure)?;
            let bytes = object.0.slice(range.start as usize..range.end as usize);
            let payload = GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed());
            Ok(GetResult { payload, meta, range, attributes: Default::default(), extensions: Default::default() })
        };
        self.call(format!("get {path}"), get).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let client = self.clone();
        let delete = move |path| {
            let client = client.clone();
            async move { client.delete_one(path).await }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let client = self.clone();
        let prefix = prefix.cloned().unwrap_or_default();
        let listing = stream::once(async move { client.list_all(prefix).await });
        listing.map_ok(|objects| stream::iter(objects).map(Ok)).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let prefix = prefix.cloned().unwrap_or_default();
        let depth = prefix.parts().count() + 1;
        let mut result =
            ListResult { common_prefixes: Vec::new(), objects: Vec::new(), extensions: Default::default() };
        for object in self.list_all(prefix).await? {
            if object.location.parts().count() == depth {
                result.objects.push(object);
            } else {
                result.common_prefixes.push(object.location.parts().take(depth).collect());
            }
        }
        result.common_prefixes.dedup();
        Ok(result)
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Err(failure("the run's files are too small for parts"))
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(failure("the vault copies no objects"))
    }
}
