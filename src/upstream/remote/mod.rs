//! An item server in another process: an Aras Innovator, or another chunkvault. Each call is one HTTP request.

mod requests;
mod transport;
mod verdict;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::calls::{As, ImportedFile, Lookup, NewLocated, Profile, Reply, RowId, Verdict};
use chunkvault_base::credentials::header_text;
use chunkvault_base::deletions::{DeletedFile, Purge, Removal, Restoration};
use chunkvault_base::extension::MeasuredFile;
use chunkvault_base::memory::Budget;
use chunkvault_base::usage::{USAGE_PATH, Usage, Whose};
use chunkvault_base::{FileId, FileRecord, Region, VaultId, cpu, deletions, extension};
use chunkvault_wire::adapters::{Answer, Call, Refusal};
use chunkvault_wire::commit::CommitCall;
use http::{HeaderMap, Method, Request, Response};
use jsonwebtoken::jwk::JwkSet;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use self::requests::file_path;
use self::transport::HttpTransport;
use super::entities::{entities_of, found_file, preferred_vault_of, read_json, region_of};
use super::error::{Result, SendError, UpstreamError};
use super::http_client::{Body, HttpClient};
use super::item_server::{CommitAnswer, ItemServer, Proof, Rejected, Transport};
use super::rules::Rule;

const REGIONS_PATH: &str = "/odata/Vault?$select=id,name,vault_url";

/// Makes a vault's calls as OData and SOAP requests.
pub struct RemoteItemServer {
    transport: Arc<dyn Transport>,
}

impl RemoteItemServer {
    /// Calls the item server at `base_url`, which has no last slash. `via` names this process, so that it can tell
    /// when one of its own requests comes back to it.
    pub fn new(client: HttpClient, base_url: String, timeout: Duration, via: String) -> Self {
        Self::over(Arc::new(HttpTransport::new(client, base_url, timeout, via)))
    }

    /// Sends its requests through `transport`.
    pub(super) fn over(transport: Arc<dyn Transport>) -> Self {
        Self { transport }
    }

    async fn exchange(
        &self,
        proof: &Proof<'_>,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Response<Bytes>> {
        let request = requests::with_proof(proof, method, path, body)?;
        Ok(self.transport.send(request).await?)
    }

    async fn get(&self, proof: &Proof<'_>, path: &str) -> Result<Response<Bytes>> {
        self.exchange(proof, Method::GET, path, None).await
    }

    async fn get_json(&self, proof: &Proof<'_>, path: &str) -> Result<Value> {
        read_json(&self.get(proof, path).await?)
    }

    /// Posts JSON, for a call whose answer says only whether it has worked.
    async fn post(&self, proof: &Proof<'_>, path: &str, body: Value) -> Result<()> {
        read_json(&self.exchange(proof, Method::POST, path, Some(body)).await?)?;
        Ok(())
    }
}

fn has_role(headers: &HeaderMap, role: &str) -> bool {
    header_text(headers, extension::ROLE).is_some_and(|roles| roles.contains(role))
}

/// Reads the headers that the built-in item server puts on each signed-in reply.
fn profile_in(headers: &HeaderMap) -> Profile {
    let escaped_login = header_text(headers, extension::LOGIN);
    Profile {
        user: header_text(headers, extension::USER),
        login: escaped_login.map(|login| percent_decode_str(&login).decode_utf8_lossy().into_owned()),
        database: header_text(headers, extension::DATABASE),
        is_admin: has_role(headers, extension::ROLE_ADMIN),
        uses_api_key: has_role(headers, extension::ROLE_KEY),
        keeps_digests: header_text(headers, extension::FORMAT).is_some(),
        quota_bytes: header_text(headers, extension::QUOTA).and_then(|bytes| bytes.parse().ok()),
    }
}

/// Reads the reply to a GET of [`file_path`]. It gives none for a File that is absent or hidden.
fn file_in(response: &Response<Bytes>, id: FileId) -> Result<Option<Value>> {
    if matches!(response.status().as_u16(), 403 | 404) {
        return Ok(None);
    }
    let entity = read_json(response)?;
    if !entity.is_object() {
        return Err(UpstreamError::Unavailable(format!("its answer about File {id} is no item")));
    }
    Ok(Some(entity))
}

