//! Downloading a file: from the nearest vault, resumed by range, and verified against its digest.

mod direct;
mod incoming;
mod sink;
mod sources;

use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, VAULT_SERVER_PATH};
use chunkvault_storage::{IoContext, blocking, durable};
use chunkvault_wire::folders::check_name;
use futures_util::TryStreamExt;
use http::header::ETAG;
use http::{Method, StatusCode};
use tokio::sync::Mutex;

pub(super) use self::direct::DirectLinks;
use self::direct::through_the_vault;
pub use self::incoming::{FileInfo, IncomingFile, request};
use self::sink::Sink;
use super::{Client, ClientError, Result};

/// How long a vault may send nothing before the download counts as broken.
const SILENCE: Duration = Duration::from_secs(60);
const OWNER_ONLY_MODE: u32 = 0o600;

/// Where a download goes.
pub enum Target {
    /// To this path, in place of any file that is there.
    File(PathBuf),
    /// Into this folder, under the file's own name, which must be free.
    Folder(PathBuf),
    Stdout,
}

/// A file that a listing has described, and where it goes.
pub struct KnownFile<'a> {
    pub id: FileId,
    pub info: FileInfo,
    /// Where its bytes are gathered.
    pub partial: &'a Path,
    pub path: &'a Path,
}

/// Is told after each piece how many bytes have come so far, and the size of the file.
pub type OnProgress<'a> = &'a (dyn Fn(u64, u64) + Sync);

impl Client {
    /// Downloads and verifies a file from whichever vault can give it, and returns where it is now.
    pub async fn download(&self, id: FileId, target: &Target, progress: OnProgress<'_>) -> Result<PathBuf> {
        let sources = self.sources(id).await?;
        // What has gone to stdout or a pipe cannot be taken back, so all attempts share one sink for it.
        let pipe = Mutex::new(Sink::stdout());
        let attempt = async || {
            let mut pipe = pipe.lock().await;
            self.download_from_any(&sources, id, target, &mut pipe, progress).await
        };
        self.retrying(attempt).await
    }

    /// Returns the name, size and digest of a file, from the first vault that tells them.
    pub async fn file_info(&self, id: FileId) -> Result<FileInfo> {
        let mut outcome = self.retrying(|| self.describe_at_own_vault(id)).await;
        if outcome.is_err() {
            for url in self.sources(id).await? {
                if let Ok(file) = self.describe(&url).await {
                    outcome = Ok(file);
                    break;
                }
            }
        }
        outcome
    }

    async fn describe_at_own_vault(&self, id: FileId) -> Result<FileInfo> {
        self.describe(&self.own_download_url(id)).await
    }

    /// Downloads a file of which all is known already, by way of `partial`. Where there are no other regions, that spares
    /// a small file most of its requests.
    pub async fn download_known(
        &self,
        known: &KnownFile<'_>,
        has_regions: bool,
        progress: OnProgress<'_>,
    ) -> Result<()> {
        let attempt = async || {
            let sources =
                if has_regions { self.sources(known.id).await? } else { vec![self.own_download_url(known.id)] };
            let mut failures = Vec::new();
            for url in sources {
                match self.download_resuming(&url, &known.info, known.partial, known.path, progress).await {
                    Ok(()) => return Ok(()),
                    Err(error) => failures.push(error),
                }
            }
            Err(most_telling(failures))
        };
        self.retrying(attempt).await
    }

    fn own_download_url(&self, id: FileId) -> String {
        format!("{}{VAULT_SERVER_PATH}?fileId={id}", self.url)
    }

    /// Downloads `file` from `url` into `partial`, from where an earlier run stopped. Then it verifies the bytes, and
    /// moves them to `path`.
    pub async fn download_resuming(
        &self,
        url: &str,
        file: &FileInfo,
        partial: &Path,
        path: &Path,
        progress: OnProgress<'_>,
    ) -> Result<()> {
        loop {
            let mut sink = Sink::append_to(partial, file.size).await?;
            let was_resumed = sink.length_bytes() > 0;
            let may_follow_links = !self.direct_links.are_given_up();
            let Err(error) = self.fill(url, file, &mut sink, progress).await else {
                return put_in_place(partial, path).await;
            };

            // An unfinished file is kept for the next attempt. One that is whole and wrong is of no use.
            if sink.length_bytes() < file.size {
                return Err(error);
            }
            tokio::fs::remove_file(partial).await.doing("remove", partial)?;
            if may_follow_links && self.direct_links.have_been_followed() {
                // The vault learns of the damage only by reading the bytes, and may then heal them.
                self.give_up_direct_links("has sent bytes that differ from their digest");
                continue;
            }
            // The part that an earlier run left may be what is wrong, so the file gets one more try from its start.
            if !was_resumed {
                return Err(error);
            }
        }
    }

    /// Downloads and verifies bytes that differ at each request, and so cannot be resumed.
    ///
    /// The server may take `head_timeout` to begin its reply. Only its owner can read the new file.
    pub async fn download_once(&self, url: &str, path: &Path, head_timeout: Duration) -> Result<()> {
        let mut remote = self.fetch_with_timeout(Method::GET, url, 0, head_timeout).await?;

        let mut options = tokio::fs::File::options();
        options.write(true).create(true).truncate(true).mode(OWNER_ONLY_MODE);
        options.open(path).await.doing("create", path)?;

        let mut sink = Sink::append_to(path, 0).await?;
        while let Some(piece) = remote.bytes.try_next().await? {
            sink.write(piece).await?;
        }
        sink.verify(&remote.file)
    }

    /// Makes one request for the bytes of a file from `offset` on, and leaves it to the caller to read and verify them.
    pub async fn fetch(&self, method: Method, url: &str, offset: u64) -> Result<IncomingFile> {
        self.fetch_with_timeout(method, url, offset, SILENCE).await
    }

