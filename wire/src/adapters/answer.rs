//! What the item server's half of an adapter tells the vault's half.

use bytes::Bytes;
use chunkvault_base::FileId;
use chunkvault_base::calls::Reply;
use memchr::memmem;
use serde::{Deserialize, Serialize};

use super::{CONTENT_TYPE, read_framed, write_framed};
use crate::odata::read_error;

/// The code of a [`Refusal`] for a change that has been made before.
pub const DUPLICATE_REQUEST: &str = "duplicate_request";
const ID_DIGITS: usize = 32;

/// The reply to a request, but for the bytes of any files.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    /// The File whose bytes are the whole body.
    pub download: Option<FileId>,
    /// Where the body has this and then a File's id, the File's bytes go in base64. It is random, so no user's text has it.
    pub file_marker: Option<String>,
    /// The width and the height within which those Files are to fit, as they are pictures.
    pub picture_bounds: Option<(u32, u32)>,
    /// JSON, or nothing.
    #[serde(skip)]
    pub body: Bytes,
}

/// Why a request has failed. Each interface writes this in a shape of its own.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Refusal {
    pub status: u16,
    pub code: String,
    pub message: String,
    pub retry_after_seconds: Option<u64>,
}

/// The body of the answer to a session's beginning or resumption. It has no `Debug`, since it holds credentials.
#[derive(Serialize, Deserialize)]
pub struct SignedIn {
    /// What the client holds. It is good only for its own interface.
    pub session: String,
    /// What the vault acts with for that client. It never leaves the vault.
    pub access_token: String,
    /// The id of their User.
    pub user: String,
    pub is_lean: bool,
}

/// A part of a reply's body.
#[derive(Debug, PartialEq, Eq)]
pub enum Piece {
    Text(Bytes),
    /// The bytes of this File, in base64.
    File(FileId),
}

impl Answer {
    /// Makes an answer with no body.
    pub fn empty(status: u16) -> Self {
        Self { status, ..Self::default() }
    }

    /// Makes an answer whose body is a value as JSON.
    pub fn json(status: u16, body: &impl Serialize) -> Self {
        Self { body: serde_json::to_vec(body).unwrap_or_default().into(), ..Self::empty(status) }
    }

    /// Adds a header.
    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Splits the body at the places where Files go.
    pub fn pieces(&self) -> Vec<Piece> {
        let mut pieces = Vec::new();
        let mut rest = self.body.clone();
        while let Some(marker) = &self.file_marker
            && let Some(start) = memmem::find(&rest, marker.as_bytes())
            && let Some(digits) = rest.get(start + marker.len()..start + marker.len() + ID_DIGITS)
            && let Ok(id) = String::from_utf8_lossy(digits).parse()
        {
            pieces.push(Piece::Text(rest.slice(..start)));
            pieces.push(Piece::File(id));
            rest = rest.slice(start + marker.len() + ID_DIGITS..);
        }
        pieces.push(Piece::Text(rest));
        pieces
    }

    /// Writes an outcome as the item server's reply. A refusal stands under 200 too, so that no one takes it for a
    /// word about the vault's own credentials.
    pub fn write(outcome: &Result<Self, Refusal>) -> Reply {
        let body = outcome.as_ref().map_or(&[][..], |answer| &answer.body);
        Reply {
            status: 200,
            content_type: Some(CONTENT_TYPE.into()),
            location: None,
            body: write_framed(outcome, body),
        }
    }

    /// Reads what [`Self::write`] has written. It gives none for any other reply.
    pub fn read_own(reply: &Reply) -> Option<Result<Self, Refusal>> {
        if reply.content_type.as_deref() != Some(CONTENT_TYPE) {
            return None;
        }
        let (outcome, body): (Result<Self, Refusal>, _) = read_framed(&reply.body)?;
        Some(outcome.map(|answer| Self { body, ..answer }))
    }

    /// Reads any reply of the item server. One that has not reached the adapter is a refusal.
    pub fn read(reply: &Reply) -> Result<Self, Refusal> {
        if let Some(outcome) = Self::read_own(reply) {
            return outcome;
        }
        Err(match read_error(&reply.body) {
            Some((code, message)) if reply.status >= 400 => Refusal::new(reply.status, &code, message),
            _ => Refusal::new(502, "item_server_unavailable", format!("the item server answered {}", reply.status)),
        })
    }
}

impl Refusal {
    /// Makes one that names no time to wait.
    pub fn new(status: u16, code: &str, message: impl Into<String>) -> Self {
        Self { status, code: code.into(), message: message.into(), retry_after_seconds: None }
    }

    /// Whether the change may have been made even so.
    pub fn leaves_doubt(&self) -> bool {
        matches!(self.status, 502 | 504)
    }
}
