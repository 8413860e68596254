//! Fetching a file: from the nearest vault, resumed by range, and verified against its digest.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::{FileId, VAULT_SERVER_PATH, VaultId, Xxh3};
use chunkvault_storage::{BufferPool, FileReader, IoContext, blocking, durable};
use chunkvault_wire::disposition;
use chunkvault_wire::range::ContentRange;
use chunkvault_wire::text::{query_value, unsigned};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::Value;
use xxhash_rust::xxh3::Xxh3Default;

use super::{Client, ClientError, Result};
use crate::upstream::SendError;
use crate::upstream::http_client::with_causes;

const SILENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Described {
    pub name: String,
    pub size: u64,
    /// None from a vault whose ETag is something else.
    pub xxh3: Option<Xxh3>,
}

pub struct Remote {
    pub file: Described,
    pub bytes: BoxStream<'static, Result<Bytes>>,
}

pub fn request(method: Method, url: &str, offset: u64) -> http::request::Builder {
    let request = Request::builder().method(method).uri(url);
    if offset > 0 { request.header("range", format!("bytes={offset}-")) } else { request }
}

impl Remote {
    /// `response` answers a [`request`] for the bytes from `offset` on.
    pub fn new(url: http::Uri, response: Response<Incoming>, offset: u64, silence: Duration) -> Result<Self> {
        let header = |name| header_text(response.headers(), name);
        let size = match (
            response.status().as_u16(),
            header("content-range").and_then(|range| ContentRange::parse(&range).ok()),
        ) {
            (200, _) if offset == 0 => header("content-length").and_then(|length| unsigned(&length)),
            (206, Some(part)) if part.range == (offset..part.file_size) => Some(part.file_size),
            _ => None,
        };
        let size = size.ok_or_else(|| {
            ClientError::Other(format!(
                "the vault answered {} without the bytes that were asked for",
                response.status()
            ))
        })?;
        let name = header("content-disposition").and_then(|header| disposition::file_name(&header)).unwrap_or_default();
        let file = Described { name, size, xxh3: header("etag").and_then(|etag| etag.trim_matches('"').parse().ok()) };
        let next = move |mut body: http_body_util::BodyDataStream<Incoming>| {
            let url = url.clone();
            async move {
                let piece = tokio::time::timeout(silence, body.try_next()).await.map_err(|_| SendError::TimedOut);
                let piece = piece.and_then(|piece| piece.map_err(|error| SendError::Lost(with_causes(&error))));
                Ok(piece.map_err(|cause| ClientError::unreachable(&url, cause))?.map(|piece| (piece, body)))
            }
        };
        Ok(Self { file, bytes: stream::try_unfold(response.into_body().into_data_stream(), next).boxed() })
    }
}

/// Where a download goes.
pub enum Target {
    File(PathBuf),
    /// Under the file's own name, which must be free.
    Folder(PathBuf),
    Stdout,
}

/// The last component only: the name comes from whoever uploaded the file.
fn safe_name(name: &str, id: FileId) -> String {
    let name: String =
        name.rsplit(['/', '\\']).next().unwrap_or_default().chars().filter(|c| !c.is_control()).collect();
    if name.trim_matches('.').is_empty() || name.len() > 255 { id.to_string() } else { name }
}

/// Bytes on their way to a target, and their running digest.
struct Sink {
    out: Option<Box<dyn Write + Send>>,
    path: PathBuf,
    length: u64,
    hasher: Box<Xxh3Default>,
}

impl Sink {
    /// Goes on from what an earlier run left in the file.
    async fn append_to(path: PathBuf, size: u64) -> Result<Self> {
        let file = tokio::fs::File::options().append(true).create(true).open(&path).await.doing("create", &path)?;
        let length =
            Some(file.metadata().await.doing("inspect", &path)?.len()).filter(|length| *length <= size).unwrap_or(0);
        file.set_len(length).await.doing("truncate", &path)?;
        let mut sink =
            Self { out: Some(Box::new(file.into_std().await)), path: path.clone(), length, hasher: Box::default() };
        let mut earlier = FileReader::open(path, BufferPool::default()).await?.read(0..length);
        while let Some(piece) = earlier.try_next().await? {
            sink.hasher.update(&piece);
        }
        Ok(sink)
    }

