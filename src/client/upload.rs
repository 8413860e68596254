//! Uploading local files in one transaction, and going on where an earlier run stopped.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use chunkvault_base::FileId;
use chunkvault_storage::{IoContext, blocking, durable};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::calls::{NamedFile, Transaction};
use super::{Client, ClientError, Result};

#[derive(Debug, Clone)]
pub struct LocalFile {
    pub path: PathBuf,
    /// Its path from the folder that was named, or just its name.
    pub label: String,
    pub size: u64,
    pub modified: Option<SystemTime>,
}

pub struct Options {
    pub chunk_bytes: u64,
    pub parallel: usize,
    pub is_private: bool,
    /// Where an unfinished upload is noted.
    pub state_dir: PathBuf,
}

/// What a later run needs to go on.
#[derive(Serialize, Deserialize)]
struct Unfinished {
    vault_url: String,
    transaction: String,
    ids: Vec<FileId>,
}

impl LocalFile {
    fn named(&self, id: FileId, is_private: bool) -> NamedFile<'_> {
        NamedFile { id, name: self.label.rsplit('/').next().unwrap_or(&self.label), size: self.size, is_private }
    }

    fn all_bytes(&self) -> Vec<Range<u64>> {
        Vec::from([Range { start: 0, end: self.size }])
    }

    fn is_unchanged(&self) -> bool {
        std::fs::metadata(&self.path).is_ok_and(|now| (now.len(), now.modified().ok()) == (self.size, self.modified))
    }
}

/// Any change to a file makes it another upload, so old and new bytes are never mixed.
fn state_path(client: &Client, files: &[LocalFile], options: &Options) -> PathBuf {
    // The commit of an earlier run may have landed, and a repeat would not make its files private.
    let privacy = if options.is_private { "private" } else { "" };
    let name = xxhash_rust::xxh3::xxh3_128(format!("{}{files:?}{privacy}", client.url).as_bytes());
    options.state_dir.join(format!("upload-{name:032x}.json"))
}

impl Client {
    /// Returns each file's id. `advance` is told of bytes that the vault has.
    pub async fn upload(
        &self,
        files: &[LocalFile],
        options: &Options,
        advance: &(dyn Fn(u64) + Sync),
    ) -> Result<Vec<FileId>> {
        if options.is_private && !self.retrying(|| self.has_private_files()).await? {
            return Err(ClientError::Other(
                "this item server has no private files, so nothing was uploaded; --private needs the built-in one of this version".into(),
            ));
        }
        let state_path = state_path(self, files, options);
        let (state, missing) = match self.resume(&state_path, files).await? {
            Some(resumed) => resumed,
            None => (self.start(&state_path, files).await?, files.iter().map(LocalFile::all_bytes).collect()),
        };
        let transaction = Transaction { client: self, vault_url: &state.vault_url, id: state.transaction.clone() };
        let sent = send_all(&transaction, files, &state.ids, missing, options, advance).await;
        // After a refusal a second run would only be refused again. After anything else it goes on.
        let is_over = match &sent {
            Ok(()) => true,
            Err(error)
                if error.is_transient() || error.status().is_some_and(|status| status == 401 || status >= 500) =>
            {
                false
            }
            Err(_) => transaction.rollback().await.is_ok(),
        };
        if is_over {
            _ = tokio::fs::remove_file(&state_path).await;
        }
        sent.map(|()| state.ids)
    }

    async fn start(&self, state_path: &Path, files: &[LocalFile]) -> Result<Unfinished> {
        let vault_url = self.default_vault_url().await?;
        let transaction = self.retrying(|| Transaction::begin(self, &vault_url)).await?.id;
        let state = Unfinished { vault_url, transaction, ids: files.iter().map(|_| FileId(rand::random())).collect() };
        let (path, text) = (state_path.to_path_buf(), serde_json::to_vec(&state).unwrap_or_default());
        let noted = blocking(move || {
            durable::create_dir(path.parent().unwrap_or(&path)).and_then(|()| durable::write_private(&path, &text))
        });
        if let Err(error) = noted.await {
            (self.on_retry)(&ClientError::Other(format!(
                "this upload cannot be resumed if it is interrupted: {error}"
            )));
        }
        Ok(state)
    }

