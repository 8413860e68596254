//! The HTTP requests of a vault's calls.

use bytes::Bytes;
use chunkvault_base::calls::{As, ImportedFile, NewLocated};
use chunkvault_base::extension::{
    LOCATED_TRANSACTION, VAULT_AUTHORIZATION, VAULT_DEFAULT_QUOTA, VAULT_FILES, VAULT_ID, VAULT_TRANSACTION,
};
use chunkvault_base::{Credentials, FileId, VaultId};
use chunkvault_wire::adapters::{self, ADAPTERS_PATH, Call};
use chunkvault_wire::commit::{CommitCall, DIGEST_ANNOTATION, Forward, WrittenCommit};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, Request};
use serde_json::{Value, json};

use crate::upstream::error::{Result, SendError, UpstreamError};
use crate::upstream::item_server::Proof;

/// Returns the path that asks for a File with its Located rows.
pub fn file_path(id: FileId) -> String {
    format!("/odata/File('{id}')?$expand=Located($expand=related_id($select=id))")
}

/// Returns the path that asks for next to nothing of a Vault. Every item server has it, so it serves to test credentials.
pub fn vault_path(vault: VaultId) -> String {
    format!("/odata/Vault('{vault}')?$select=id")
}

/// Builds a request that carries no credentials.
pub fn anonymous(
    method: Method,
    path: &str,
    content_type: Option<&str>,
    body: Bytes,
) -> Result<Request<Bytes>, SendError> {
    let mut request = Request::builder().method(method).uri(path);
    if let Some(content_type) = content_type {
        request = request.header(CONTENT_TYPE, content_type);
    }
    request.body(body).map_err(|error| SendError::NotSent(error.to_string()))
}

/// Builds the request of any call but a commit.
pub fn with_proof(proof: &Proof<'_>, method: Method, path: &str, body: Option<Value>) -> Result<Request<Bytes>> {
    let mut request = match body {
        Some(json) => anonymous(method, path, Some("application/json"), json.to_string().into())?,
        None => anonymous(method, path, None, Bytes::new())?,
    };
    add_callers_credentials(proof, request.headers_mut());
    add_vaults_credentials(proof, request.headers_mut())?;
    Ok(request)
}

/// Builds the request of a commit, or says why there can be none.
pub fn commit(proof: &Proof<'_>, commit: CommitCall<'_>, written: WrittenCommit) -> Result<Request<Bytes>, String> {
    let path = match commit.body {
        Forward::Batch(_) => "/odata/$batch",
        Forward::Aml(_) => "/InnovatorServer.aspx",
        Forward::Adapter(_) => ADAPTERS_PATH,
    };
    let request = anonymous(Method::POST, path, Some(&written.content_type), written.body);
    let mut request = request.map_err(|error| error.to_string())?;

    let headers = request.headers_mut();
    add_callers_credentials(proof, headers);
    match commit.body {
        Forward::Batch(_) => set_header(headers, "odata-version", "4.0"),
        Forward::Aml(aml) => set_header(headers, "soapaction", aml.action()),
        Forward::Adapter(_) => {}
    }
    set_header(headers, VAULT_TRANSACTION, &commit.transaction.to_string());
    set_header(headers, VAULT_FILES, commit.new_files);
    if let Some(bytes) = commit.default_quota_bytes {
        set_header(headers, VAULT_DEFAULT_QUOTA, &bytes.to_string());
    }
    add_vaults_credentials(proof, headers).map_err(|error| error.to_string())?;
    Ok(request)
}

/// Builds the request of an adapter's call that is no commit.
pub fn adapter_call(proof: &Proof<'_>, call: &Call) -> Result<Request<Bytes>> {
    let mut request = anonymous(Method::POST, ADAPTERS_PATH, Some(adapters::CONTENT_TYPE), call.write())?;
    add_callers_credentials(proof, request.headers_mut());
    add_vaults_credentials(proof, request.headers_mut())?;
    Ok(request)
}

fn add_callers_credentials(proof: &Proof<'_>, headers: &mut HeaderMap) {
    if let As::Caller(credentials) | As::VaultFor(credentials) = proof.who {
        credentials.apply(headers);
    }
}

fn add_vaults_credentials(proof: &Proof<'_>, headers: &mut HeaderMap) -> Result<()> {
    if matches!(proof.who, As::Caller(_)) {
        return Ok(());
    }
    set_header(headers, VAULT_ID, &proof.vault.to_string());
    let Some(token) = &proof.service_token else { return Ok(()) };
    if matches!(proof.who, As::Vault) {
        Credentials::Bearer(token.clone()).apply(headers);
        return Ok(());
    }

    // The usual header is taken by the caller's credentials.
    let Ok(mut value) = HeaderValue::try_from(format!("Bearer {token}")) else {
        return Err(UpstreamError::Unavailable("its token cannot go in a header".into()));
    };
    value.set_sensitive(true);
    headers.insert(VAULT_AUTHORIZATION, value);
    Ok(())
}

/// Sets a header to an id, a digest or a fixed word, all of which a header can hold.
fn set_header(headers: &mut HeaderMap, name: &'static str, value: &str) {
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(name, value);
    }
}

/// Returns the JSON of a new File that is Located at `vault`.
pub fn file_json(file: &ImportedFile, vault: VaultId) -> Value {
    let mut json = json!({ "id": file.id, "filename": file.name, "file_size": file.size });
    if let Some(md5) = file.md5 {
        json["checksum"] = json!(md5);
    }
    json[DIGEST_ANNOTATION] = json!(file.xxh3);
    json["Located"] = json!([located_json(file.located, vault)]);
    json
}

/// Returns the JSON of a new Located row, without the link to its File.
pub fn located_json(row: NewLocated, vault: VaultId) -> Value {
    let mut json = json!({ "file_version": row.version, "related_id@odata.bind": format!("Vault('{vault}')") });
    if let Some(transaction) = row.transaction {
        json[LOCATED_TRANSACTION] = json!(transaction);
    }
    if let Some(xxh3) = row.xxh3 {
        json[DIGEST_ANNOTATION] = json!(xxh3);
    }
    json
}
