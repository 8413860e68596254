//! What the built-in item server and a vault say to each other beyond the documented interface.

use serde::{Deserialize, Serialize};

use crate::{FileId, FileRecord, TransactionId, VaultId, Xxh3};

/// On a forwarded commit: the token of the vault's service account.
pub const VAULT_AUTHORIZATION: &str = "x-vault-authorization";
/// On a forwarded commit: its transaction, which is kept on each Located row as [`LOCATED_TRANSACTION`].
pub const VAULT_TRANSACTION: &str = "x-vault-transaction";
/// On a forwarded commit: the [`files_digest`] of the Files that it must create, no more and no fewer.
pub const VAULT_FILES: &str = "x-vault-files";
/// Ties a Located row to one upload, so that other bytes under the same id are never taken for it.
pub const LOCATED_TRANSACTION: &str = "vault_transaction";
/// On a new File, from a vault of format 1 that restores it. It makes the File private.
pub const WITHHELD: &str = "@chunkvault.withheld";
/// On a File that a vault reads: its [`Origin`].
pub const ORIGIN: &str = "@chunkvault.origin";
/// On a call that a vault makes: which vault it is, since one service user may serve several.
pub const VAULT_ID: &str = "x-vault-id";

/// On each call to an item server: the processes that it has passed through, by which one sees that it has come back.
pub const VIA: &str = "x-chunkvault-via";
/// On a client's call that a vault passes on with its forwarding headers: which vault those lead to.
pub const PASSED_ON_BY: &str = "x-chunkvault-passed-on-by";
/// On a discovery document: this server takes sign-ins at its own address, whichever address it advertises.
pub const SIGNS_IN_HERE: &str = "x-chunkvault-signs-in";
/// On the reply to a sign-in: this server takes a password and its MD5 alike, so a refusal of one is final.
pub const TAKES_EITHER_FORM: &str = "x-item-takes-md5";

/// On each signed-in reply: the caller's user id, login, database and role. The login is URL-encoded.
pub const USER: &str = "x-item-user";
pub const LOGIN: &str = "x-item-login";
pub const DATABASE: &str = "x-item-database";
pub const ROLE: &str = "x-item-role";
/// On each signed-in reply of an item server that keeps content digests: the format of its database.
pub const FORMAT: &str = "x-item-format";
pub const ROLE_ADMIN: &str = "admin";
/// Says that the caller has sent an API key.
pub const ROLE_KEY: &str = "key";
/// Says that the caller sees every File, so that its 404 proves absence.
pub const ROLE_VAULT: &str = "vault";

pub const KEYS_PATH: &str = "/jwks";
pub const VAULT_FILES_PATH: &str = "/VaultFiles";
pub const DIGESTS_PATH: &str = "/VaultDigests";
pub const DOWNLOAD_TOKEN_PATH: &str = "/AuthenticationBroker.asmx/GetFileDownloadToken";

/// On a request to the built-in item server that has come through a trusted proxy: where its caller reaches a server.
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
    pub xxh3: Option<Xxh3>,
}

/// Names a set of new Files. However the vault and the item server each read a batch, they must agree on this.
pub fn files_digest(files: impl Iterator<Item = NewFile>) -> String {
    let line = |NewFile { id, size, xxh3 }| match xxh3 {
        Some(xxh3) => format!("{id} {size} {xxh3}\n"),
        None => format!("{id} {size}\n"),
    };
    let mut lines: Vec<_> = files.map(line).collect();
    lines.sort();
    crate::credentials::sha256(lines.concat().as_bytes()).map(|byte| format!("{byte:02x}")).concat()
}

/// What the built-in item server tells a vault about the upload that made a File.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The digest of its bytes. A File of format 1 has none until a vault has read it.
    pub xxh3: Option<Xxh3>,
    /// A user's id.
    pub creator: Option<String>,
    pub created_unix: Option<u64>,
}

/// The digest of a File that has none, from a vault that has just read the copy that its Located row names.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MeasuredFile {
    pub file: FileId,
    pub transaction: TransactionId,
    pub xxh3: Xxh3,
}

/// Stands for the service token inside one process. No request from the network can carry it.
#[derive(Debug, Clone, Copy)]
pub struct InProcessVault(pub VaultId);

/// The claims of a download token. It describes the File, so a region can serve it while the item server is down.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DownloadClaims {
    pub file: FileId,
    pub database: String,
    pub exp: u64,
    pub sub: String,
    /// Absent from the tokens of an item server of format 1.
    pub login: Option<String>,
    pub record: FileRecord,
    /// The reader's first-priority vault.
    pub prefers: Option<VaultId>,
}
