//! The bodies of the calls about folders. Each call is a POST to its [`Call::NAME`] under [`super::FOLDERS_PATH`].

use chunkvault_base::FileId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Access, Attributes, Entry, Grant, Listing, Opened, Page, ShareLink, Totals, VaultPath};
use crate::time::Timestamp;

/// The body of a call, which also tells its name and the type of its reply.
pub trait Call: Serialize + DeserializeOwned {
    const NAME: &'static str;
    type Reply: Serialize + DeserializeOwned;
}

macro_rules! call {
    ($body:ty, $name:literal, $reply:ty) => {
        impl Call for $body {
            const NAME: &'static str = $name;
            type Reply = $reply;
        }
    };
}

call!(List, "list", Listing);
call!(Count, "totals", Totals);
call!(History, "history", Page);
call!(Shared, "shared", Page);
call!(Put, "put", Done);
call!(Move, "move", Entry);
call!(Revert, "revert", Entry);
call!(Delete, "delete", Entry);
call!(Trash, "trash", Page);
call!(Restore, "restore", Entry);
call!(Purge, "purge", Done);
call!(EmptyTrash, "empty-trash", Emptied);
call!(GetAccess, "access", Access);
call!(SetAccess, "set-access", Access);
call!(Links, "links", Vec<ShareLink>);
call!(AddLink, "add-link", ShareLink);
call!(RevokeLink, "revoke-link", Done);
call!(GetTicket, "ticket", Ticket);
call!(Open, "open", Opened);

/// The reply of a call that has nothing to tell.
#[derive(Debug, Serialize, Deserialize)]
pub struct Done {}

/// Lists a folder, in the order of its paths.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct List {
    pub path: VaultPath,
    /// Whether it goes into the folders that it finds.
    pub deep: bool,
    /// Shows it as it was at this time.
    pub at: Option<Timestamp>,
    pub mark: Option<i64>,
    pub after: Option<VaultPath>,
    /// Leaves out the entries whose way from `path` does not hold this text, in any case.
    pub contains: Option<String>,
    pub limit: Option<u32>,
}

/// Adds up what a folder holds.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Count {
    pub path: VaultPath,
}

/// Lists the versions of a file, oldest first.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct History {
    pub path: VaultPath,
    pub after: Option<i64>,
}

/// Lists what the caller may read in folders that they may not.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shared {
    pub after: Option<i64>,
}

/// Makes folders and puts Files at paths, all or nothing.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Put {
    /// Each is made unless it exists.
    pub folders: Vec<Placement>,
    /// Each is a File of the caller's, which becomes the newest version at its path.
    pub files: Vec<PlacedFile>,
    /// Each gets new attributes if it is still the newest version at its path.
    pub unchanged: Vec<PlacedFile>,
}

/// Where something goes.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Placement {
    pub path: VaultPath,
    #[serde(flatten)]
    pub attributes: Attributes,
    /// Whether only the caller is to see it. A folder that exists stays as it is.
    #[serde(default)]
    pub private: bool,
    /// The id of an entry that the caller has seen at this path or above it. The root's is empty. With one, no folder is
    /// made on the way, and the entry must still be there. So nothing that was meant for a private folder lands in an
    /// open one of the same name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub within: Option<String>,
}

/// A File, and where it goes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PlacedFile {
    pub file: FileId,
    #[serde(flatten)]
    pub placement: Placement,
}

/// Gives an entry another path, which must be free.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    pub path: VaultPath,
    pub to: VaultPath,
}

/// Gives a file a new version with the content of an earlier one.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Revert {
    pub path: VaultPath,
    pub version: u32,
}

/// Puts an entry in the trash, with all that it holds.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Delete {
    pub path: VaultPath,
}

/// Lists the deleted entries that the caller may restore, newest first.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trash {
    pub after: Option<i64>,
}

/// Takes an entry out of the trash.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Restore {
    pub id: String,
}

/// Ends an entry's time in the trash.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Purge {
    pub id: String,
}

/// Removes all that is in the trash for good, and deletes its Files before it answers. It is for admins.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EmptyTrash {}

/// How many deleted files and folders the trash had.
#[derive(Debug, Serialize, Deserialize)]
pub struct Emptied {
    pub paths: u64,
}

/// Asks who has access to an entry.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GetAccess {
    pub path: VaultPath,
}

/// Says who has access to an entry, by exactly one of the three fields after its path.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetAccess {
    pub path: VaultPath,
    /// Whether it is to have the access of its folder.
    #[serde(default)]
    pub inherit: bool,
    pub grants: Option<Vec<Grant>>,
    /// The id of a Permission.
    pub permission: Option<String>,
}

/// Lists the links to an entry that have not expired.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Links {
    pub path: VaultPath,
}

/// Makes a link to an entry.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AddLink {
    pub path: VaultPath,
    /// In seconds.
    pub expires_in: u32,
}

/// Ends a link.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RevokeLink {
    pub id: String,
}

/// Asks for a token with which a browser can start the download of an entry.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GetTicket {
    pub path: VaultPath,
}

/// The reply to [`GetTicket`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub token: String,
}

/// Asks what the token of a link or a ticket lets its holder download. It is the one call without credentials.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Open {
    pub token: String,
    pub after: Option<VaultPath>,
}