/// Reads the answer to one of the built-in item server's own calls.
fn answer_in<T: DeserializeOwned>(answer: Value, path: &str) -> Result<T> {
    serde_json::from_value(answer)
        .map_err(|error| UpstreamError::Unavailable(format!("its answer to {path} is unreadable: {error}")))
}

fn rejected_by(response: &Response<Bytes>) -> Option<Rejected> {
    if response.status() != 401 {
        None
    } else if response.headers().contains_key(extension::VAULT_AUTHORIZATION) {
        Some(Rejected::ServiceAccount)
    } else {
        Some(Rejected::Caller)
    }
}

#[async_trait::async_trait]
impl Transport for RemoteItemServer {
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        self.transport.send(request).await
    }

    async fn relay(&self, request: Request<Bytes>, memory: &Budget) -> Result<Response<Body>, SendError> {
        self.transport.relay(request, memory).await
    }

    async fn sign_in(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        self.transport.sign_in(request).await
    }
}

#[async_trait::async_trait]
impl ItemServer for RemoteItemServer {
    async fn identify(&self, proof: Proof<'_>) -> Result<Profile> {
        let response = self.get(&proof, &requests::vault_path(proof.vault)).await?;
        if response.status() != 200 {
            return Err(UpstreamError::from_response(&response));
        }
        Ok(profile_in(response.headers()))
    }

    async fn look_up_file(&self, proof: Proof<'_>, id: FileId) -> Result<Lookup> {
        let response = self.get(&proof, &file_path(id)).await?;
        if let Some(entity) = file_in(&response, id)? {
            return Ok(found_file(&entity, proof.vault));
        }
        let sees_every_file = matches!(proof.who, As::Vault) && has_role(response.headers(), extension::ROLE_VAULT);
        Ok(if sees_every_file && response.status() == 404 { Lookup::Absent } else { Lookup::NotShown })
    }

    async fn file_entity(&self, proof: Proof<'_>, id: FileId) -> Result<Option<Value>> {
        file_in(&self.get(&proof, &file_path(id)).await?, id)
    }

    async fn commit(&self, proof: Proof<'_>, commit: CommitCall<'_>) -> CommitAnswer {
        let body = commit.body.clone();
        let request = match cpu::run_by_size(body.length(), move || body.write()).await {
            Ok(written) => requests::commit(&proof, commit, written),
            Err(stopped) => Err(stopped.to_string()),
        };
        let request = match request {
            Ok(request) => request,
            Err(cause) => return Verdict::NotSent(cause).into(),
        };
        let response = match self.transport.send(request).await {
            Ok(response) => response,
            Err(error) => return error.into(),
        };

        let rejected = rejected_by(&response);
        let body = commit.body.clone();
        let judged = cpu::run_by_size(response.body().len(), move || verdict::judge(&body, &response)).await;
        let verdict = judged.unwrap_or_else(|stopped| Verdict::unknown(stopped.to_string()));
        CommitAnswer { verdict, rejected }
    }

    async fn create_file(&self, proof: Proof<'_>, file: &ImportedFile) -> Result<()> {
        self.post(&proof, "/odata/File", requests::file_json(file, proof.vault)).await
    }

    async fn add_located(&self, proof: Proof<'_>, row: NewLocated) -> Result<()> {
        let mut json = requests::located_json(row, proof.vault);
        json["source_id@odata.bind"] = json!(format!("File('{}')", row.file));
        self.post(&proof, "/odata/Located", json).await
    }

    async fn remove_located(&self, proof: Proof<'_>, row: RowId) -> Result<()> {
        let path = format!("/odata/Located('{row}')");
        read_json(&self.exchange(&proof, Method::DELETE, &path, None).await?)?;
        Ok(())
    }

    async fn download_token(&self, proof: Proof<'_>, id: FileId) -> Result<String> {
        let body = json!({ "param": { "fileId": id } });
        let response = self.exchange(&proof, Method::POST, extension::DOWNLOAD_TOKEN_PATH, Some(body)).await?;
        match read_json(&response)?["d"].as_str() {
            Some(token) => Ok(token.into()),
            None => Err(UpstreamError::Unavailable("it gave no download token".into())),
        }
    }

    async fn token_keys(&self) -> Result<JwkSet> {
        let request = requests::anonymous(Method::GET, extension::KEYS_PATH, None, Bytes::new())?;
        let response = self.transport.send(request).await?;
        if response.status().is_server_error() {
            return Err(UpstreamError::from_response(&response));
        }
        Ok(serde_json::from_slice(response.body()).unwrap_or(JwkSet { keys: Vec::new() }))
    }

