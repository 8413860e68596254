//! Reading a file: the item server says whether, and the store says what.

use std::ops::Range;
use std::sync::Arc;

use chunkvault_base::{Credentials, Database, FileId, FileKey, FileRecord, Xxh3};
use chunkvault_storage::store::Manifest;
use chunkvault_storage::{ByteStream, Error as StorageError, FileReader, verified, with_first_piece};
use futures_util::{StreamExt, TryStreamExt};

use super::regions::{Reader, Relay};
use super::{Code, Result, Vault};
use crate::upstream::{As, Lookup};

/// A reader's right to one file.
#[derive(Clone)]
pub enum Access {
    Credentials(Credentials),
    Token(String),
}

/// The item server's yes.
pub(super) struct Grant {
    pub key: FileKey,
    pub record: FileRecord,
    pub user: String,
    pub login: Option<String>,
    pub name: Option<String>,
    pub reader: Reader,
}

pub(super) enum Source {
    Store(Manifest),
    InPlace(FileReader),
    Relay(Relay),
}

pub struct Download {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    pub user: String,
    pub login: Option<String>,
    key: FileKey,
    source: Source,
}

pub(super) fn not_found<T>(id: FileId) -> Result<T> {
    Code::FileNotFound.fail(format!("this vault has no file {id} that you may read"))
}

impl Vault {
    pub(super) async fn authorise(&self, access: Access, id: FileId) -> Result<Grant> {
        match access {
            Access::Token(token) => {
                let claims = self.upstream.verify_download_token(&token, id).await?;
                let key = FileKey { database: Database::named(&claims.database), id };
                Ok(Grant {
                    key,
                    record: claims.record,
                    user: claims.sub,
                    login: claims.login,
                    name: None,
                    reader: Reader::Prefers(claims.prefers),
                })
            }
            Access::Credentials(credentials) => {
                let caller = self.upstream.caller(credentials).await?;
                let Lookup::Found { record, entity } = self.upstream.file(As::Caller(&caller.credentials), id).await?
                else {
                    return not_found(id);
                };
                let (key, name) = (
                    FileKey { database: caller.database.clone(), id },
                    entity["filename"].as_str().map(str::to_string),
                );
                Ok(Grant {
                    key,
                    record,
                    user: caller.user.clone(),
                    login: caller.login.clone(),
                    name,
                    reader: Reader::Caller(caller),
                })
            }
        }
    }

    /// `for_peer` is another region's read: it gets this vault's own copy or nothing, so that reads cannot go round in a ring.
    pub async fn open_download(self: &Arc<Self>, access: Access, id: FileId, for_peer: bool) -> Result<Download> {
        let mut grant = self.authorise(access, id).await?;
        let error = match self.open_granted(&grant, for_peer).await {
            Err(error) if [Code::FileNotFound, Code::FileDamaged, Code::RegionUnavailable].contains(&error.code) => {
                error
            }
            other => return other,
        };
        // A token may be minutes old, and the file may have moved even since a lookup.
        match self.record_now(&mut grant).await? {
            Some(record) if record.located != grant.record.located => grant.record = record,
            Some(record)
                if record.at(self.settings.id).is_some() && !for_peer && self.heals_at_once(&grant.key).await => {}
            _ => return Err(error),
        }
        self.open_granted(&grant, for_peer).await
    }

    /// The granted File as it is now, or none if that cannot be learnt. It fails if that File is gone.
    /// A caller is not told enough to know a later File of the same id and size, so the grant takes the present name.
    async fn record_now(&self, grant: &mut Grant) -> Result<Option<FileRecord>> {
        let id = grant.key.id;
        let lookup = match &grant.reader {
            Reader::Caller(caller) => self.upstream.file(As::Caller(&caller.credentials), id).await.ok(),
            Reader::Prefers(_) => self.look_up(&grant.key).await.ok(),
        };
        match lookup {
            // A token is for one File, and not for a later one of the same id.
            Some(Lookup::Found { record, entity }) if record.is_same_file_as(&grant.record) => {
                grant.name = entity["filename"].as_str().map(str::to_string);
                Ok(Some(record))
            }
            Some(Lookup::Found { .. } | Lookup::Absent) => not_found(id),
            Some(Lookup::NotShown) | None => Ok(None),
        }
    }

