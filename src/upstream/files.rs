//! Asking the item server about Files.

use std::collections::VecDeque;

use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::{DownloadClaims, MeasuredFile, Origin};
use chunkvault_base::{FileId, FileRecord, Located, extension};
use chunkvault_storage::store::Manifest;
use chunkvault_wire::commit::DIGEST_ANNOTATION;
use http::Method;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{As, Result, Upstream, UpstreamError, linked_id, number, read_json, request, rows, seconds};

/// Reads a File item as OData gives it.
pub fn record_of(entity: &Value) -> FileRecord {
    let located = |row: &Value| {
        let transaction = row[extension::LOCATED_TRANSACTION].as_str().and_then(|id| id.parse().ok());
        Some(Located {
            vault: linked_id(row, "related_id")?,
            version: number(&row["file_version"]).unwrap_or(1),
            transaction,
        })
    };
    FileRecord {
        size: number(&entity["file_size"]),
        md5: entity["checksum"].as_str().and_then(|md5| md5.trim().parse().ok()),
        located: rows(entity, "Located").iter().filter_map(located).collect(),
        origin: Origin::deserialize(&entity[extension::ORIGIN]).unwrap_or_default(),
    }
}

pub enum Lookup {
    Found {
        record: FileRecord,
        entity: Box<Value>,
    },
    /// Absent, or hidden from the caller.
    NotShown,
    /// The built-in item server shows a vault every File, so its 404 is proof.
    Absent,
}

impl Lookup {
    pub fn record(&self) -> Option<&FileRecord> {
        match self {
            Self::Found { record, .. } => Some(record),
            _ => None,
        }
    }

    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Found { entity, .. } => entity["filename"].as_str(),
            _ => None,
        }
    }
}

/// Walks the built-in item server's Files at this vault, in the order of their ids.
#[derive(Default)]
pub struct FileCursor {
    waiting: VecDeque<(FileId, FileRecord)>,
    last: Option<FileId>,
    is_done: bool,
}

impl FileCursor {
    /// The Files that have not been returned yet, up to the end of this shard.
    pub async fn up_to_shard(&mut self, upstream: &Upstream, shard: u8) -> Result<Vec<(FileId, FileRecord)>> {
        while !self.is_done && self.last.is_none_or(|last| last.shard() <= shard) {
            let page = upstream.files_here(self.last).await?.unwrap_or_default();
            self.is_done = page.is_empty();
            self.last = page.last().map(|(id, _)| *id);
            self.waiting.extend(page);
        }
        let count = self.waiting.partition_point(|(id, _)| id.shard() <= shard);
        Ok(self.waiting.drain(..count).collect())
    }
}

/// The published keys, and when they were last asked for.
#[derive(Default)]
pub(super) struct TokenKeys(tokio::sync::Mutex<(Vec<NamedKey>, Option<Instant>)>);

type NamedKey = (String, DecodingKey);

/// Asks for a File with its Located rows.
pub fn file_path(id: FileId) -> String {
    format!("/odata/File('{id}')?$expand=Located($expand=related_id($select=id))")
}

impl Upstream {
    pub async fn file(&self, who: As<'_>, id: FileId) -> Result<Lookup> {
        let response = self.call(who, Method::GET, &file_path(id), None).await?;
        let sees_all =
            header_text(response.headers(), extension::ROLE).is_some_and(|role| role.contains(extension::ROLE_VAULT));
        match response.status().as_u16() {
            404 if sees_all && matches!(who, As::Vault) => Ok(Lookup::Absent),
            403 | 404 => Ok(Lookup::NotShown),
            _ => match read_json(&response)? {
                entity if entity.is_object() => {
                    Ok(Lookup::Found { record: record_of(&entity), entity: Box::new(entity) })
                }
                _ => Err(UpstreamError::Unavailable(format!("its answer about File {id} is no item"))),
            },
        }
    }

    /// The Files Located here whose ids follow `after`, in order. None from an item server that has no such list.
    async fn files_here(&self, after: Option<FileId>) -> Result<Option<Vec<(FileId, FileRecord)>>> {
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        self.feed(&format!("{}?after={after}", extension::VAULT_FILES_PATH)).await
    }

