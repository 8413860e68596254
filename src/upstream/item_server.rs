//! What a vault needs from an item server.

use bytes::Bytes;
use chunkvault_base::calls::{As, ImportedFile, Lookup, NewLocated, Profile, RowId, Verdict};
use chunkvault_base::deletions::{DeletedFile, Purge, Removal, Restoration};
use chunkvault_base::extension::MeasuredFile;
use chunkvault_base::memory::Budget;
use chunkvault_base::usage::{Usage, Whose};
use chunkvault_base::{FileId, FileRecord, Region, VaultId};
use chunkvault_wire::adapters::{Answer, Call, Refusal};
use chunkvault_wire::commit::CommitCall;
use http::{Request, Response};
use jsonwebtoken::jwk::JwkSet;
use serde_json::Value;

use super::error::{Result, SendError};
use super::http_client::{Body, full};

/// What a call carries to show who makes it.
pub struct Proof<'a> {
    pub who: As<'a>,
    /// The vault that makes the call.
    pub vault: VaultId,
    /// The token of the vault's service account. An item server in this process knows the vault without one.
    pub service_token: Option<String>,
}

/// Carries HTTP requests to an item server as they are. The vault passes its clients' own requests on in this way.
#[async_trait::async_trait]
pub trait Transport: Send + Sync {
    /// Sends a request whose path is relative to the item server's base, as in `/odata/$batch`.
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError>;

    /// Does as [`Self::send`], for a reply that goes on to a client who may be slow to read it.
    async fn relay(&self, request: Request<Bytes>, memory: &Budget) -> Result<Response<Body>, SendError> {
        let response = self.send(request).await?;
        Ok(response.map(|body| full(memory.cover(body))))
    }

    /// Posts a form to the item server's OAuth token endpoint.
    async fn sign_in(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError>;
}

/// The calls that a vault makes. Each is one exchange with the item server, and none is cached or repeated here.
#[async_trait::async_trait]
pub trait ItemServer: Transport {
    // Callers.

    /// Checks a caller's credentials, and returns who they are. It fails with 404 if they may not see the vault.
    async fn identify(&self, proof: Proof<'_>) -> Result<Profile>;

    /// Returns a count that grows with each change to a user or a key. Only an item server in this process can tell.
    async fn account_changes(&self) -> Result<u64> {
        Ok(0)
    }

    // Files.

    /// Looks a File up. That it is found means that whoever asks may read it.
    async fn look_up_file(&self, proof: Proof<'_>, id: FileId) -> Result<Lookup>;

    /// Returns a File as an OData client would see it, or none if it is absent or hidden.
    async fn file_entity(&self, proof: Proof<'_>, id: FileId) -> Result<Option<Value>>;

    /// Makes a client's commit, which creates its Files whole or not at all.
    async fn commit(&self, proof: Proof<'_>, commit: CommitCall<'_>) -> CommitAnswer;

    /// Creates the File for bytes that the vault holds already.
    async fn create_file(&self, proof: Proof<'_>, file: &ImportedFile) -> Result<()>;

    /// Says that the vault holds a copy of a File.
    async fn add_located(&self, proof: Proof<'_>, row: NewLocated) -> Result<()>;

    /// Deletes one of the vault's Located rows.
    async fn remove_located(&self, proof: Proof<'_>, row: RowId) -> Result<()>;

    /// Returns a token with which its bearer may download one File.
    async fn download_token(&self, proof: Proof<'_>, id: FileId) -> Result<String>;

    /// Returns the public keys that check download tokens. A foreign item server has none.
    async fn token_keys(&self) -> Result<JwkSet>;

    // Regions.

    /// Lists the vaults.
    async fn regions(&self, proof: Proof<'_>) -> Result<Vec<Region>>;

    /// Lists the replication rules as OData entities, with every property, so that no limit of a rule goes unseen.
    async fn replication_rules(&self, proof: Proof<'_>) -> Result<Vec<Value>>;

    /// Returns the vault that a user would rather read from: the first of their ReadPriority, or else their default.
    async fn preferred_vault(&self, proof: Proof<'_>, user: FileId) -> Result<Option<VaultId>>;

    // The built-in item server's own calls. A foreign one is asked only the first.

    /// Tells whether this is the built-in item server.
    async fn is_built_in(&self, proof: Proof<'_>) -> Result<bool>;

    /// Returns the next page of the Files that are Located at the vault, in the order of their ids.
    async fn files_here(&self, proof: Proof<'_>, after: Option<FileId>) -> Result<Vec<(FileId, FileRecord)>>;

    /// Returns who holds how many bytes.
    async fn usage(&self, proof: Proof<'_>, whose: Whose) -> Result<Usage>;

    /// Gives a digest to a File that has none.
    async fn record_digest(&self, proof: Proof<'_>, measured: &MeasuredFile) -> Result<()>;

    /// Returns the next page of the vault's queue of removals, or only those of one file.
    async fn removals(&self, proof: Proof<'_>, after: u64, file: Option<FileId>) -> Result<Vec<Removal>>;

    /// Takes the removals with these numbers off the vault's queue.
    async fn acknowledge_removals(&self, proof: Proof<'_>, numbers: &[u64]) -> Result<()>;

    /// Returns the deleted Files that have had this id, newest first.
    async fn deleted_files(&self, proof: Proof<'_>, id: FileId) -> Result<Vec<DeletedFile>>;

    /// Tells whether its database may have lost Files in a failover.
    async fn has_failed_over(&self, proof: Proof<'_>) -> Result<bool>;

    /// Waits until its database's synchronous replicas have all that it shows. Returns false if it can have none.
    async fn await_replicas(&self, proof: Proof<'_>) -> Result<bool>;

    /// Brings a deleted File back.
    async fn restore_file(&self, proof: Proof<'_>, restoration: &Restoration) -> Result<()>;

    /// Says that the vault's copy of a deleted File is gone for good.
    async fn report_purge(&self, proof: Proof<'_>, purge: &Purge) -> Result<()>;

    /// Has it do its half of an adapter's work. A refusal of the client's request is no failure of this call.
    async fn adapt(&self, proof: Proof<'_>, call: &Call, memory: &Budget) -> Result<Result<Answer, Refusal>>;
}

/// What has come of a commit, and what that tells about the credentials which it carried.
pub struct CommitAnswer {
    pub verdict: Verdict,
    /// Present when the commit was turned away with 401, and so has changed nothing.
    pub rejected: Option<Rejected>,
}

/// Whose credentials an item server has turned away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rejected {
    Caller,
    ServiceAccount,
}

impl From<Verdict> for CommitAnswer {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, rejected: None }
    }
}

impl From<SendError> for CommitAnswer {
    fn from(error: SendError) -> Self {
        let verdict = match error {
            SendError::NotSent(cause) => Verdict::NotSent(cause),
            SendError::TimedOut => Verdict::Unknown { timed_out: true, cause: error.to_string() },
            SendError::Lost(_) => Verdict::unknown(error.to_string()),
        };
        verdict.into()
    }
}
