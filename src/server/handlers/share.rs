//! Serves what a share link or a ticket stands for: a file as it is, and a folder as a zip archive.
//!
//! The item server judges the token, and answers with a download token for each file.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_storage::ByteStream;
use chunkvault_wire::disposition;
use chunkvault_wire::folders::requests::Open;
use chunkvault_wire::folders::{Opened, Part, VaultPath};
use futures_util::{TryStreamExt, stream};
use tokio::time::Instant;

use super::archive::Archive;
use super::download;
use crate::server::app::App;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::upstream::UpstreamError;
use crate::vault::{Access, Code, Download, Recipient, Result};

/// Download tokens last five minutes, so a page of them that is older than this is asked for again.
const FRESH_FOR: Duration = Duration::from_secs(120);
/// Small files are gathered into pieces of this size.
const PIECE_BYTES: usize = 64 << 10;
const DEAD_LINK: &str =
    "This link has expired or has been revoked, or its file is gone. Ask its sender for a new one.\n";

/// Answers a request whose query has the token.
pub async fn handle(app: &Arc<App>, call: &mut Call) -> Result<Response> {
    app.vault()?;
    let Some(token) = call.query("token") else { return Code::BadRequest.fail("this link lacks its token") };
    let opened = match app.node.upstream.open_shared(&Open { token, after: None }).await {
        // A link's holder is a person in a browser.
        Err(UpstreamError::Refused { status: 404, .. })
            if call.header("accept").is_some_and(|types| types.contains("text/html")) =>
        {
            return Ok(reply::typed(404, "text/plain; charset=utf-8", DEAD_LINK));
        }
        outcome => outcome?,
    };
    call.memory.assign(&opened.user);

    if !opened.is_folder {
        let Some(part) = opened.parts.first() else { return Code::FileNotFound.fail("the link's file is gone") };
        let mut download = open_part(app, part).await?;
        download.name = opened.name;
        return download::serve_or_redirect(app, call, download).await;
    }

    let attachment = disposition::attachment(&format!("{}.zip", opened.name));
    let archive = Archive::new(&opened.name, call.memory.empty())?;
    let folder = FolderDownload { app: app.clone(), archive: Some(archive), page: Page::of(opened), file: None };
    // A failure ends the body before the archive's directory, so no one takes a part of a folder for all of it.
    let pieces = stream::try_unfold(folder, FolderDownload::next_piece)
        .inspect_err(|error| tracing::warn!(reason = error.message, "the download of a folder has broken off"));
    Ok(reply::of(200, reply::streamed(pieces))
        .with("content-type", "application/zip")
        .with("content-disposition", attachment)
        .with("cache-control", "no-store")
        .with("content-security-policy", reply::SANDBOX_POLICY))
}

async fn open_part(app: &App, part: &Part) -> Result<Download> {
    let (Some(content), Some(token)) = (part.content, &part.token) else {
        return Code::FileNotFound.fail(format!("the item server has given no file for {}", part.path));
    };
    app.vault()?.downloads.open(Access::Token(token.clone()), content.file, Recipient::Client).await
}

/// The files and folders that come next.
struct Page {
    parts: VecDeque<Part>,
    pass: String,
    /// The last path that has been taken from it.
    last_path: Option<VaultPath>,
    is_last: bool,
    received: Instant,
}

impl Page {
    fn of(opened: Opened) -> Self {
        Self {
            parts: opened.parts.into(),
            pass: opened.pass,
            last_path: None,
            is_last: opened.next.is_none(),
            received: Instant::now(),
        }
    }

    /// Returns the next file or folder, and asks the item server for more as needed.
    async fn next_part(&mut self, app: &App) -> Result<Option<Part>> {
        let is_used_up = self.parts.is_empty();
        if is_used_up && self.is_last {
            return Ok(None);
        }
        if is_used_up || self.received.elapsed() > FRESH_FOR {
            let request = Open { token: self.pass.clone(), after: self.last_path.clone() };
            *self = Self::of(app.node.upstream.open_shared(&request).await?);
        }
        let part = self.parts.pop_front();
        self.last_path = part.as_ref().map(|part| part.path.clone());
        Ok(part)
    }
}

/// A folder on its way to a client. It reads only as fast as the client does.
struct FolderDownload {
    app: Arc<App>,
    /// None once it is finished.
    archive: Option<Archive>,
    page: Page,
    /// The rest of the file that is being added.
    file: Option<ByteStream>,
}

impl FolderDownload {
    /// Returns the next piece and the rest of the download, as [`stream::try_unfold`] wants them.
    async fn next_piece(mut self) -> Result<Option<(Bytes, Self)>> {
        let Some(mut archive) = self.archive.take() else { return Ok(None) };
        while archive.waiting_bytes() < PIECE_BYTES {
            if let Some(file) = &mut self.file {
                match file.try_next().await? {
                    Some(piece) => archive.write(&piece)?,
                    None => self.file = None,
                }
            } else if let Some(part) = self.page.next_part(&self.app).await? {
                archive.start(&part)?;
                self.file = self.bytes_of(&part).await?;
            } else {
                return Ok(Some((archive.finish().await?, self)));
            }
        }
        let piece = archive.take_waiting();
        self.archive = Some(archive);
        Ok(Some((piece, self)))
    }

    /// Starts to read a file. A folder has no bytes.
    async fn bytes_of(&mut self, part: &Part) -> Result<Option<ByteStream>> {
        if part.content.is_none() {
            return Ok(None);
        }
        let download = open_part(&self.app, part).await?;
        download::read_audited(&self.app, &download, 0..download.size).await.map(Some)
    }
}
