//! One conformance suite and one end-to-end upload for every kind of store.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{BlobId, Database, FileId, NodeId, TransactionId, VaultId};
use chunkvault_storage::journal::Journal;
use chunkvault_storage::staging::{Staging, StagingOptions};
use chunkvault_storage::store::{CloudSettings, Identity, Location, Manifest, NewFile, Store, Trashed};
use chunkvault_storage::{BufferPool, Error};
use futures_util::TryStreamExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::*;

async fn new_file(staging: &Arc<Staging>, id: FileId, bytes: &[u8]) -> NewFile {
    let (blob, size) = (BlobId(rand::random()), bytes.len() as u64);
    let staged = staging.file(blob, size, false);
    let mut chunk = staged.start_chunk(0..size);
    chunk.write(bytes.to_vec().into()).await.unwrap();
    chunk.finish().await.unwrap().accept().await.unwrap();
    let (database, xxh3) = (Database::named("Conformance Ü"), staged.digests(false).await.unwrap().xxh3);
    let transaction = TransactionId(rand::random());
    NewFile {
        manifest: Manifest {
            database,
            id,
            blob,
            name: "a".into(),
            size,
            xxh3,
            md5: None,
            transaction,
            created_unix: 1,
            uploader: None,
            is_copy: false,
        },
        staged,
    }
}

#[tokio::main]
async fn conforms(location: Location) {
    let dir = tempfile::tempdir().unwrap();
    let options = StagingOptions { min_free_bytes: 0, max_ranges: 10, max_open_files: 1, direct_io: true };
    let staging = Staging::open(&dir.path().join("staging"), options, BufferPool::default()).unwrap();
    let mut store = Store::connect(location, BufferPool::default()).await.unwrap();
    store.adopt_identity(&Identity { store: BlobId(1), vault: VaultId(1), database: None }).await.unwrap();
    store.attach(staging.clone(), NodeId(1), Journal::open(&dir.path().join("journal")).unwrap()).await.unwrap();
    let read = async |manifest: &Manifest, range| {
        Ok::<_, Error>(store.read(manifest, range).await?.try_collect::<Vec<_>>().await?.concat())
    };
    let publish = async |file: &NewFile| {
        store.place(std::slice::from_ref(file)).await.unwrap();
        store.claim(std::slice::from_ref(file)).await.unwrap().is_empty()
    };
    for size in [0, 1000, 17 * MIB + 3] {
        let (id, bytes, end) = (FileId(rand::random()), content("conformance", size), size as u64);
        let (file, rival) = (new_file(&staging, id, &bytes).await, new_file(&staging, id, b"rival").await);
        let (manifest, key, shard) = (&file.manifest, file.manifest.key(), id.shard());
        assert!(publish(&file).await);
        assert!(publish(&file).await, "a claim can be repeated");
        assert!(!publish(&rival).await, "an id is claimed once");
        store.release(&[rival.manifest.claim()]).await.unwrap();
        assert_eq!(store.manifest(&key).await.unwrap().as_ref(), Some(manifest));
        assert!(read(manifest, 0..end).await.unwrap() == bytes);
        assert!(read(manifest, end / 3..end / 2).await.unwrap() == bytes[size / 3..size / 2]);
        assert!(
            store.databases().await.unwrap().contains(&key.database)
                && store.shards(&key.database).await.unwrap().contains(&shard)
        );
        assert_eq!(store.claimed_ids(&key.database, shard).await.unwrap(), [id]);
        assert_eq!(
            store
                .blobs(&key.database, shard)
                .await
                .unwrap()
                .iter()
                .map(|blob| (blob.blob, blob.size))
                .collect::<Vec<_>>(),
            [(manifest.blob, end)]
        );

        assert_eq!(
            store.blobs_of(&key).await.unwrap().iter().map(|blob| blob.blob).collect::<Vec<_>>(),
            [manifest.blob]
        );

        let entry = Trashed {
            manifest: manifest.clone(),
            reason: "test".into(),
            trashed_millis: 2,
            since: None,
            owners: vec!["ann".into()],
            is_given_up: false,
        };
        store.trash(&entry).await.unwrap();
        assert_eq!(store.manifest(&key).await.unwrap(), None);
        assert!(store.trash_shards(&key.database).await.unwrap().contains(&shard));
        assert_eq!(store.trash_keys(&key.database, shard).await.unwrap(), [entry.key()]);
        assert_eq!(store.trash_keys_of(&key).await.unwrap(), [entry.key()]);
        assert_eq!(store.trash_record(&entry.key()).await.unwrap().as_ref(), Some(&entry));
        store.repair(&NewFile { manifest: manifest.clone(), ..new_file(&staging, id, &bytes).await }).await.unwrap();
        assert!(read(manifest, 0..end).await.unwrap() == bytes);
        #[allow(clippy::disallowed_methods)]
        store.destroy_blob(&manifest.claim()).await.unwrap();
        store.forget_trashed(&entry.key()).await.unwrap();
        assert_eq!(store.trash_keys_of(&key).await.unwrap(), []);
        assert!(matches!(read(manifest, 0..end).await, Err(Error::Missing(_))));
    }
}

pub fn goes_up_and_comes_back(api: &Api) -> (String, Vec<u8>) {
    let (bytes, transaction, id, empty) = (content("end to end", 20 * MIB + 1), api.begin(), new_id(), new_id());
    for (index, chunk) in bytes.chunks(3 * MIB).enumerate().rev() {
        api.chunk(&transaction, &id, index * 3 * MIB, chunk, bytes.len()).checksummed().send().is(200);
    }
    api.send_file(&transaction, &empty, b"");
    api.commit(&transaction, &[&id, &empty]).send().is(200);
    api.reads(&id, &bytes);
    api.reads(&empty, b"");
    assert!(
        api.download(&id).header("Range", "bytes=9000000-9000009").send().is(206).body == bytes[9_000_000..9_000_010]
    );
    (id, bytes)
}