    async fn fetch_with_timeout(
        &self,
        method: Method,
        url: &str,
        offset: u64,
        head_timeout: Duration,
    ) -> Result<IncomingFile> {
        let ask = async |url: &str| {
            let request = request(method.clone(), url, offset).body(Bytes::new())?;
            Ok::<_, ClientError>((request.uri().clone(), self.open(&request, head_timeout).await?))
        };
        let (mut asked, mut response) = ask(url).await?;
        if response.status() == StatusCode::FOUND && response.headers().contains_key(ETAG) {
            if let Some(from_bucket) = self.follow_direct_link(&asked, response.headers(), offset).await {
                return Ok(from_bucket);
            }
            (asked, response) = ask(&through_the_vault(url)).await?;
        }
        IncomingFile::new(asked, response, offset, SILENCE)
    }

    /// Tries each source once. If all of them fail, it returns the failure that says most.
    async fn download_from_any(
        &self,
        sources: &[String],
        id: FileId,
        target: &Target,
        pipe: &mut Sink,
        progress: OnProgress<'_>,
    ) -> Result<PathBuf> {
        let mut failures = Vec::new();
        for url in sources {
            match self.download_from(url, id, target, pipe, progress).await {
                Ok(path) => return Ok(path),
                Err(error) => failures.push(error),
            }
        }
        Err(most_telling(failures))
    }

    async fn download_from(
        &self,
        url: &str,
        id: FileId,
        target: &Target,
        pipe: &mut Sink,
        progress: OnProgress<'_>,
    ) -> Result<PathBuf> {
        let file = self.describe(url).await?;
        let path = match target {
            Target::File(path) => path.clone(),
            Target::Folder(dir) => dir.join(safe_name(&file.name, id)),
            Target::Stdout => {
                self.fill_pipe(url, &file, pipe, progress).await?;
                return Ok("-".into());
            }
        };

        let existing = tokio::fs::metadata(&path).await.ok();
        if existing.is_some() && matches!(target, Target::Folder(_)) {
            let message = format!("{} exists; name the output with -o to replace it", path.display());
            return Err(ClientError::Other(message));
        }

        // A device or a pipe, such as /dev/null, is written to and never replaced.
        let is_special_file = existing.is_some_and(|existing| !existing.is_file());
        if is_special_file {
            if pipe.length_bytes() == 0 {
                pipe.redirect_to(&path).await?;
            }
            self.fill_pipe(url, &file, pipe, progress).await?;
        } else {
            let partial = path.with_file_name(format!("{id}.part"));
            self.download_resuming(url, &file, &partial, &path, progress).await?;
        }
        Ok(path)
    }

    /// Asks for the name, size and digest of the file at `url`.
    async fn describe(&self, url: &str) -> Result<FileInfo> {
        let remote = match self.fetch(Method::HEAD, url, 0).await {
            // The reply to a HEAD has no body to say why it is refused.
            Err(ClientError::Refused { .. }) => self.fetch(Method::GET, url, 0).await?,
            outcome => outcome?,
        };
        Ok(remote.file)
    }

    /// What has gone to a pipe cannot be taken back, so the vault has to check the bytes before it sends the last.
    async fn fill_pipe(&self, url: &str, file: &FileInfo, pipe: &mut Sink, progress: OnProgress<'_>) -> Result<()> {
        self.fill(&through_the_vault(url), file, pipe, progress).await
    }

    /// Writes the rest of the file to `sink`, and verifies the whole. It goes on at once after each break that has
    /// brought some bytes.
    async fn fill(&self, url: &str, file: &FileInfo, sink: &mut Sink, progress: OnProgress<'_>) -> Result<()> {
        while sink.length_bytes() < file.size {
            let offset = sink.length_bytes();
            let mut remote = self.fetch(Method::GET, url, offset).await?;
            let why_it_ended = loop {
                match remote.bytes.try_next().await {
                    Ok(Some(piece)) => sink.write(piece).await?,
                    Ok(None) => break ClientError::Other("the vault sent too few bytes".into()),
                    Err(error) => break error,
                }
                progress(sink.length_bytes(), file.size);
            };
            if sink.length_bytes() == offset {
                return Err(why_it_ended);
            }
        }
        sink.verify(file)
    }
}

/// Picks the failure that says most. A vault that may come back is worth waiting for, and any vault says more than one
/// that never had the file.
fn most_telling(failures: Vec<ClientError>) -> ClientError {
    let chosen = failures.into_iter().min_by_key(|error| {
        let is_final = !error.is_transient();
        let never_had_it = error.status() == Some(404);
        (is_final, never_had_it)
    });
    chosen.unwrap_or_else(|| ClientError::Other("no vault holds the file".into()))
}

/// Returns a name under which the file can be saved in a folder, which is its id if its own name will not do.
///
/// The name comes from whoever uploaded the file, and some clients send a whole path. Only its last part is kept.
pub fn safe_name(name: &str, id: FileId) -> String {
    let is_windows_path = name.starts_with("\\\\") || name.get(1..3) == Some(":\\");
    let separators: &[char] = if is_windows_path { &['/', '\\'] } else { &['/'] };
    let last_part = name.rsplit(separators).next().unwrap_or_default();
    if check_name(last_part).is_ok() { last_part.into() } else { id.to_string() }
}

/// Syncs a finished download, and gives it its final name.
async fn put_in_place(partial: &Path, path: &Path) -> Result<()> {
    let partial = partial.to_owned();
    let path = path.to_owned();
    let replaced = blocking(move || {
        let file = std::fs::File::open(&partial).doing("open", &partial)?;
        durable::replace(&file, &partial, &path)
    });
    Ok(replaced.await?)
}