    fn verify(&self, file: &Described) -> Result<()> {
        match self.length == file.size && file.xxh3.is_none_or(|xxh3| xxh3.0 == self.hasher.digest128()) {
            true => Ok(()),
            false => Err(ClientError::Damaged),
        }
    }

    async fn write(&mut self, piece: Bytes) -> Result<()> {
        self.hasher.update(&piece);
        self.length += piece.len() as u64;
        if let (Some(mut out), path) = (self.out.take(), self.path.clone()) {
            self.out = Some(
                blocking(move || out.write_all(&piece).and_then(|()| out.flush()).map(|()| out).doing("write", &path))
                    .await?,
            );
        }
        Ok(())
    }
}

impl Client {
    pub async fn fetch(&self, method: Method, url: &str, offset: u64) -> Result<Remote> {
        let request = request(method, url, offset).body(Bytes::new())?;
        Remote::new(request.uri().clone(), self.open(&request, SILENCE).await?, offset, SILENCE)
    }

    /// The URLs to try: the item server's choice, the other vaults that hold the file, then this address.
    async fn sources(&self, id: FileId) -> Result<Vec<String>> {
        let file = format!("/Server/odata/File('{id}')");
        let chosen = match self.send(&self.json_request(Method::GET, &format!("{file}/$value"), None)?).await {
            Ok(redirect) => header_text(redirect.headers(), "location"),
            Err(
                error @ (ClientError::Other(_)
                | ClientError::Unreachable { .. }
                | ClientError::Refused { status: 401, .. }),
            ) => return Err(error),
            Err(_) => None,
        };
        let chosen = chosen
            .and_then(|url| Some((query_value(url.split_once('?')?.1, "vaultId")?.parse::<VaultId>().ok()?, url)));
        let entity: Value = self
            .json(Method::GET, &format!("{file}?$expand=Located($expand=related_id)"), None)
            .await
            .unwrap_or_default();
        let holders = entity["Located"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|row| crate::upstream::region_of(&row["related_id"]));
        let chosen = chosen.map(|(vault, url)| (vault, url.split('?').next().unwrap_or_default().to_string()));
        let (own, own_url) = (self.own_vault().await, format!("{}{VAULT_SERVER_PATH}", self.url));
        let vaults = chosen.into_iter().chain(holders.map(|holder| (holder.id, holder.url)));
        let mut urls = Vec::new();
        for url in vaults
            .flat_map(|(vault, url)| [(Some(vault) == own).then(|| own_url.clone()), Some(url)])
            .flatten()
            .chain([own_url.clone()])
        {
            let url = format!("{url}?fileId={id}");
            if !urls.contains(&url) {
                urls.push(url);
            }
        }
        Ok(urls)
    }

