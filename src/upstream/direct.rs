//! The built-in item server of this process. A call is a function call, with no URL and no JSON text between.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::calls::{ImportedFile, Lookup, NewLocated, Profile, RowId, Verdict};
use chunkvault_base::deletions::{DeletedFile, Purge, Removal, Restoration};
use chunkvault_base::extension::MeasuredFile;
use chunkvault_base::memory::Budget;
use chunkvault_base::usage::{Usage, Whose};
use chunkvault_base::{FileId, FileRecord, Region, VaultId};
use chunkvault_items::{DirectCall, Items, Refusal, VaultProbe};
use chunkvault_wire::adapters::{self, Answer, Call};
use chunkvault_wire::commit::CommitCall;
use http::{Request, Response};
use jsonwebtoken::jwk::JwkSet;
use serde_json::Value;

use super::entities::entities_of;
use super::error::{Result, SendError, UpstreamError};
use super::http_client::HttpClient;
use super::item_server::{CommitAnswer, ItemServer, Proof, Rejected, Transport};
use super::remote::file_path;
use super::rules::Rule;

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

impl From<Refusal> for UpstreamError {
    fn from(refusal: Refusal) -> Self {
        Self::from_status(refusal.status, refusal.message)
    }
}

fn call<'a>(items: &'a Items, proof: Proof<'a>) -> DirectCall<'a> {
    DirectCall::new(items, proof.vault, proof.who)
}

#[async_trait::async_trait]
impl Transport for Items {
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        Ok(self.serve(request).await)
    }

    async fn sign_in(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        Ok(Items::sign_in(self, request).await)
    }
}

#[async_trait::async_trait]
impl ItemServer for Items {
    async fn identify(&self, proof: Proof<'_>) -> Result<Profile> {
        Ok(call(self, proof).identify().await?)
    }

    async fn account_changes(&self) -> Result<u64> {
        Ok(Items::account_changes(self).await?)
    }

    async fn look_up_file(&self, proof: Proof<'_>, id: FileId) -> Result<Lookup> {
        Ok(call(self, proof).look_up_file(id).await?)
    }

    async fn file_entity(&self, proof: Proof<'_>, id: FileId) -> Result<Option<Value>> {
        match call(self, proof).read_odata(&file_path(id)).await {
            Ok(entity) => Ok(Some(entity)),
            Err(Refusal { status: 403 | 404, .. }) => Ok(None),
            Err(refusal) => Err(refusal.into()),
        }
    }

    async fn commit(&self, proof: Proof<'_>, commit: CommitCall<'_>) -> CommitAnswer {
        let verdict = call(self, proof).commit(commit).await;
        // The vault shows no token here, so the credentials that a 401 is about are the caller's.
        let is_unauthorized = matches!(&verdict, Verdict::Refused(reply) if reply.status == 401);
        CommitAnswer { verdict, rejected: is_unauthorized.then_some(Rejected::Caller) }
    }

    async fn create_file(&self, proof: Proof<'_>, file: &ImportedFile) -> Result<()> {
        Ok(call(self, proof).create_file(file).await?)
    }

    async fn add_located(&self, proof: Proof<'_>, row: NewLocated) -> Result<()> {
        Ok(call(self, proof).add_located(row).await?)
    }

    async fn remove_located(&self, proof: Proof<'_>, row: RowId) -> Result<()> {
        Ok(call(self, proof).remove_located(row).await?)
    }

    async fn download_token(&self, proof: Proof<'_>, id: FileId) -> Result<String> {
        Ok(call(self, proof).download_token(id).await?)
    }

    async fn token_keys(&self) -> Result<JwkSet> {
        Ok(self.public_keys())
    }

    async fn regions(&self, proof: Proof<'_>) -> Result<Vec<Region>> {
        Ok(call(self, proof).regions().await?)
    }

    async fn replication_rules(&self, proof: Proof<'_>) -> Result<Vec<Value>> {
        let answer = call(self, proof).read_odata(Rule::QUERY).await?;
        entities_of(answer, Rule::QUERY)
    }

    async fn preferred_vault(&self, proof: Proof<'_>, user: FileId) -> Result<Option<VaultId>> {
        Ok(call(self, proof).preferred_vault(user).await?)
    }

    async fn is_built_in(&self, _: Proof<'_>) -> Result<bool> {
        Ok(true)
    }

    async fn files_here(&self, proof: Proof<'_>, after: Option<FileId>) -> Result<Vec<(FileId, FileRecord)>> {
        Ok(call(self, proof).files_here(after).await?)
    }

    async fn usage(&self, proof: Proof<'_>, whose: Whose) -> Result<Usage> {
        Ok(call(self, proof).usage(whose).await?)
    }

    async fn record_digest(&self, proof: Proof<'_>, measured: &MeasuredFile) -> Result<()> {
        Ok(call(self, proof).record_digest(measured.clone()).await?)
    }

    async fn removals(&self, proof: Proof<'_>, after: u64, file: Option<FileId>) -> Result<Vec<Removal>> {
        Ok(call(self, proof).removals(after, file).await?)
    }

    async fn acknowledge_removals(&self, proof: Proof<'_>, numbers: &[u64]) -> Result<()> {
        Ok(call(self, proof).acknowledge_removals(numbers).await?)
    }

    async fn deleted_files(&self, proof: Proof<'_>, id: FileId) -> Result<Vec<DeletedFile>> {
        Ok(call(self, proof).deleted_files(id).await?)
    }

    async fn has_failed_over(&self, proof: Proof<'_>) -> Result<bool> {
        Ok(call(self, proof).has_failed_over().await?)
    }

    async fn await_replicas(&self, proof: Proof<'_>) -> Result<bool> {
        Ok(call(self, proof).await_replicas().await?)
    }

    async fn restore_file(&self, proof: Proof<'_>, restoration: &Restoration) -> Result<()> {
        Ok(call(self, proof).restore_file(restoration.clone()).await?)
    }

    async fn report_purge(&self, proof: Proof<'_>, purge: &Purge) -> Result<()> {
        Ok(call(self, proof).report_purge(purge.clone()).await?)
    }

    async fn adapt(
        &self,
        proof: Proof<'_>,
        asked: &Call,
        memory: &Budget,
    ) -> Result<Result<Answer, adapters::Refusal>> {
        Ok(call(self, proof).adapt(asked.clone(), memory).await?)
    }
}

/// The built-in item server has no HTTP client, so the vault lends it one to learn which regions are up.
#[async_trait::async_trait]
impl VaultProbe for HttpClient {
    async fn is_up(&self, vault: &Region) -> bool {
        let url = format!("{}/healthz", vault.base_url());
        let Ok(probe) = Request::get(url).body(Bytes::new()) else { return false };
        let reply = self.fetch(probe, PROBE_TIMEOUT).await;
        reply.is_ok_and(|reply| !reply.status().is_server_error())
    }
}
