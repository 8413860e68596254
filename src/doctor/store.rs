//! What the vault needs of its store.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use chunkvault_base::{BlobId, Database, FileId, NodeId, TransactionId};
use chunkvault_storage::journal::Journal;
use chunkvault_storage::staging::{Staging, StagingOptions};
use chunkvault_storage::store::{Identity, Location, Manifest, NewFile, Store};
use chunkvault_storage::{BufferPool, Error as StorageError, blocking};
use futures_util::TryStreamExt;
use indicatif::BinaryBytes;
use rand::RngCore;

use super::report::Report;
use super::scratch::Scratch;
use super::start;
use crate::server::node::location;
use crate::settings::Settings;

const SUBJECT: &str = "store";
const SMALL_BYTES: usize = 1000;
/// Enough for a bucket to take it in two parts.
const LARGE_BYTES: usize = 9 << 20;
const FOLDER_ADVICE: &str = "--store must be a mounted folder with free space, which this user may write.";
const BUCKET_ADVICE: &str = "Check the bucket's name, endpoint, region and credentials. They must allow get, put, list and delete under the prefix.";

async fn location_of(settings: &Settings) -> Result<Location> {
    let settings = settings.clone();
    tokio::task::spawn_blocking(move || location(&settings)).await?
}

/// Returns none if the scratch store cannot be used.
pub async fn try_store(settings: &Settings, scratch: &Scratch, report: &mut Report<'_>) -> Option<()> {
    let real = report.expect(SUBJECT, location_of(settings).await, "`chunkvault serve --help` describes --store.")?;
    let is_folder = matches!(real, Location::Folder(_));
    let advice = if is_folder { FOLDER_ADVICE } else { BUCKET_ADVICE };
    let real = report.expect(SUBJECT, start::connect(real).await, advice)?;
    if report.expect(SUBJECT, start::check_pairing(settings, real.as_ref()).await, start::WOULD_BE_REFUSED).is_some() {
        report.ok(
            SUBJECT,
            if real.is_some() { "it belongs to this vault" } else { "it is new, and the first start sets it up" },
        );
    }

    let trial = report.expect(SUBJECT, Trial::begin(scratch).await, advice)?;
    let store = &trial.store;
    report.ok(SUBJECT, "it takes records, lists them, and refuses to create one twice");
    if let Some(free) = store.free_bytes().await.unwrap_or_default().map(BinaryBytes) {
        match store.links_files() {
            true => report.ok(SUBJECT, format!("a commit links its files into it, and it has {free} free")),
            false => report.note(
                SUBJECT,
                format!("a commit copies its files into it, as they cannot be linked; it has {free} free"),
                None,
            ),
        }
    }
    let large_advice = match is_folder {
        true => advice,
        false => {
            "The bucket must allow multipart uploads. If it refuses their checksums, set AWS_CHECKSUM_ALGORITHM=none."
        }
    };
    let mut published = Vec::new();
    for (size, advice) in [(SMALL_BYTES, advice), (LARGE_BYTES, large_advice)] {
        let (manifest, time) = report.expect(SUBJECT, trial.round_trip(size).await, advice)?;
        let size = BinaryBytes(manifest.size);
        report.ok(
            SUBJECT,
            format!("a file of {size} is stored in {} ms, and reads back whole and in part", time.as_millis()),
        );
        published.push(manifest);
    }
    if !is_folder {
        let advice = "Allow s3:AbortMultipartUpload, or the parts of abandoned uploads stay in the bucket.";
        report.expect(SUBJECT, store.try_abort().await, advice);
        // GCS allows one change a second to a name.
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    report.expect(SUBJECT, trial.delete(&published).await, advice)?;
    report.ok(SUBJECT, "it deletes files");
    Some(())
}

/// The scratch store, attached as a vault attaches its own.
struct Trial {
    store: Store,
    staging: Arc<Staging>,
}

impl Trial {
    async fn begin(scratch: &Scratch) -> Result<Self> {
        let location = location_of(&scratch.settings).await?;
        let data = scratch.settings.data.clone();
        let (journal, staging) = blocking(move || {
            let options = StagingOptions { min_free_bytes: 0, max_ranges: 1, max_open_files: 2, direct_io: true };
            let staging = Staging::open(&data.join("staging"), options, BufferPool::default())?;
            Ok((Journal::open(&data.join("store-trial"))?, staging))
        })
        .await?;
        // Connecting creates a folder. A bucket has nothing to clear away until it has taken a put.
        if let Location::Folder(_) = location {
            _ = scratch.used_store.set(location.clone());
        }
        let mut store = Store::connect(location.clone(), BufferPool::default()).await?;
        store
            .adopt_identity(&Identity {
                store: BlobId(rand::random()),
                vault: scratch.settings.vault_id,
                database: None,
            })
            .await?;
        _ = scratch.used_store.set(location);
        store.attach(staging.clone(), NodeId(rand::random()), journal).await?;
        Ok(Self { store, staging })
    }

    async fn stage(&self, bytes: &[u8]) -> Result<NewFile> {
        let (blob, size) = (BlobId(rand::random()), bytes.len() as u64);
        let staged = self.staging.file(blob, size, false);
        let mut chunk = staged.start_chunk(0..size);
        chunk.write(bytes.to_vec().into()).await?;
        chunk.finish().await?.accept().await?;
        let manifest = Manifest {
            database: Database::named("trial"),
            id: FileId(rand::random()),
            blob,
            name: "trial".into(),
            size,
            xxh3: staged.digests(false).await?.xxh3,
            md5: None,
            transaction: TransactionId(rand::random()),
            created_unix: 0,
            uploader: None,
            is_copy: false,
        };
        Ok(NewFile { manifest, staged })
    }

    async fn read(&self, manifest: &Manifest, range: Range<usize>) -> Result<Vec<u8>, StorageError> {
        let pieces = self.store.read(manifest, range.start as u64..range.end as u64).await?;
        Ok(pieces.try_collect::<Vec<_>>().await?.concat())
    }

    /// Returns the stored file, and how long storing it took.
    async fn round_trip(&self, size: usize) -> Result<(Manifest, Duration)> {
        let mut bytes = vec![0; size];
        rand::rng().fill_bytes(&mut bytes);
        let files = [self.stage(&bytes).await?];
        let started = Instant::now();
        if let Err(error) = self.store.place(&files).await {
            self.store.forget(files[0].manifest.blob);
            _ = self.store.abort_abandoned().await;
            return Err(error.into());
        }
        ensure!(self.store.claim(&files).await?.is_empty(), "a new id counts as taken");
        let time = started.elapsed();
        let [NewFile { manifest, .. }] = files;
        ensure!(self.read(&manifest, 0..size).await? == bytes, "a file reads back with other bytes");
        let part = size / 3..size / 2;
        ensure!(
            self.read(&manifest, part.clone()).await? == bytes[part],
            "a range of a file reads back with other bytes"
        );
        let listed = self.store.claimed_ids(&manifest.database, manifest.id.shard()).await?;
        ensure!(listed.contains(&manifest.id), "a listing lacks a file that has just been stored");
        Ok((manifest, time))
    }

    async fn delete(&self, manifests: &[Manifest]) -> Result<()> {
        let claims: Vec<_> = manifests.iter().map(Manifest::claim).collect();
        self.store.release(&claims).await?;
        for claim in &claims {
            ensure!(!self.store.has_blob(claim).await?, "a file is still there after its deletion");
        }
        Ok(())
    }
}
