//! What the commits of all routes have in common.
//!
//! A commit is first parsed, to learn which Files it declares. The vault then measures the uploaded bytes of those
//! Files, and the commit goes on to the item server together with the measurements, which fill in what the client has
//! left out.

pub(crate) mod aml_files;
pub(crate) mod declared;
pub(crate) mod json_files;
pub(crate) mod measured_aml;
pub(crate) mod measured_batch;

use std::collections::HashMap;

use bytes::Bytes;
use chunkvault_base::extension::ProxiedUrl;
use chunkvault_base::memory::Budget;
use chunkvault_base::{FileId, Md5, TransactionId, Xxh3};
pub use declared::DeclaredFile;
pub use measured_aml::MeasuredAml;
pub use measured_batch::{Completion, MeasuredBatch};
use serde::{Deserialize, Serialize};

use crate::adapters;

/// Where a File's content digest stands in JSON. No property can have this name.
pub const DIGEST_ANNOTATION: &str = "@chunkvault.xxh3";
/// Where a File's content digest stands in AML. No property can have this name.
pub const DIGEST_ELEMENT: &str = "chunkvault.xxh3";
/// Where a client asks, in JSON, that only a new File's creator and the admins read it until it is attached to an item.
pub const PRIVATE_ANNOTATION: &str = "@chunkvault.private";
/// Where a client asks the same in AML.
pub const PRIVATE_ELEMENT: &str = "chunkvault.private";

/// What the vault has measured of one file, to fill in where the commit is silent.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Measured {
    pub size: u64,
    pub md5: Option<Md5>,
    /// Only for an item server that keeps it. It replaces whatever the client has said.
    pub xxh3: Option<Xxh3>,
}

/// What the vault has measured of each file of a commit.
pub type Measurements = HashMap<FileId, Measured>;

/// A parsed commit of any route.
pub trait CommitBody: Send + Sync {
    /// Returns the Files that it creates.
    fn files(&self) -> &[DeclaredFile];

    /// Returns its length in bytes, as it came.
    fn length(&self) -> usize;

    /// Returns the bytes of memory that it keeps, together with those that handing it to an item server takes.
    /// For one in another process that is writing it out, and for one in this process copying its text.
    fn weight(&self) -> usize;

    /// Joins it with the measurements. This is cheap, since nothing is parsed or written yet.
    fn forward(&self, measured: &Measurements) -> Forward;
}

/// A commit on its way to the item server. One in this process takes it as it is, and for any other it is written out.
#[derive(Clone)]
pub enum Forward {
    Batch(MeasuredBatch),
    Aml(MeasuredAml),
    Adapter(Box<adapters::Call>),
}

/// A commit as the body of an HTTP request.
pub struct WrittenCommit {
    pub content_type: String,
    pub body: Bytes,
}

impl Forward {
    /// Returns its length in bytes, before the measurements are filled in.
    pub fn length(&self) -> usize {
        match self {
            Self::Batch(batch) => batch.length(),
            Self::Aml(aml) => aml.length(),
            Self::Adapter(call) => call.body.len(),
        }
    }

    /// Writes it out with the measurements filled in, for an item server in another process.
    pub fn write(&self) -> WrittenCommit {
        match self {
            Self::Batch(batch) => batch.write(),
            Self::Aml(aml) => WrittenCommit { content_type: crate::soap::CONTENT_TYPE.into(), body: aml.write() },
            Self::Adapter(call) => WrittenCommit { content_type: adapters::CONTENT_TYPE.into(), body: call.write() },
        }
    }
}

/// A commit, with all that the vault tells the item server about it.
#[derive(Clone, Copy)]
pub struct CommitCall<'a> {
    pub body: &'a Forward,
    pub transaction: TransactionId,
    /// The digest of the Files that the vault has verified. The commit must create those, and no others.
    pub new_files: &'a str,
    /// The vault's `--default-quota`, for a caller to whom the item server gives no quota.
    pub default_quota_bytes: Option<u64>,
    /// Where the client reaches the server, for the links in the reply. Only an item server in this process uses it.
    pub proxied_url: Option<&'a ProxiedUrl>,
    /// The budget of the client's request, to which an item server in this process charges its part of the work.
    pub memory: Option<&'a Budget>,
}
