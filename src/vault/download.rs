//! Reading a file: the item server says whether, and the store says what.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileId, FileRecord, Xxh3};
use chunkvault_storage::store::{LinkHeaders, Manifest, Store};
use chunkvault_storage::{ByteStream, Error as StorageError, FileReader, verified, with_first_piece};
use futures_util::{StreamExt, TryStreamExt};

use super::access::{Access, Grant, Reader, authorise};
use super::commits::{Claims, Doubts};
use super::error::{Code, Result, file_not_found};
use super::regions::{Healing, OnDemand, Relay, Transfers};
use super::resources::Resources;
use super::stored::{DamagedFiles, Evidence, InPlaceFiles};
use crate::metrics::Metrics;
use crate::upstream::{As, Lookup, Upstream};

/// A download that has begun within this time goes on to its end.
const LINK_LIFETIME: Duration = Duration::from_secs(60);

/// Who a download is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Recipient {
    /// A client, who gets the file from whichever region has it.
    Client,
    /// Another region. It gets this vault's own copy or nothing, so that reads cannot go round in a ring.
    Region,
}

/// A file that its reader may have, and whose bytes have been found.
pub struct Download {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    pub grant: Grant,
    recipient: Recipient,
    source: Source,
}

/// One copy of a File.
struct FileCopy {
    name: String,
    size: u64,
    xxh3: Xxh3,
    source: Source,
}

enum Source {
    Store(Manifest),
    /// A file in the folder of an existing Aras vault.
    InPlace(FileReader),
    Relay(Relay),
}

impl Download {
    fn of(grant: Grant, recipient: Recipient, copy: FileCopy) -> Self {
        Self {
            // A foreign item server may have renamed the File since its upload.
            name: grant.name.clone().unwrap_or(copy.name),
            size: copy.size,
            xxh3: copy.xxh3,
            grant,
            recipient,
            source: copy.source,
        }
    }
}

/// Opens and reads files: from the store, from an existing vault's folder, or through another region.
pub struct Downloads {
    in_place: Option<InPlaceFiles>,
    transfers: Arc<Transfers>,
    on_demand: Arc<OnDemand>,
    healing: Arc<Healing>,
    claims: Arc<Claims>,
    doubts: Arc<Doubts>,
    evidence: Arc<Evidence>,
    damaged: Arc<DamagedFiles>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
    metrics: Arc<Metrics>,
}

impl Downloads {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it may touch")]
    pub(super) fn new(
        resources: &Resources,
        transfers: &Arc<Transfers>,
        on_demand: &Arc<OnDemand>,
        healing: &Arc<Healing>,
        claims: &Arc<Claims>,
        doubts: &Arc<Doubts>,
        evidence: &Arc<Evidence>,
        damaged: &Arc<DamagedFiles>,
    ) -> Self {
        Self {
            in_place: InPlaceFiles::new(resources, evidence),
            transfers: transfers.clone(),
            on_demand: on_demand.clone(),
            healing: healing.clone(),
            claims: claims.clone(),
            doubts: doubts.clone(),
            evidence: evidence.clone(),
            damaged: damaged.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
            metrics: resources.metrics.clone(),
        }
    }

    /// Asks the item server whether `access` may read the file, and finds its bytes.
    pub async fn open(&self, access: Access, id: FileId, recipient: Recipient) -> Result<Download> {
        let mut grant = authorise(&self.upstream, access, id).await?;
        let copy = self.find_copy(&mut grant, recipient).await?;
        Ok(Download::of(grant, recipient, copy))
    }

    /// Finds the bytes of a granted File. If they are not where the grant says, it looks again or has them healed.
    async fn find_copy(&self, grant: &mut Grant, recipient: Recipient) -> Result<FileCopy> {
        let error = match self.open_granted(grant, recipient).await {
            Ok(copy) => return Ok(copy),
            Err(error) => error,
        };
        let lacks_bytes = matches!(error.code, Code::FileNotFound | Code::FileDamaged | Code::RegionUnavailable);
        if !lacks_bytes {
            return Err(error);
        }

        // A token may be minutes old, and the file may have moved even since a lookup.
        let Some(record) = self.record_now(grant).await? else { return Err(error) };
        if record.located != grant.record.located {
            grant.record = record;
        } else {
            let can_heal = recipient == Recipient::Client && self.evidence.is_located_here(&record);
            if !can_heal || !self.healing.heals_at_once(&grant.key).await {
                return Err(error);
            }
        }
        self.open_granted(grant, recipient).await
    }

