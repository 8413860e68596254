//! The arguments and answers of the calls that a vault makes to its item server, whichever way those travel.

use bytes::Bytes;

use crate::{Credentials, FileId, FileRecord, Md5, TransactionId, Xxh3};

/// Whose rights a call is made with.
#[derive(Clone, Copy)]
pub enum As<'a> {
    /// A caller's, and no more.
    Caller(&'a Credentials),
    /// Those of the vault's service account.
    Vault,
    /// A caller's, with the vault's word beside them that it holds the bytes in question.
    VaultFor(&'a Credentials),
}

/// What an item server says about a caller whose credentials it has accepted. A foreign one says nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Profile {
    /// The id of their User item.
    pub user: Option<String>,
    pub login: Option<String>,
    pub database: Option<String>,
    pub is_admin: bool,
    pub uses_api_key: bool,
    /// Whether the item server keeps the digest of each new File.
    pub keeps_digests: bool,
    /// The most bytes that they may hold, if the item server sets a limit.
    pub quota_bytes: Option<u64>,
}

/// The id of a Located row. All items have ids of one form.
pub type RowId = FileId;

/// What an item server says about one File id.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "most lookups find their File, and none is kept for long")]
pub enum Lookup {
    /// The File exists, and whoever asked may read it.
    Found {
        record: FileRecord,
        /// Its `filename`.
        name: Option<String>,
        /// Its Located rows that name the vault which asked.
        rows_here: Vec<RowId>,
    },
    /// The File is absent, or hidden from whoever asked.
    NotShown,
    /// The File does not exist. Only the built-in item server can prove that, since it shows a vault every File.
    Absent,
}

impl Lookup {
    /// Returns the record of a File that was found.
    pub fn record(&self) -> Option<&FileRecord> {
        match self {
            Self::Found { record, .. } => Some(record),
            _ => None,
        }
    }

    /// Returns the name of a File that was found.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Found { name, .. } => name.as_deref(),
            _ => None,
        }
    }
}

/// A Located row that a vault adds for its own copy of a file.
#[derive(Debug, Clone, Copy)]
pub struct NewLocated {
    pub file: FileId,
    /// The row's `file_version`.
    pub version: u64,
    /// The upload that made the copy. None for a foreign item server, which has no place for it.
    pub transaction: Option<TransactionId>,
    /// The copy's digest, by which the row is refused if the id has become another File's since the bytes were checked.
    /// None for a foreign item server.
    pub xxh3: Option<Xxh3>,
}

/// A File to be created for bytes that came into a vault without a commit.
#[derive(Debug, Clone)]
pub struct ImportedFile {
    pub id: FileId,
    pub name: String,
    pub size: u64,
    pub md5: Option<Md5>,
    pub xxh3: Xxh3,
    pub located: NewLocated,
}

/// An item server's answer to a commit, ready to go to the client.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reply {
    pub status: u16,
    pub content_type: Option<String>,
    pub location: Option<String>,
    pub body: Bytes,
}

impl Reply {
    /// Returns the answer to a commit that has landed, for a client who has asked for `return=minimal`.
    pub fn minimal(location: Option<String>) -> Self {
        Self { status: 204, location, ..Self::default() }
    }
}

/// What has become of one attempt to commit.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// The Files exist.
    Accepted(Reply),
    /// The item server itself said no, so this attempt changed nothing.
    Refused(Reply),
    /// The commit never left the vault, for this reason.
    NotSent(String),
    /// The commit may have landed, or may yet.
    Unknown { timed_out: bool, cause: String },
}

impl Verdict {
    /// Returns the verdict on an answer that is neither a yes nor a no.
    pub fn unknown(cause: impl Into<String>) -> Self {
        Self::Unknown { timed_out: false, cause: cause.into() }
    }
}
