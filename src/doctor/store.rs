//! The trials of what the vault needs of its store: that it is the right one, and can store, read and delete files.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use chunkvault_base::{BlobId, Database, FileId, NodeId, TransactionId, cpu};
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
const SMALL_FILE_BYTES: usize = 1000;
/// This is enough for a bucket to take the file in two parts.
const LARGE_FILE_BYTES: usize = 9 << 20;
/// GCS allows one change a second to a name.
const PAUSE_BEFORE_DELETING: Duration = Duration::from_secs(1);

const FOLDER_ADVICE: &str = "--store must be a mounted folder with free space, which this user may write.";
const BUCKET_ADVICE: &str = "Check the bucket's name, endpoint, region and credentials. \
                             They must allow get, put, list and delete under the prefix.";
const MULTIPART_ADVICE: &str =
    "The bucket must allow multipart uploads. If it refuses their checksums, set AWS_CHECKSUM_ALGORITHM=none.";
const ABORT_ADVICE: &str = "Allow s3:AbortMultipartUpload, or the parts of abandoned uploads stay in the bucket.";

/// Checks the real store, and then tries files in the scratch store. Returns none if that cannot be used.
pub async fn try_store(settings: &Settings, scratch: &Scratch, report: &mut Report<'_>) -> Option<()> {
    let real = report.require(SUBJECT, location_of(settings).await, "`chunkvault serve --help` describes --store.")?;
    let is_bucket = !matches!(real, Location::Folder(_));
    let advice = if is_bucket { BUCKET_ADVICE } else { FOLDER_ADVICE };
    let large_file_advice = if is_bucket { MULTIPART_ADVICE } else { FOLDER_ADVICE };

    let real_store = report.require(SUBJECT, start::connect(real).await, advice)?;
    report_pairing(settings, real_store.as_ref(), report).await;

    let trial = report.require(SUBJECT, TrialStore::attach(scratch).await, advice)?;
    report.ok(SUBJECT, "it takes records, lists them, and refuses to create one twice");
    report_links_and_space(&trial.store, report).await;

    let small_file = try_file(&trial, SMALL_FILE_BYTES, advice, report).await?;
    let large_file = try_file(&trial, LARGE_FILE_BYTES, large_file_advice, report).await?;
    if is_bucket {
        report.require(SUBJECT, trial.store.probe_abort().await, ABORT_ADVICE);
        tokio::time::sleep(PAUSE_BEFORE_DELETING).await;
    }

    report.require(SUBJECT, trial.delete(&[small_file, large_file]).await, advice)?;
    report.ok(SUBJECT, "it deletes files");
    Some(())
}

async fn location_of(settings: &Settings) -> Result<Location> {
    let settings = settings.clone();
    cpu::off_thread(move || location(&settings)).await?
}

/// Reports whether a start would accept the real store, which is none if it is empty.
async fn report_pairing(settings: &Settings, store: Option<&Store>, report: &mut Report<'_>) {
    let paired = start::check_pairing(settings, store).await;
    if report.require(SUBJECT, paired, start::WOULD_BE_REFUSED).is_none() {
        return;
    }
    match store {
        Some(_) => report.ok(SUBJECT, "it belongs to this vault"),
        None => report.ok(SUBJECT, "it is new, and the first start sets it up"),
    }
}

/// Reports how a commit gets its files into a store that is a folder, and how much room that has.
async fn report_links_and_space(store: &Store, report: &mut Report<'_>) {
    let Ok(Some(free_bytes)) = store.free_bytes().await else { return };
    let free = BinaryBytes(free_bytes);
    if store.links_files() {
        report.ok(SUBJECT, format!("a commit links its files into it, and it has {free} free"));
    } else {
        let detail = format!("a commit copies its files into it, as they cannot be linked; it has {free} free");
        report.note(SUBJECT, detail, None);
    }
}

/// Stores and reads back a file of this size, and returns its manifest.
async fn try_file(trial: &TrialStore, size: usize, advice: &str, report: &mut Report<'_>) -> Option<Manifest> {
    let stored = report.require(SUBJECT, trial.round_trip(size).await, advice)?;
    let size = BinaryBytes(stored.manifest.size);
    let millis = stored.time_to_store.as_millis();
    report.ok(SUBJECT, format!("a file of {size} is stored in {millis} ms, and reads back whole and in part"));
    Some(stored.manifest)
}