    /// Returns where the file is now. `progress` is told the bytes so far and the size.
    pub async fn download(&self, id: FileId, target: &Target, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<PathBuf> {
        let sources = self.sources(id).await?;
        // What has gone to stdout cannot be taken back, so it is kept across attempts.
        let piped = tokio::sync::Mutex::new(Sink {
            out: Some(Box::new(std::io::stdout())),
            path: "stdout".into(),
            length: 0,
            hasher: Box::default(),
        });
        let from_any = async || {
            let mut failures = Vec::new();
            for url in &sources {
                match self.download_from(url, id, target, &mut *piped.lock().await, progress).await {
                    Ok(path) => return Ok(path),
                    Err(error) => failures.push(error),
                }
            }
            // A vault that may come back is worth waiting for, and says more than one that never had the file.
            failures.sort_by_key(|error| (!error.is_transient(), error.status() == Some(404)));
            Err(failures.into_iter().next().unwrap_or_else(|| ClientError::Other("no vault holds the file".into())))
        };
        self.retrying(from_any).await
    }

    async fn download_from(
        &self,
        url: &str,
        id: FileId,
        target: &Target,
        piped: &mut Sink,
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<PathBuf> {
        let file = match self.fetch(Method::HEAD, url, 0).await {
            // The reply to a HEAD has no body to say why.
            Err(ClientError::Refused { .. }) => self.fetch(Method::GET, url, 0).await?.file,
            other => other?.file,
        };
        let path = match target {
            Target::Stdout => return self.fill(url, &file, piped, progress).await.map(|()| "-".into()),
            Target::File(path) => path.clone(),
            Target::Folder(dir) => dir.join(safe_name(&file.name, id)),
        };
        let existing = tokio::fs::metadata(&path).await.ok();
        if existing.is_some() && matches!(target, Target::Folder(_)) {
            return Err(ClientError::Other(format!(
                "{} exists; name the output with -o to replace it",
                path.display()
            )));
        }
        // A device or a pipe, such as /dev/null, is written to and never replaced.
        if existing.is_some_and(|existing| !existing.is_file()) {
            if piped.length == 0 {
                let out = tokio::fs::File::options().write(true).open(&path).await.doing("open", &path)?;
                piped.out = Some(Box::new(out.into_std().await));
            }
            return self.fill(url, &file, piped, progress).await.map(|()| path);
        }
        let partial = path.with_file_name(format!("{id}.part"));
        self.download_resuming(url, &file, &partial, &path, progress).await?;
        Ok(path)
    }

    /// Fills `partial` from where an earlier run stopped, verifies it, and moves it to `path`.
    pub async fn download_resuming(
        &self,
        url: &str,
        file: &Described,
        partial: &Path,
        path: &Path,
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<()> {
        let mut sink = Sink::append_to(partial.into(), file.size).await?;
        let was_resumed = sink.length > 0;
        let mut filled = self.fill(url, file, &mut sink, progress).await;
        if filled.is_err() && sink.length >= file.size {
            discard(partial).await?;
            // The part that an earlier run left may be what is wrong.
            if was_resumed {
                sink = Sink::append_to(partial.into(), file.size).await?;
                filled = self.fill(url, file, &mut sink, progress).await;
                if filled.is_err() && sink.length >= file.size {
                    discard(partial).await?;
                }
            }
        }
        filled?;
        put_in_place(partial, path).await
    }

    /// For bytes that differ at each request, and so cannot be resumed. Only their owner can read the file.
    pub async fn download_once(&self, url: &str, path: &Path, patience: Duration) -> Result<()> {
        let request = request(Method::GET, url, 0).body(Bytes::new())?;
        let mut remote = Remote::new(request.uri().clone(), self.open(&request, patience).await?, 0, SILENCE)?;
        let mut options = tokio::fs::File::options();
        options.write(true).create(true).truncate(true).mode(0o600).open(path).await.doing("create", path)?;
        let mut sink = Sink::append_to(path.into(), 0).await?;
        while let Some(piece) = remote.bytes.try_next().await? {
            sink.write(piece).await?;
        }
        sink.verify(&remote.file)
    }

    /// Gets the rest of the file, going on at once after each break that has brought some bytes.
    async fn fill(
        &self,
        url: &str,
        file: &Described,
        sink: &mut Sink,
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<()> {
        while sink.length < file.size {
            let before = sink.length;
            let mut remote = self.fetch(Method::GET, url, before).await?;
            let broken = loop {
                match remote.bytes.try_next().await {
                    Ok(Some(piece)) => sink.write(piece).await?,
                    Ok(None) => break ClientError::Other("the vault sent too few bytes".into()),
                    Err(error) => break error,
                }
                progress(sink.length, file.size);
            };
            if sink.length == before {
                return Err(broken);
            }
        }
        sink.verify(file)
    }
}

async fn put_in_place(partial: &Path, path: &Path) -> Result<()> {
    let (partial, path) = (partial.to_owned(), path.to_owned());
    Ok(blocking(move || durable::replace(&std::fs::File::open(&partial).doing("open", &partial)?, &partial, &path))
        .await?)
}

async fn discard(partial: &Path) -> Result<()> {
    Ok(tokio::fs::remove_file(partial).await.doing("remove", partial)?)
}
