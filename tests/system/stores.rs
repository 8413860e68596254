//! One conformance suite and one end-to-end upload for every kind of store, then what is special to buckets.

use std::sync::Arc;

use chunkvault_storage::journal::Journal;
use chunkvault_storage::staging::{Staging, StagingOptions};
use chunkvault_storage::store::{CloudSettings, Location, Manifest, NewFile, Store, Trashed};
use chunkvault_storage::{BlobId, BufferPool, Database, Error, FileId, NodeId, TransactionId};
use futures_util::TryStreamExt;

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
    let options = StagingOptions { min_free_bytes: 0, max_ranges: 10, direct_io: true };
    let staging = Staging::open(&dir.path().join("staging"), options, BufferPool::default()).unwrap();
    let mut store = Store::connect(location, BufferPool::default()).await.unwrap();
    store
        .attach(dir.path().join("staging"), NodeId(1), Journal::open(&dir.path().join("journal")).unwrap())
        .await
        .unwrap();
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
        let (manifest, key, shard) = (&file.manifest, file.manifest.key(), (id.0 >> 120) as u8);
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
            is_named: false,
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

fn goes_up_and_comes_back(api: &Api) -> (String, Vec<u8>) {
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
fn endpoint(variable: &str) -> String {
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
fn s3_in_this_process_passes() {
    let s3 = S3::start();
    passes("s3://bucket", &aws_variables(&s3.url));
}

#[test]
#[ignore = "needs moto"]
fn moto_passes() {
    passes("s3://bucket", &aws_variables(&endpoint("MOTO_URL")));
}

#[test]
#[ignore = "needs Azurite"]
fn azurite_passes() {
    let fixed = [
        ("AZURE_STORAGE_ACCOUNT_NAME", "dummy"),
        ("AZURE_STORAGE_ACCOUNT_KEY", "ZHVtbXk="),
        ("AZURE_ALLOW_HTTP", "true"),
    ];
    let mut variables = fixed.map(|(name, value)| (name, value.to_string())).to_vec();
    variables.push(("AZURE_STORAGE_ENDPOINT", format!("{}/dummy", endpoint("AZURITE_URL"))));
    passes("az://container", &variables);
}

#[test]
fn any_object_store_passes_through_the_library() {
    let memory = || Arc::new(chunkvault::object_store::memory::InMemory::new());
    conforms(Location::Bucket { objects: memory(), parts: None });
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

#[test]
fn a_start_names_what_is_wrong_with_the_bucket() {
    let s3 = S3::start();
    Server::new(&[]).on_s3(&s3.url).with("AWS_SECRET_ACCESS_KEY", "wrong").refuses_to_start("credentials");
    let bucketless = Mock::start(|_| Some(response(404).body("<Error><Code>NoSuchBucket</Code></Error>")));
    Server::new(&[]).on_s3(&bucketless.url).refuses_to_start("bucket does not exist");
    let authority = s3.url.trim_start_matches("http://").to_string();
    let objects = s3.dir.path().join("bucket/vault/vault.meta");
    let careless = Mock::start(move |request| {
        // As a store that overwrites whatever If-None-Match says.
        if request.first_line.starts_with("PUT") {
            _ = std::fs::remove_file(objects.join(request.first_line.split(' ').nth(1)?.rsplit('/').next()?));
        }
        Message { authority: authority.clone(), ..request }.try_send().ok()
    });
    Server::new(&[]).on_s3(&careless.url).refuses_to_start("ignores create-only puts");
}

#[test]
fn parts_go_up_before_the_commit_and_none_is_leaked() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let mut server = Server::new(&["--transaction-ttl", "20s"]).on_s3(&proxy.url).started();
    let (api, bytes) = (server.admin(), content("parts", 17 * MIB));
    let start = || {
        let (before, (transaction, id)) = (proxy.count("partNumber="), (api.begin(), new_id()));
        api.chunk(&transaction, &id, 0, &bytes[..16 * MIB], bytes.len()).send().is(200);
        eventually("two parts are sent", || proxy.count("partNumber=") == before + 2);
        (transaction, id)
    };
    let finish = |(transaction, id): (String, String)| {
        api.chunk(&transaction, &id, 16 * MIB, &bytes[16 * MIB..], bytes.len()).send().is(200);
        api.commit(&transaction, &[&id]).send().is(200);
        api.reads(&id, &bytes);
    };
    finish(start());
    assert_eq!(proxy.count("partNumber="), 3);
    let (rolled_back, interrupted) = (start(), start());
    assert_eq!(s3.open_uploads(), 2);
    api.rollback(&rolled_back.0).send().is(200);
    server.restart();
    finish(interrupted);
    eventually("no upload is left open", || s3.open_uploads() == 0);
}

#[test]
fn a_store_outage_gives_503_and_loses_no_chunk() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let server = Server::new(&[]).on_s3(&proxy.url).started();
    let (api, bytes) = (server.admin(), content("outage", 9 * MIB));
    let stored = api.upload(b"stored");
    proxy.script(|_| Some(Fault::Refuse(503)));
    let (transaction, id) = api.stage(&bytes);
    for refused in [api.commit(&transaction, &[&id]), api.download(&stored)] {
        assert!(refused.send().fails(503, "store_unavailable").get("Retry-After").is_some());
    }
    proxy.behave();
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&id, &bytes);
    assert_eq!(server.findings(), json!({}));
}

#[test]
fn a_manifest_put_that_succeeds_and_reports_failure_is_known_as_our_own() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let server = Server::new(&[]).on_s3(&proxy.url).started();
    let mut fault = Some(Fault::Misreport(500));
    proxy.script(move |request| {
        fault.take_if(|_| request.first_line.starts_with("PUT") && request.first_line.contains("/manifests/"))
    });
    server.admin().reads(&server.admin().upload(b"solid"), b"solid");
}

#[test]
fn a_reader_that_pauses_past_the_stores_timeout_is_not_cut_off() {
    let s3 = S3::start();
    let server = Server::new(&[]).on_s3(&s3.url).with("AWS_READ_TIMEOUT", "3s").started();
    let (api, bytes) = (server.admin(), content("slow reader", 24 * MIB));
    let download = api.download(&api.upload(&bytes));
    let stream = download.start(0).unwrap();
    pause(4500);
    assert!(download.finish(stream, 0).is(200).body == bytes);
}