    async fn regions(&self, proof: Proof<'_>) -> Result<Vec<Region>> {
        let vaults = entities_of(self.get_json(&proof, REGIONS_PATH).await?, REGIONS_PATH)?;
        Ok(vaults.iter().filter_map(region_of).collect())
    }

    async fn replication_rules(&self, proof: Proof<'_>) -> Result<Vec<Value>> {
        entities_of(self.get_json(&proof, Rule::QUERY).await?, Rule::QUERY)
    }

    async fn preferred_vault(&self, proof: Proof<'_>, user: FileId) -> Result<Option<VaultId>> {
        let query = "$select=default_vault&$expand=ReadPriority($select=related_id,priority)";
        let user = self.get_json(&proof, &format!("/odata/User('{user}')?{query}")).await?;
        Ok(preferred_vault_of(&user))
    }

    async fn is_built_in(&self, proof: Proof<'_>) -> Result<bool> {
        let response = self.get(&proof, &requests::vault_path(proof.vault)).await?;
        // A foreign item server may hide the Vault from this account, and that is an answer too.
        if !matches!(response.status().as_u16(), 403 | 404) {
            read_json(&response)?;
        }
        Ok(response.headers().contains_key(extension::USER))
    }

    async fn files_here(&self, proof: Proof<'_>, after: Option<FileId>) -> Result<Vec<(FileId, FileRecord)>> {
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        let path = format!("{}?after={after}", extension::VAULT_FILES_PATH);
        answer_in(self.get_json(&proof, &path).await?, &path)
    }

    async fn usage(&self, proof: Proof<'_>, whose: Whose) -> Result<Usage> {
        let path = match whose {
            Whose::Own => USAGE_PATH.to_string(),
            Whose::Largest(count) => format!("{USAGE_PATH}?users={count}"),
        };
        answer_in(self.get_json(&proof, &path).await?, &path)
    }

    async fn record_digest(&self, proof: Proof<'_>, measured: &MeasuredFile) -> Result<()> {
        self.post(&proof, extension::DIGESTS_PATH, json!(measured)).await
    }

    async fn removals(&self, proof: Proof<'_>, after: u64, file: Option<FileId>) -> Result<Vec<Removal>> {
        let of_file = file.map(|id| format!("&file={id}")).unwrap_or_default();
        let path = format!("{}?after={after}{of_file}", deletions::REMOVALS_PATH);
        answer_in(self.get_json(&proof, &path).await?, &path)
    }

    async fn acknowledge_removals(&self, proof: Proof<'_>, numbers: &[u64]) -> Result<()> {
        self.post(&proof, deletions::REMOVALS_PATH, json!(numbers)).await
    }

    async fn deleted_files(&self, proof: Proof<'_>, id: FileId) -> Result<Vec<DeletedFile>> {
        let path = format!("{}?file={id}", deletions::DELETED_FILES_PATH);
        answer_in(self.get_json(&proof, &path).await?, &path)
    }

    async fn has_failed_over(&self, proof: Proof<'_>) -> Result<bool> {
        answer_in(self.get_json(&proof, deletions::FAILOVER_PATH).await?, deletions::FAILOVER_PATH)
    }

    async fn await_replicas(&self, proof: Proof<'_>) -> Result<bool> {
        answer_in(self.get_json(&proof, deletions::REPLICAS_PATH).await?, deletions::REPLICAS_PATH)
    }

    async fn restore_file(&self, proof: Proof<'_>, restoration: &Restoration) -> Result<()> {
        self.post(&proof, deletions::RESTORES_PATH, json!(restoration)).await
    }

    async fn report_purge(&self, proof: Proof<'_>, purge: &Purge) -> Result<()> {
        self.post(&proof, deletions::PURGES_PATH, json!(purge)).await
    }

    async fn adapt(&self, proof: Proof<'_>, call: &Call, memory: &Budget) -> Result<Result<Answer, Refusal>> {
        let response = self.transport.send(requests::adapter_call(&proof, call)?).await?;
        // The call has not reached the adapter.
        if response.status() == 401 {
            return Err(UpstreamError::from_response(&response));
        }
        let reply = verdict::reply_of(&response);
        Ok(Answer::read(&Reply { body: memory.cover(reply.body), ..reply }))
    }
}