    async fn open_granted(self: &Arc<Self>, grant: &Grant, for_peer: bool) -> Result<Download> {
        let id = grant.key.id;
        let local = self.local_copy(grant).await;
        let download = |name: String, size, xxh3, source| Download {
            name: grant.name.clone().unwrap_or(name),
            size,
            xxh3,
            user: grant.user.clone(),
            login: grant.login.clone(),
            key: grant.key.clone(),
            source,
        };
        let can_relay = !for_peer && self.can_fetch(&grant.key, &grant.record);
        match local {
            Ok(Some((name, size, xxh3, source))) if !(can_relay && self.is_known_damaged(&grant.key)) => {
                if !for_peer {
                    self.replicate_on_demand(grant);
                }
                return Ok(download(name, size, xxh3, source));
            }
            Err(error) if error.code != Code::FileDamaged => return Err(error),
            _ => {}
        }
        let belongs_here = grant.record.at(self.settings.id).is_some();
        // A token describes the File as it was. Bytes that are gone may have been deleted since.
        let is_loss = belongs_here && (matches!(grant.reader, Reader::Caller(_)) || !matches!(local, Ok(None)));
        if belongs_here {
            self.report_damage(&grant.key, is_loss);
        }
        if can_relay {
            let relay = self.relay(grant).await?;
            return Ok(download(relay.name.clone(), relay.size, relay.xxh3, Source::Relay(relay)));
        }
        match local {
            Err(error) if is_loss => Err(error),
            _ => not_found(id),
        }
    }

    async fn local_copy(self: &Arc<Self>, grant: &Grant) -> Result<Option<(String, u64, Xxh3, Source)>> {
        if grant.record.at(self.settings.id).is_none() {
            return Ok(None);
        }
        let mut manifest = self.store.manifest(&grant.key).await?;
        // A commit that is under way may yet be refused, and its bytes are then nobody's.
        let publisher = self.claims.lock().get(&grant.key).cloned();
        if let Some(transaction) = publisher {
            drop(transaction.gate.read().await);
            manifest = self.store.manifest(&grant.key).await?;
        }
        if let Some(manifest) = manifest
            && self.confirms(&grant.record, &manifest).await?
        {
            // The File is readable whatever the journal does.
            _ = self.settle_as_landed(&manifest).await;
            if grant.record.current().count() > 1 {
                // A missing blob should send the reader to another region, not to an error.
                drop(self.store.read(&manifest, 0..0).await?);
            }
            return Ok(Some((manifest.name.clone(), manifest.size, manifest.xxh3, Source::Store(manifest))));
        }
        self.open_in_place(grant).await
    }

    /// A whole file is checked against its digest, and ends in an error before its last bytes if it differs.
    pub async fn read(self: &Arc<Self>, download: &Download, range: Range<u64>) -> Result<ByteStream> {
        let is_whole = range == (0..download.size);
        let (vault, key, is_stored) = (self.clone(), download.key.clone(), matches!(download.source, Source::Store(_)));
        let on_error = move |error: &StorageError| {
            if is_stored && error.is_damage() {
                vault.report_damage(&key, true);
            }
        };
        let bytes = match &download.source {
            Source::Store(manifest) => self.store.read(manifest, range).await.inspect_err(&on_error)?,
            Source::InPlace(file) => file.read(range),
            Source::Relay(relay) => relay.read(range),
        };
        let bytes = if is_whole { verified(bytes, download.size, download.xxh3) } else { bytes };
        let sent = self.metrics.sent_bytes.clone();
        let bytes = bytes.inspect_err(on_error).inspect_ok(move |piece| _ = sent.inc_by(piece.len() as u64));
        Ok(with_first_piece(bytes.boxed()).await?)
    }
}
