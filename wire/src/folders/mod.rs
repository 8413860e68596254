//! The messages about folders, as clients and the built-in item server exchange them. `docs/folders-api.md` describes
//! the calls.
//!
//! An *entry* is a file or a folder at a path. Each content that a file has had is a *version*, and is a File of its own.

mod path;
pub mod requests;

use chunkvault_base::{FileId, Xxh3};
use serde::{Deserialize, Serialize};

pub use self::path::{MAX_DEPTH, MAX_NAME_BYTES, MAX_PATH_BYTES, VaultPath, check_name};
use crate::time::Timestamp;

/// Where the calls are, relative to `/Server`.
pub const FOLDERS_PATH: &str = "/Folders";
/// Where a commit says, on a new File, at which path it goes.
pub const PATH_ANNOTATION: &str = "@chunkvault.path";
/// Where it gives the file's [`Attributes::modified`].
pub const MODIFIED_ANNOTATION: &str = "@chunkvault.modified";
/// Where it gives the file's [`Attributes::executable`].
pub const EXECUTABLE_ANNOTATION: &str = "@chunkvault.executable";
/// Where it gives the file's [`Attributes::stamp`].
pub const STAMP_ANNOTATION: &str = "@chunkvault.stamp";
/// Where it gives [`requests::Placement::within`].
pub const WITHIN_ANNOTATION: &str = "@chunkvault.within";

/// What is kept of a file besides its name and its bytes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// When it was last changed on the machine that it came from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified: Option<Timestamp>,
    #[serde(default)]
    pub executable: bool,
    /// A short text by which the uploader can tell, without reading its file, that this has not changed since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<String>,
}

/// A file or a folder, as one caller sees it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Entry {
    /// It stays the same through versions and moves. The root has none.
    pub id: String,
    pub path: VaultPath,
    /// A folder has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content: Option<Content>,
    #[serde(flatten)]
    pub attributes: Attributes,
    /// When it came to be as it is here, by the server's clock.
    pub changed_on: Timestamp,
    /// The login of the user who has made it so.
    pub changed_by: Option<String>,
    /// The login of the user who has created it.
    pub owner: Option<String>,
    pub audience: Audience,
    pub may: Rights,
}

/// One version of a file.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Content {
    /// It counts from 1.
    pub version: u32,
    pub file: FileId,
    pub size: u64,
    pub xxh3: Option<Xxh3>,
}

/// Who can see an entry, besides the admins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Audience {
    /// Every user can.
    Everyone,
    /// Some users or groups can.
    Some,
    /// Only the caller can.
    You,
}

/// What the caller may do to an entry besides reading it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights {
    /// Add to a folder, or give a file a new version.
    pub write: bool,
    /// Move, delete and restore it.
    pub remove: bool,
    /// Change who can see it, and make links to it.
    pub share: bool,
}

/// One page of entries.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    /// What the path itself is.
    pub entry: Entry,
    pub entries: Vec<Entry>,
    /// The `after` of the next page, if there may be one.
    pub next: Option<VaultPath>,
    /// With this in its request, a later page shows the folders as they were for this one.
    pub mark: i64,
}

/// One page of a list that goes by numbers.
#[derive(Debug, Serialize, Deserialize)]
pub struct Page {
    pub entries: Vec<Entry>,
    /// The `after` of the next page, if there may be one.
    pub next: Option<i64>,
}

/// How much a folder holds, at any depth.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Total {
    pub name: String,
    pub files: u64,
    pub folders: u64,
    pub bytes: u64,
}

/// The total of a folder, and that of each folder in it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Totals {
    pub total: Total,
    pub folders: Vec<Total>,
}

/// How much a user or a group may do. Each level includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Read,
    /// Add, change, move and delete.
    Write,
    /// Also change who has access.
    Manage,
}

impl Level {
    /// Returns the word for it, as it stands in JSON.
    pub fn word(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Manage => "manage",
        }
    }
}

/// The access that one user or group has.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Grant {
    /// A login, or the name of a group.
    #[serde(default)]
    pub name: String,
    /// The id of the User or the Identity. In a request it may be left out, and then the name decides.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    #[serde(default)]
    pub is_group: bool,
    pub level: Level,
}

/// Who has access to an entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct Access {
    pub entry: Entry,
    /// Whether it has the access of the folder that holds it.
    pub inherits: bool,
    /// The id of its Permission. Without one, every user reads it and adds to it.
    pub permission: Option<String>,
    pub grants: Vec<Grant>,
}

/// A link by which someone without an account downloads an entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct ShareLink {
    pub id: String,
    pub created_by: Option<String>,
    pub expires_on: Timestamp,
    /// The link's secret. Only the reply that makes the link has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

/// One page of what a link or a ticket lets its holder download.
#[derive(Debug, Serialize, Deserialize)]
pub struct Opened {
    /// The name of the file or the folder.
    pub name: String,
    pub is_folder: bool,
    /// The id of the user on whose word it is downloaded.
    pub user: String,
    /// The file, or what is in the folder.
    pub parts: Vec<Part>,
    /// The token with which to ask for more pages of the same download.
    pub pass: String,
    pub next: Option<VaultPath>,
}

/// A file or a folder of a download.
#[derive(Debug, Serialize, Deserialize)]
pub struct Part {
    /// Its path, as if the folder that is downloaded were the root.
    pub path: VaultPath,
    pub modified: Timestamp,
    pub executable: bool,
    /// A folder has none.
    pub content: Option<Content>,
    /// The download token of a file.
    pub token: Option<String>,
}
