//! The item server as a node reaches it. Each call may be delayed, lost on its way there, or lose its answer.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::calls::{ImportedFile, Lookup, NewLocated, Profile, RowId};
use chunkvault_base::deletions::{DeletedFile, Purge, Removal, Restoration};
use chunkvault_base::extension::MeasuredFile;
use chunkvault_base::memory::Budget;
use chunkvault_base::usage::{Usage, Whose};
use chunkvault_base::{FileId, FileRecord, Region, VaultId};
use chunkvault_wire::adapters::{self, Call, Refusal};
use chunkvault_wire::commit::CommitCall;
use http::{Request, Response};
use jsonwebtoken::jwk::JwkSet;
use serde_json::Value;

use super::{Network, Service};
use crate::upstream::{CommitAnswer, ItemServer, Proof, SendError, Transport, UpstreamError};

type Answer<T> = Result<T, UpstreamError>;

impl Network {
    /// Returns the item server that is running at this moment. A call asks for it only on arrival, since it may have
    /// been restored from a backup while the call was on its way.
    fn items(&self) -> Arc<dyn ItemServer> {
        self.world.items()
    }

    async fn carry<T>(&self, what: String, call: impl Future<Output = T>) -> Result<T, SendError> {
        self.world.carry(self.node, Service::Items, what, call).await
    }
}

#[async_trait::async_trait]
impl Transport for Network {
    async fn send(&self, _: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        Err(SendError::NotSent("the run's clients call the item server themselves".into()))
    }

    async fn sign_in(&self, _: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        Err(SendError::NotSent("the run signs in with API keys".into()))
    }
}

#[async_trait::async_trait]
impl ItemServer for Network {
    async fn identify(&self, proof: Proof<'_>) -> Answer<Profile> {
        self.carry("identify".into(), async { self.items().identify(proof).await }).await?
    }

    async fn look_up_file(&self, proof: Proof<'_>, id: FileId) -> Answer<Lookup> {
        self.carry(format!("look up {id}"), async { self.items().look_up_file(proof, id).await }).await?
    }

    async fn file_entity(&self, proof: Proof<'_>, id: FileId) -> Answer<Option<Value>> {
        self.carry(format!("describe {id}"), async { self.items().file_entity(proof, id).await }).await?
    }

    async fn commit(&self, proof: Proof<'_>, commit: CommitCall<'_>) -> CommitAnswer {
        let call = async { self.items().commit(proof, commit).await };
        self.carry(format!("commit {}", commit.transaction), call).await.unwrap_or_else(CommitAnswer::from)
    }

    async fn create_file(&self, proof: Proof<'_>, file: &ImportedFile) -> Answer<()> {
        self.carry(format!("create {}", file.id), async { self.items().create_file(proof, file).await }).await?
    }

    async fn add_located(&self, proof: Proof<'_>, row: NewLocated) -> Answer<()> {
        self.carry(format!("locate {}", row.file), async { self.items().add_located(proof, row).await }).await?
    }

    async fn remove_located(&self, proof: Proof<'_>, row: RowId) -> Answer<()> {
        self.carry(format!("remove row {row}"), async { self.items().remove_located(proof, row).await }).await?
    }

    async fn download_token(&self, proof: Proof<'_>, id: FileId) -> Answer<String> {
        self.carry(format!("token for {id}"), async { self.items().download_token(proof, id).await }).await?
    }

    async fn token_keys(&self) -> Answer<JwkSet> {
        self.carry("token keys".into(), async { self.items().token_keys().await }).await?
    }

    async fn regions(&self, proof: Proof<'_>) -> Answer<Vec<Region>> {
        self.carry("regions".into(), async { self.items().regions(proof).await }).await?
    }

    async fn replication_rules(&self, proof: Proof<'_>) -> Answer<Vec<Value>> {
        self.carry("rules".into(), async { self.items().replication_rules(proof).await }).await?
    }

    async fn preferred_vault(&self, proof: Proof<'_>, user: FileId) -> Answer<Option<VaultId>> {
        self.carry(format!("vault of {user}"), async { self.items().preferred_vault(proof, user).await }).await?
    }

    async fn is_built_in(&self, proof: Proof<'_>) -> Answer<bool> {
        self.carry("is built in".into(), async { self.items().is_built_in(proof).await }).await?
    }

    async fn files_here(&self, proof: Proof<'_>, after: Option<FileId>) -> Answer<Vec<(FileId, FileRecord)>> {
        self.carry("list files".into(), async { self.items().files_here(proof, after).await }).await?
    }

    async fn record_digest(&self, proof: Proof<'_>, measured: &MeasuredFile) -> Answer<()> {
        self.carry(format!("digest of {}", measured.file), async { self.items().record_digest(proof, measured).await })
            .await?
    }

    async fn usage(&self, proof: Proof<'_>, whose: Whose) -> Answer<Usage> {
        self.carry("usage".into(), async { self.items().usage(proof, whose).await }).await?
    }

    async fn removals(&self, proof: Proof<'_>, after: u64, file: Option<FileId>) -> Answer<Vec<Removal>> {
        self.carry("removals".into(), async { self.items().removals(proof, after, file).await }).await?
    }

    async fn acknowledge_removals(&self, proof: Proof<'_>, numbers: &[u64]) -> Answer<()> {
        self.carry("acknowledge".into(), async { self.items().acknowledge_removals(proof, numbers).await }).await?
    }

    async fn deleted_files(&self, proof: Proof<'_>, id: FileId) -> Answer<Vec<DeletedFile>> {
        self.carry(format!("deletions of {id}"), async { self.items().deleted_files(proof, id).await }).await?
    }

    async fn has_failed_over(&self, proof: Proof<'_>) -> Answer<bool> {
        self.carry("failover".into(), async { self.items().has_failed_over(proof).await }).await?
    }

    async fn await_replicas(&self, proof: Proof<'_>) -> Answer<bool> {
        self.carry("replicas".into(), async { self.items().await_replicas(proof).await }).await?
    }

    async fn restore_file(&self, proof: Proof<'_>, restoration: &Restoration) -> Answer<()> {
        self.carry(format!("restore {}", restoration.file), async {
            self.items().restore_file(proof, restoration).await
        })
        .await?
    }

    async fn report_purge(&self, proof: Proof<'_>, purge: &Purge) -> Answer<()> {
        self.carry(format!("purge {}", purge.file), async { self.items().report_purge(proof, purge).await }).await?
    }

    async fn adapt(&self, _: Proof<'_>, _: &Call, _: &Budget) -> Answer<Result<adapters::Answer, Refusal>> {
        Err(SendError::NotSent("the run has no adapters".into()).into())
    }
}