    pub(super) async fn feed<T: serde::de::DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        if !self.is_built_in().await? {
            return Ok(None);
        }
        let list = serde_json::from_value(self.json(As::Vault, Method::GET, path, None).await?);
        list.map(Some)
            .map_err(|error| UpstreamError::Unavailable(format!("its answer to {path} is unreadable: {error}")))
    }

    /// A token for one file, so that another region never sees this vault's own credentials.
    pub async fn download_token(&self, id: FileId) -> Result<String> {
        let body = json!({ "param": { "fileId": id } });
        let reply = self.json(As::Vault, Method::POST, extension::DOWNLOAD_TOKEN_PATH, Some(&body)).await?;
        reply["d"]
            .as_str()
            .map(str::to_string)
            .ok_or_else(|| UpstreamError::Unavailable("it gave no download token".into()))
    }

    pub async fn verify_download_token(&self, token: &str, id: FileId) -> Result<DownloadClaims> {
        let refuse = |why: &str| UpstreamError::Unauthorized(format!("the download token {why}"));
        let foreign = || refuse("is not one of the built-in item server's; send credentials instead");
        let key_id = jsonwebtoken::decode_header(token).ok().and_then(|header| header.kid).ok_or_else(foreign)?;
        let key = self.token_key(&key_id).await?.ok_or_else(foreign)?;
        let mut rules = Validation::new(Algorithm::EdDSA);
        // The expiry is checked below, against our own clock.
        rules.validate_exp = false;
        let claims =
            jsonwebtoken::decode::<DownloadClaims>(token, &key, &rules).map_err(|_| refuse("is not valid"))?.claims;
        match claims {
            _ if claims.exp <= self.environment.now_unix() => Err(refuse("has expired; ask for a new one")),
            _ if claims.file != id => Err(refuse("is for another file")),
            _ => Ok(claims),
        }
    }

    /// Fetches the keys ahead of need, so that tokens go on working through an outage.
    pub async fn load_token_keys(&self) -> Result<()> {
        if !self.token_keys.0.lock().await.0.is_empty() {
            return Ok(());
        }
        self.token_key("").await.map(drop)
    }

    async fn token_key(&self, key_id: &str) -> Result<Option<DecodingKey>> {
        let now = Instant::now();
        let mut guard = self.token_keys.0.lock().await;
        let (keys, asked) = &mut *guard;
        // Made-up key ids must not turn into a stream of calls.
        if !keys.iter().any(|(id, _)| id == key_id) && asked.is_none_or(|asked| now >= asked + seconds(5)) {
            let response = self.send(request(Method::GET, extension::KEYS_PATH, None, Default::default())?).await?;
            if response.status().is_server_error() {
                return Err(UpstreamError::from_response(&response));
            }
            let published = serde_json::from_slice::<JwkSet>(response.body()).map(|set| set.keys).unwrap_or_default();
            let usable =
                published.iter().filter_map(|key| Some((key.common.key_id.clone()?, DecodingKey::from_jwk(key).ok()?)));
            (*keys, *asked) = (usable.collect(), Some(now));
        }
        Ok(keys.iter().find(|(id, _)| id == key_id).map(|(_, key)| key.clone()))
    }

    /// Creates the File item for bytes that the vault already holds.
    pub async fn create_file(&self, manifest: &Manifest) -> Result<()> {
        let mut file = json!({ "id": manifest.id, "filename": manifest.name, "file_size": manifest.size });
        if let Some(md5) = manifest.md5 {
            file["checksum"] = json!(md5);
        }
        file[DIGEST_ANNOTATION] = json!(manifest.xxh3);
        file["Located"] = json!([self.located_row(1, manifest).await?]);
        self.json(As::Vault, Method::POST, "/odata/File", Some(&file)).await.map(drop)
    }

    async fn located_row(&self, version: u64, manifest: &Manifest) -> Result<Value> {
        let mut row = json!({ "file_version": version, "related_id@odata.bind": format!("Vault('{}')", self.vault) });
        if self.is_built_in().await? {
            row[extension::LOCATED_TRANSACTION] = json!(manifest.transaction);
            // The row is refused if the id has become another File's since the bytes were checked.
            row[DIGEST_ANNOTATION] = json!(manifest.xxh3);
        }
        Ok(row)
    }

    /// Gives a File of format 1 the digest of this verified copy.
    pub async fn record_digest(&self, manifest: &Manifest) -> Result<()> {
        let measured = MeasuredFile { file: manifest.id, transaction: manifest.transaction, xxh3: manifest.xxh3 };
        self.json(As::Vault, Method::POST, extension::DIGESTS_PATH, Some(&json!(measured))).await.map(drop)
    }

    pub async fn add_located(&self, version: u64, manifest: &Manifest) -> Result<()> {
        let mut row = self.located_row(version, manifest).await?;
        row["source_id@odata.bind"] = json!(format!("File('{}')", manifest.id));
        self.json(As::Vault, Method::POST, "/odata/Located", Some(&row)).await.map(drop)
    }

    /// Deletes this vault's rows among those of a File's entity.
    pub async fn remove_located(&self, entity: &Value) -> Result<()> {
        let ours = rows(entity, "Located").iter().filter(|row| linked_id(row, "related_id") == Some(self.vault));
        for row in ours.filter_map(|row| row["id"].as_str()?.parse::<FileId>().ok()).collect::<Vec<_>>() {
            self.json(As::Vault, Method::DELETE, &format!("/odata/Located('{row}')"), None).await?;
        }
        Ok(())
    }
}