    /// The bytes of a range. A whole file is checked against its digest, and ends in an error before its last bytes
    /// if it differs.
    pub async fn read(&self, download: &Download, range: Range<u64>) -> Result<ByteStream> {
        let mut is_stored = matches!(download.source, Source::Store(_));
        let mut opened = self.read_source(&download.source, range.clone()).await;
        if matches!(opened, Err(StorageError::Missing(_))) {
            let source = self.find_again(download).await?;
            is_stored = matches!(source, Source::Store(_));
            opened = self.read_source(&source, range.clone()).await;
        }

        let damaged = self.damaged.clone();
        let store = self.store.clone();
        let key = download.grant.key.clone();
        let report_damage = move |error: &StorageError| {
            if is_stored && error.is_damage() {
                store.forget_manifest(&key);
                damaged.add_failed_read(&key);
            }
        };
        let mut bytes = opened.inspect_err(&report_damage)?;
        if range == (0..download.size) {
            bytes = verified(bytes, download.size, download.xxh3);
        }

        let sent_bytes = self.metrics.sent_bytes.clone();
        let watched = bytes.inspect_err(report_damage).inspect_ok(move |piece| {
            sent_bytes.inc_by(piece.len() as u64);
        });
        Ok(with_first_piece(watched.boxed()).await?)
    }

    /// Returns a short-lived link to the file's blob in the bucket. There is none for bytes that lie elsewhere or wait to
    /// be healed, and none for another region, which must be told of damage.
    pub async fn direct_link(&self, download: &Download, headers: &LinkHeaders<'_>) -> Option<String> {
        let Source::Store(manifest) = &download.source else { return None };
        if download.recipient == Recipient::Region || self.damaged.contains(&download.grant.key) {
            return None;
        }
        let signed = self.store.link_to(manifest, headers, LINK_LIFETIME).await;
        signed.inspect_err(|error| tracing::warn!(%error, "no link was signed, so this node sends the bytes")).ok()?
    }

    async fn read_source(&self, source: &Source, range: Range<u64>) -> Result<ByteStream, StorageError> {
        match source {
            Source::Store(manifest) => self.store.read(manifest, range).await,
            Source::InPlace(file) => Ok(file.read(range)),
            Source::Relay(relay) => Ok(relay.read(range)),
        }
    }

    /// Looks for the bytes of a download whose blob is gone. That is no damage if its manifest was a remembered one,
    /// and another node has since healed, moved or purged the file.
    async fn find_again(&self, download: &Download) -> Result<Source> {
        let mut grant = download.grant.clone();
        self.store.forget_manifest(&grant.key);
        let copy = self.find_copy(&mut grant, download.recipient).await?;
        if copy.size != download.size || copy.xxh3 != download.xxh3 {
            return file_not_found(grant.key.id);
        }
        Ok(copy.source)
    }

    /// The granted File as it is now, or None if that cannot be learnt. It fails if that File is gone.
    ///
    /// It also updates the grant's name. What an ordinary caller may see of a File cannot always tell it from a later
    /// File of the same id and size, and the later one's bytes must not be served under the earlier one's name.
    async fn record_now(&self, grant: &mut Grant) -> Result<Option<FileRecord>> {
        let id = grant.key.id;
        let lookup = match &grant.reader {
            Reader::SignedIn(caller) => self.upstream.file(As::Caller(&caller.credentials), id).await.ok(),
            Reader::WithToken { .. } => self.evidence.look_up(&grant.key).await.ok(),
        };
        let lookup = match lookup {
            None | Some(Lookup::NotShown) => return Ok(None),
            Some(lookup) => lookup,
        };
        match lookup.record() {
            // A token is for one File, and not for a later one of the same id.
            Some(record) if record.is_same_file_as(&grant.record) => {
                grant.name = lookup.name().map(str::to_string);
                Ok(Some(record.clone()))
            }
            _ => file_not_found(id),
        }
    }

