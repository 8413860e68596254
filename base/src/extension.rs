//! What the built-in item server and a vault say to each other beyond the documented interface.

use serde::{Deserialize, Serialize};

use crate::credentials::sha256;
pub use crate::file_record::Origin;
use crate::{FileId, FileRecord, TransactionId, VaultId, Xxh3};

// Headers of a vault's calls.

/// On a forwarded commit: the token of the vault's service account. On a 401: that it was this token which was refused.
pub const VAULT_AUTHORIZATION: &str = "x-vault-authorization";
/// On a forwarded commit: its transaction, which is kept on each Located row as [`LOCATED_TRANSACTION`].
pub const VAULT_TRANSACTION: &str = "x-vault-transaction";
/// On a forwarded commit: the [`digest_of_new_files`] that it must create, no more and no fewer.
pub const VAULT_FILES: &str = "x-vault-files";
/// On a forwarded commit: the vault's `--default-quota`, for a caller to whom the item server gives no quota.
pub const VAULT_DEFAULT_QUOTA: &str = "x-vault-default-quota";
/// On a call that a vault makes: which vault it is, since one service user may serve several.
pub const VAULT_ID: &str = "x-vault-id";
/// The header in which a vault tells its `--max-files`, so that a client need not find out by failing.
pub const MAX_FILES: &str = "x-vault-max-files";
/// The same for `--max-file-size`, in bytes.
pub const MAX_FILE_SIZE: &str = "x-vault-max-file-size";
/// The same for `--max-commit-size`, in bytes.
pub const MAX_COMMIT_SIZE: &str = "x-vault-max-commit-size";
/// On each call to an item server: the processes that it has passed through, by which one sees that it has come back.
pub const VIA: &str = "x-chunkvault-via";
/// On a client's call that a vault passes on with its forwarding headers: which vault those lead to.
pub const PASSED_ON_BY: &str = "x-chunkvault-passed-on-by";

// Headers of the built-in item server's replies.

/// On a discovery document: this server takes sign-ins at its own address, whichever address it advertises.
pub const SIGNS_IN_HERE: &str = "x-chunkvault-signs-in";
/// On the reply to a sign-in: this server takes a password and its MD5 alike, so a refusal of one is final.
pub const TAKES_EITHER_FORM: &str = "x-item-takes-md5";
/// On each signed-in reply: the id of the caller's User item.
pub const USER: &str = "x-item-user";
/// On each signed-in reply: the caller's login, URL-encoded.
pub const LOGIN: &str = "x-item-login";
/// On each signed-in reply: the name of the item server's database.
pub const DATABASE: &str = "x-item-database";
/// On each signed-in reply of an item server that keeps content digests: the format of its database.
pub const FORMAT: &str = "x-item-format";
/// On each signed-in reply to a caller who has a quota: its bytes.
pub const QUOTA: &str = "x-item-quota";
/// On each signed-in reply: a list of those among the three roles below that the caller has.
pub const ROLE: &str = "x-item-role";
/// Says that the caller is an admin.
pub const ROLE_ADMIN: &str = "admin";
/// Says that the caller has sent an API key.
pub const ROLE_KEY: &str = "key";
/// Says that the caller sees every File, so that its 404 proves absence.
pub const ROLE_VAULT: &str = "vault";

// Properties and annotations of items.

/// Ties a Located row to one upload, so that other bytes under the same id are never taken for it.
pub const LOCATED_TRANSACTION: &str = "vault_transaction";
/// On a new File, from a vault of format 1 that restores it. It makes the File private.
pub const WITHHELD: &str = "@chunkvault.withheld";
/// On a File that a vault reads: its [`Origin`].
pub const ORIGIN: &str = "@chunkvault.origin";
/// On an ItemType or the like: an admin has yet to save it, and until then it has no effect.
pub const DORMANT: &str = "@chunkvault.dormant";

// Paths, relative to `/Server`. Those about deleted Files are in `deletions`.

/// Gives the public keys with which any region can check a download token.
pub const KEYS_PATH: &str = "/jwks";
/// Lists the Files that are Located at the calling vault, a page at a time.
pub const VAULT_FILES_PATH: &str = "/VaultFiles";
/// Takes a [`MeasuredFile`].
pub const DIGESTS_PATH: &str = "/VaultDigests";
/// For an admin who removes a region. A GET lists the Files that are Located at `?region=`, as [`VAULT_FILES_PATH`]
/// does, and a POST takes a [`GivenUpCopy`].
pub const REGION_FILES_PATH: &str = "/RegionFiles";
/// Gives a token for one File, which holds [`DownloadClaims`].
pub const DOWNLOAD_TOKEN_PATH: &str = "/AuthenticationBroker.asmx/GetFileDownloadToken";

/// Where a caller who has come through a trusted proxy reaches the server. The links in their replies start with it.
#[derive(Debug, Clone)]
pub struct ProxiedUrl {
    pub url: String,
    /// False when that server is another region, which passes item calls on but has its own files.
    pub is_stock_vault: bool,
}

/// A File that a commit creates.
#[derive(Debug, Clone, Copy)]
pub struct NewFile {
    pub id: FileId,
    pub size: u64,
    /// None for an item server that keeps no content digests.
    pub xxh3: Option<Xxh3>,
}

/// Digests the ids, sizes and content digests of the Files that a commit creates, in whichever order they come.
/// However the vault and the item server each read a commit, they must agree on this, or the commit is undone.
pub fn digest_of_new_files(files: impl Iterator<Item = NewFile>) -> String {
    let mut lines = Vec::with_capacity(files.size_hint().0);
    for NewFile { id, size, xxh3 } in files {
        lines.push(match xxh3 {
            Some(xxh3) => format!("{id} {size} {xxh3}\n"),
            None => format!("{id} {size}\n"),
        });
    }
    lines.sort();
    let digest = sha256(lines.concat().as_bytes());
    digest.map(|byte| format!("{byte:02x}")).concat()
}

/// The digest of a File that has none, from a vault that has just read the copy that its Located row names.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MeasuredFile {
    pub file: FileId,
    /// The upload that made the copy which was read.
    pub transaction: TransactionId,
    pub xxh3: Xxh3,
}

/// An admin's word that a region's copy of a File is not needed, because another region has just read its own.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GivenUpCopy {
    pub file: FileId,
    pub region: VaultId,
    /// The region that has a good copy.
    pub kept_at: VaultId,
}

/// The claims of a download token. It describes the File, so a region can serve it while the item server is down.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DownloadClaims {
    pub file: FileId,
    pub database: String,
    /// When the token expires, in seconds since 1970.
    pub exp: u64,
    /// The id of the reader's User item.
    pub sub: String,
    /// The reader's login. It is absent from the tokens of an item server of format 1.
    pub login: Option<String>,
    /// The File as it was when the token was made.
    pub record: FileRecord,
    /// The vault that the reader would rather read from.
    pub prefers: Option<VaultId>,
}

/// The `grant_type` by which a node's sign-in page trades a user's password for an authorization code.
pub const CODE_GRANT: &str = "urn:chunkvault:code";
/// The `grant_type` by which a node ends a refresh token.
pub const REVOKE_GRANT: &str = "urn:chunkvault:revoke";