    async fn resume(
        &self,
        state_path: &Path,
        files: &[LocalFile],
    ) -> Result<Option<(Unfinished, Vec<Vec<Range<u64>>>)>> {
        let noted =
            tokio::fs::read(state_path).await.ok().and_then(|text| serde_json::from_slice::<Unfinished>(&text).ok());
        let Some(state) = noted.filter(|state| state.ids.len() == files.len()) else { return Ok(None) };
        let transaction = Transaction { client: self, vault_url: &state.vault_url, id: state.transaction.clone() };
        let missing = match self.retrying(|| missing_ranges(&transaction, files, &state.ids)).await {
            Err(error) if error.status() == Some(404) => return Ok(None),
            other => other?,
        };
        Ok(Some((state, missing)))
    }
}

async fn missing_ranges(
    transaction: &Transaction<'_>,
    files: &[LocalFile],
    ids: &[FileId],
) -> Result<Vec<Vec<Range<u64>>>> {
    let progress = transaction.progress().await?;
    let known: std::collections::HashMap<_, _> = progress.files.iter().map(|file| (file.id, &file.missing)).collect();
    let missing = |(file, id): (&LocalFile, &FileId)| match known.get(id) {
        _ if progress.state != "open" => Vec::new(),
        Some(ranges) => ranges.iter().map(|[first, last]| *first..file.size.min(last.saturating_add(1))).collect(),
        None => file.all_bytes(),
    };
    Ok(files.iter().zip(ids).map(missing).collect())
}

async fn send_all(
    transaction: &Transaction<'_>,
    files: &[LocalFile],
    ids: &[FileId],
    mut missing: Vec<Vec<Range<u64>>>,
    options: &Options,
    advance: &(dyn Fn(u64) + Sync),
) -> Result<()> {
    let client = transaction.client;
    let named: Vec<_> = files.iter().zip(ids).map(|(file, id)| file.named(*id, options.is_private)).collect();
    let missing_bytes: u64 = missing.iter().flatten().map(|range| range.end.saturating_sub(range.start)).sum();
    advance(files.iter().map(|file| file.size).sum::<u64>().saturating_sub(missing_bytes));
    for attempts_left in (0..3).rev() {
        let chunks = missing.iter().enumerate().flat_map(|(index, ranges)| {
            let split = move |range: &Range<u64>| {
                let end = range.end;
                range
                    .clone()
                    .step_by(options.chunk_bytes as usize)
                    .map(move |start| (index, start..end.min(start + options.chunk_bytes)))
            };
            ranges.iter().flat_map(split)
        });
        let send = async |(index, range): (usize, Range<u64>)| {
            let (bytes, checksum) = read_chunk(files[index].path.clone(), range.clone()).await?;
            client
                .retrying(|| transaction.send_chunk(&named[index], range.start, bytes.clone(), Some(checksum)))
                .await?;
            advance(bytes.len() as u64);
            Result::<()>::Ok(())
        };
        stream::iter(chunks).map(send).buffer_unordered(options.parallel).try_collect::<()>().await?;
        let all = files.to_vec();
        if let Some(changed) = blocking(move || Ok(all.into_iter().find(|file| !file.is_unchanged()))).await? {
            return Err(ClientError::Other(format!(
                "{} changed during the upload; nothing was committed",
                changed.path.display()
            )));
        }
        match client.retrying(|| transaction.commit(&named)).await {
            // A power cut at the vault may lose chunks that it had acknowledged.
            Err(ClientError::Refused { code, .. })
                if attempts_left > 0 && ["file_incomplete", "disk_failed"].contains(&code.as_str()) =>
            {
                missing = client.retrying(|| missing_ranges(transaction, files, ids)).await?;
            }
            other => return other,
        }
    }
    Ok(())
}

async fn read_chunk(path: PathBuf, range: Range<u64>) -> Result<(bytes::Bytes, u32)> {
    let read = blocking(move || {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        std::fs::File::open(&path).and_then(|file| file.read_exact_at(&mut bytes, range.start)).doing("read", &path)?;
        let checksum = xxhash_rust::xxh32::xxh32(&bytes, 0);
        Ok((bytes.into(), checksum))
    });
    Ok(read.await?)
}