fn passes(store: &str, variables: &[(&str, String)]) {
    let cloud = CloudSettings {
        variables: variables.iter().map(|(name, value)| (name.to_string(), value.clone())).collect(),
        retry_time: Duration::from_secs(15),
        ..Default::default()
    };
    conforms(Location::parse(&format!("{store}/{}", new_id()), &cloud).unwrap());
    let server = Server::new(&["--store", &format!("{store}/{}/", new_id())]);
    let mut server = variables.iter().fold(server, |server, (name, value)| server.with(name, value)).started();
    let (id, bytes) = goes_up_and_comes_back(&server.admin());
    server.restart();
    server.admin().reads(&id, &bytes);
    assert_eq!(server.findings(), json!({}));
}

/// An emulator's address, which must be on loopback.
pub fn endpoint(variable: &str) -> String {
    let url = std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set; .ci/emulators starts the server and sets it"));
    assert!(url.starts_with("http://127.0.0.1:"));
    url
}

#[test]
fn a_local_folder_passes() {
    passes(tempfile::tempdir().unwrap().path().to_str().unwrap(), &[]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_folder_on_another_file_system_passes() {
    passes(tempfile::tempdir_in("/dev/shm").unwrap().path().to_str().unwrap(), &[]);
}

#[test]
#[ignore = "needs root"]
fn a_folder_without_hard_links_passes() {
    let disk = Disk::exfat(256);
    std::fs::write(disk.mount.path.join("file"), "").unwrap();
    assert!(std::fs::hard_link(disk.mount.path.join("file"), disk.mount.path.join("link")).is_err());
    passes(&disk.mount.text("store"), &[]);
    // The whole data folder too.
    goes_up_and_comes_back(&disk.server(&["--min-free-disk", "0"]).started().admin());
}

#[test]
#[ignore = "needs root"]
fn a_folder_on_fuse_passes() {
    let source = tempfile::tempdir().unwrap();
    let fuse = Mount::fuse(source.path());
    passes(&fuse.text("store"), &[]);
    let mut server = Server::new(&[]);
    server.data = fuse.path.join("data");
    goes_up_and_comes_back(&server.started().admin());
}

/// Throttles and repeats calls, and cuts replies short. `harm` is done to the first put of each record and small
/// blob, and to the first part that it sees of each large blob.
fn hostile_proxy(url: &str, harm: Fault) -> Proxy {
    let proxy = Proxy::to(url);
    let mut random = StdRng::seed_from_u64(knob("SEED", 1));
    let mut harmed = std::collections::HashSet::new();
    proxy.script(move |request| {
        let (method, url) = request.first_line.split_once(' ').unwrap();
        let path = url.split(['?', ' ']).next().unwrap();
        let carries_bytes = method == "PUT" && !request.body.is_empty() && !url.contains("blocklist");
        match random.random_range(0..100) {
            0..20 => Some(Fault::Refuse(503)),
            _ if carries_bytes && harmed.insert(path.to_string()) => Some(harm),
            20..35 => Some(Fault::Repeat),
            35..45 => Some(Fault::CutReply),
            _ => None,
        }
    });
    proxy
}

#[test]
fn s3_in_this_process_passes() {
    let s3 = S3::start();
    passes("s3://bucket", &aws_variables(&s3.url));
}

#[test]
fn s3_in_this_process_passes_behind_a_hostile_proxy() {
    let s3 = S3::start();
    let proxy = hostile_proxy(&s3.url, Fault::CutRequest);
    passes("s3://bucket", &aws_variables(&proxy.url));
}

#[test]
#[ignore = "needs moto"]
fn moto_passes() {
    let proxy = hostile_proxy(&endpoint("MOTO_URL"), Fault::CutRequest);
    for url in [&endpoint("MOTO_URL"), &proxy.url] {
        passes("s3://bucket", &aws_variables(url));
    }
}

#[test]
#[ignore = "needs Azurite"]
fn azurite_passes() {
    // Its signature covers a body's length, so a body that is cut short is no request at all.
    let proxy = hostile_proxy(&endpoint("AZURITE_URL"), Fault::SpoilRequest);
    for url in [&endpoint("AZURITE_URL"), &proxy.url] {
        let variables = [
            ("AZURE_STORAGE_ACCOUNT_NAME", "dummy".into()),
            ("AZURE_STORAGE_ACCOUNT_KEY", "ZHVtbXk=".into()),
            ("AZURE_ALLOW_HTTP", "true".into()),
            ("AZURE_STORAGE_ENDPOINT", format!("{url}/dummy")),
        ];
        passes("az://container", &variables);
    }
}

#[test]
fn any_object_store_passes_through_the_library() {
    let memory = || Arc::new(chunkvault::object_store::memory::InMemory::new());
    conforms(Location::Bucket { objects: memory(), cloud: None });
    let (dir, runtime) = (tempfile::tempdir().unwrap(), tokio::runtime::Runtime::new().unwrap());
    let server = runtime
        .block_on(chunkvault::Server::start(
            ["--listen", "127.0.0.1:0", "--data", dir.path().to_str().unwrap()],
            Some(memory()),
        ))
        .unwrap();
    goes_up_and_comes_back(&Api::sign_in(server.url(), "admin", server.generated_password().unwrap()));
    runtime.block_on(server.stop());
}