/// The scratch store, attached to a staging folder as a vault attaches its own.
struct TrialStore {
    store: Store,
    staging: Arc<Staging>,
}

/// A file that a trial has put into the scratch store.
struct TrialFile {
    manifest: Manifest,
    time_to_store: Duration,
}

impl TrialStore {
    async fn attach(scratch: &Scratch) -> Result<Self> {
        let location = location_of(&scratch.settings).await?;
        let data = scratch.settings.data.clone();
        let open = move || {
            let staging = open_staging(&data.join("staging"))?;
            let journal = Journal::open(&data.join("store-trial"))?;
            Ok((staging, journal))
        };
        let (staging, journal) = blocking(open).await?;

        // Connecting creates a folder. A bucket has nothing to clear away until it has taken a put.
        if let Location::Folder(_) = location {
            scratch.mark_store_used(location.clone());
        }
        let mut store = Store::connect(location.clone(), BufferPool::default()).await?;
        let identity = Identity { store: BlobId(rand::random()), vault: scratch.settings.vault_id, database: None };
        store.adopt_identity(&identity).await?;
        scratch.mark_store_used(location);

        store.attach(staging.clone(), NodeId(rand::random()), journal).await?;
        Ok(Self { store, staging })
    }

    /// Stores random bytes as a commit would, and makes sure that they can be read and listed.
    async fn round_trip(&self, size: usize) -> Result<TrialFile> {
        let mut bytes = vec![0; size];
        rand::rng().fill_bytes(&mut bytes);
        let file = self.stage(&bytes).await?;

        let started = Instant::now();
        self.publish(&file).await?;
        let time_to_store = started.elapsed();

        self.require_readable(&file.manifest, &bytes).await?;
        Ok(TrialFile { manifest: file.manifest, time_to_store })
    }

    /// Writes the bytes to a staging file, as an upload of one chunk would.
    async fn stage(&self, bytes: &[u8]) -> Result<NewFile> {
        let blob = BlobId(rand::random());
        let size = bytes.len() as u64;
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

    /// Puts a staged file's bytes into the store, and claims its id.
    async fn publish(&self, file: &NewFile) -> Result<()> {
        let files = std::slice::from_ref(file);
        if let Err(error) = self.store.place(files).await {
            self.store.forget_progress(file.manifest.blob);
            _ = self.store.abort_abandoned().await;
            return Err(error.into());
        }
        let taken_ids = self.store.claim(files).await?;
        ensure!(taken_ids.is_empty(), "a new id counts as taken");
        Ok(())
    }

    /// Fails unless a stored file reads back as `bytes`, whole and in part, and shows in a listing.
    async fn require_readable(&self, manifest: &Manifest, bytes: &[u8]) -> Result<()> {
        let whole = self.read(manifest, 0..bytes.len()).await?;
        ensure!(whole == bytes, "a file reads back with other bytes");

        let range = bytes.len() / 3..bytes.len() / 2;
        let part = self.read(manifest, range.clone()).await?;
        ensure!(part == bytes[range], "a range of a file reads back with other bytes");

        let listed = self.store.claimed_ids(&manifest.database, manifest.id.shard()).await?;
        ensure!(listed.contains(&manifest.id), "a listing lacks a file that has just been stored");
        Ok(())
    }

    async fn read(&self, manifest: &Manifest, range: Range<usize>) -> Result<Vec<u8>, StorageError> {
        let stream = self.store.read(manifest, range.start as u64..range.end as u64).await?;
        let pieces: Vec<_> = stream.try_collect().await?;
        Ok(pieces.concat())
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

/// Opens a staging folder with room for the trials' files and no more. This blocks the thread.
fn open_staging(path: &Path) -> Result<Arc<Staging>, StorageError> {
    let options = StagingOptions { min_free_bytes: 0, max_ranges: 1, max_open_files: 2, direct_io: true };
    Staging::open(path, options, BufferPool::default())
}