    /// Opens this vault's copy, or else relays another region's.
    async fn open_granted(&self, grant: &Grant, recipient: Recipient) -> Result<FileCopy> {
        let Grant { key, record, .. } = grant;
        let local = self.local_copy(grant).await;
        let can_relay = recipient == Recipient::Client && self.transfers.can_fetch(key, record);
        let has_found_nothing = matches!(local, Ok(None));
        let damage = match local {
            Ok(Some(_)) if can_relay && self.damaged.contains(key) => None,
            Ok(Some(copy)) => {
                if recipient == Recipient::Client {
                    self.on_demand.after_local_read(grant);
                }
                return Ok(copy);
            }
            Ok(None) => None,
            Err(error) if error.code == Code::FileDamaged => Some(error),
            Err(error) => return Err(error),
        };

        if self.evidence.is_located_here(record) {
            // A token describes the File as it was, so bytes that are gone may simply have been deleted since.
            if has_found_nothing && matches!(grant.reader, Reader::WithToken { .. }) {
                self.damaged.add(key);
            } else {
                self.damaged.add_failed_read(key);
            }
        }
        if can_relay {
            return self.relay(grant).await;
        }
        match damage {
            Some(error) => Err(error),
            None => file_not_found(key.id),
        }
    }

    async fn relay(&self, grant: &Grant) -> Result<FileCopy> {
        let relay = self.transfers.relay(&grant.key, &grant.record).await?;
        self.on_demand.after_relayed_read(grant, relay.name.clone());
        let name = relay.name.clone();
        Ok(FileCopy { name, size: relay.size, xxh3: relay.xxh3, source: Source::Relay(relay) })
    }

    /// This vault's copy of the File, if the File confirms one.
    async fn local_copy(&self, grant: &Grant) -> Result<Option<FileCopy>> {
        if !self.evidence.is_located_here(&grant.record) {
            return Ok(None);
        }
        if let Some(manifest) = self.confirmed_manifest(grant).await? {
            let name = manifest.name.clone();
            return Ok(Some(FileCopy {
                name,
                size: manifest.size,
                xxh3: manifest.xxh3,
                source: Source::Store(manifest),
            }));
        }
        let Some(in_place) = &self.in_place else { return Ok(None) };
        let Some(file) = in_place.open(grant).await? else { return Ok(None) };
        Ok(Some(FileCopy { name: file.name, size: file.size, xxh3: file.xxh3, source: Source::InPlace(file.reader) }))
    }

    async fn confirmed_manifest(&self, grant: &Grant) -> Result<Option<Manifest>> {
        if let Some(remembered) = self.remembered_manifest(grant).await {
            match self.look_for_blob(grant, &remembered).await {
                Ok(()) => return Ok(Some(remembered)),
                Err(StorageError::Missing(_)) => self.store.forget_manifest(&grant.key),
                Err(error) => return Err(error.into()),
            }
        }
        let Some(manifest) = self.read_confirmed_manifest(grant).await? else { return Ok(None) };
        self.look_for_blob(grant, &manifest).await?;
        Ok(Some(manifest))
    }

    /// Fails if the blob is missing and another region may have the file, so that the reader can still be sent there.
    async fn look_for_blob(&self, grant: &Grant, manifest: &Manifest) -> Result<(), StorageError> {
        if grant.record.current().count() > 1 {
            drop(self.store.read(manifest, 0..0).await?);
        }
        Ok(())
    }

    /// The manifest of an earlier download, if the File proves that it still describes the right bytes. A size alone
    /// is no proof, since the File may have been deleted on another node and its id used again.
    async fn remembered_manifest(&self, grant: &Grant) -> Option<Manifest> {
        let record = &grant.record;
        let manifest = self.store.remembered_manifest(&grant.key)?;
        let has_proof = self.evidence.located_upload(record).is_some() || record.md5.is_some();
        let is_confirmed = has_proof && self.evidence.confirms(record, &manifest).await.unwrap_or(false);
        // A commit of the id has to be waited for, and a doubt about it ended.
        (is_confirmed && !self.claims.is_held(&grant.key)).then_some(manifest)
    }

    async fn read_confirmed_manifest(&self, grant: &Grant) -> Result<Option<Manifest>> {
        let mut manifest = self.store.manifest(&grant.key).await?;
        // A commit that is under way may yet be refused, and its bytes are then nobody's.
        if let Some(transaction) = self.claims.holder_of(&grant.key) {
            transaction.wait_for_gate().await;
            manifest = self.store.manifest(&grant.key).await?;
        }
        let Some(manifest) = manifest else { return Ok(None) };
        if !self.evidence.confirms(&grant.record, &manifest).await? {
            return Ok(None);
        }

        // The File is readable whatever the journal does.
        _ = self.doubts.settle_as_landed(&manifest).await;
        self.store.remember_manifest(&manifest);
        Ok(Some(manifest))
    }
}
