//! The calls that make up an upload transaction, one request each and with no second try.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, VAULT_SERVER_PATH};
use chunkvault_wire::batch;
use chunkvault_wire::batch::{Message, Part};
use chunkvault_wire::commit::PRIVATE_ANNOTATION;
use chunkvault_wire::folders::requests::Placement;
use chunkvault_wire::folders::{
    EXECUTABLE_ANNOTATION, MODIFIED_ANNOTATION, PATH_ANNOTATION, STAMP_ANNOTATION, WITHIN_ANNOTATION,
};
use chunkvault_wire::range::ContentRange;
use chunkvault_wire::text::url_escape;
use http::{Method, Request, Response, request};
use serde_json::{Value, json};

use super::soap::{self, Answer};
use super::{Client, ClientError, Result, parse_json};
use crate::vault::Progress;

/// A commit may wait for a virus scan of each of its files.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(3600);

/// The two forms in which a vault takes the calls of a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    OData,
    Soap,
}

/// A transaction at a vault, as its client knows it. Chunks are sent into it, and a commit makes Files of them.
pub struct Transaction<'a> {
    pub client: &'a Client,
    /// The vault's address, which need not be the one at which the client signs in.
    pub vault_url: &'a str,
    pub route: Route,
    pub id: String,
}

/// What the vault is told about a file that is being uploaded.
#[derive(Clone, Copy)]
pub struct NamedFile<'a> {
    pub id: FileId,
    pub name: &'a str,
    pub size: u64,
    /// Whether only its uploader and the admins may read it until it is attached to an item. SOAP cannot say that.
    pub is_private: bool,
    /// Where in the folders it goes. SOAP cannot say that either.
    pub placement: Option<&'a Placement>,
}

impl<'a> NamedFile<'a> {
    /// Describes a file that is in no folder, and is not private.
    pub fn new(id: FileId, name: &'a str, size: u64) -> Self {
        Self { id, name, size, is_private: false, placement: None }
    }

    /// Returns how many bytes it adds to a commit, at most.
    pub fn commit_bytes(&self) -> usize {
        batch::write(&[self.commit_part()]).1.len()
    }

    /// Returns the part of a commit's batch that creates this file's File item.
    fn commit_part(&self) -> Part {
        let mut item = json!({ "id": self.id, "filename": self.name, "file_size": self.size });
        if self.is_private {
            item[PRIVATE_ANNOTATION] = true.into();
        }
        if let Some(Placement { path, attributes, within, .. }) = self.placement {
            if let Some(within) = within {
                item[WITHIN_ANNOTATION] = within.as_str().into();
            }
            item[PATH_ANNOTATION] = path.as_str().into();
            item[EXECUTABLE_ANNOTATION] = attributes.executable.into();
            if let Some(modified) = attributes.modified {
                item[MODIFIED_ANNOTATION] = modified.to_string().into();
            }
            if let Some(stamp) = &attributes.stamp {
                item[STAMP_ANNOTATION] = stamp.as_str().into();
            }
        }
        Part::Message(Message {
            content_id: None,
            first_line: "POST File HTTP/1.1".into(),
            headers: vec![("Content-Type".into(), "application/json".into())],
            body: item.to_string().into(),
        })
    }
}

impl<'a> Transaction<'a> {
    /// Opens a new transaction at the vault.
    pub async fn begin(client: &'a Client, vault_url: &'a str, route: Route) -> Result<Self> {
        let id = match route {
            Route::OData => {
                let url = format!("{vault_url}/vault/odata/vault.BeginTransaction");
                let reply: Value = client.json(Method::POST, &url, None).await?;
                reply["transactionId"].as_str().unwrap_or_default().to_string()
            }
            Route::Soap => {
                let request = soap_request(vault_url, "BeginTransaction", "").body(Bytes::new())?;
                soap_result(&client.send(&request).await?)?.trim().to_string()
            }
        };
        if id.is_empty() {
            return Err(ClientError::Other("the vault gave no transactionId".into()));
        }
        Ok(Self { client, vault_url, route, id })
    }

    /// Sends the bytes that belong at `offset` in the file. `checksum` is their xxHash32, for the vault to check.
    pub async fn send_chunk(
        &self,
        file: &NamedFile<'_>,
        offset: u64,
        bytes: Bytes,
        checksum: Option<u32>,
    ) -> Result<()> {
        let range = ContentRange { range: offset..offset + bytes.len() as u64, file_size: file.size };
        let mut request = self
            .request("UploadFile", &format!("?fileId={}", file.id))
            .header("content-type", "application/octet-stream")
            .header("content-disposition", format!("attachment; filename*=utf-8''{}", url_escape(file.name)))
            .header("content-range", range.to_string());
        if let Some(checksum) = checksum {
            request = request.header("aras-content-range-checksum", checksum);
            request = request.header("aras-content-range-checksum-type", "xxHashAsUInt32AsDecimalString");
        }
        self.client.send(&request.body(bytes)?).await?;
        Ok(())
    }

    /// Ends the transaction by creating a File item for each of the files, or for none of them.
    pub async fn commit(&self, files: &[NamedFile<'_>]) -> Result<()> {
        match self.route {
            Route::OData => self.commit_batch(files).await,
            Route::Soap => self.commit_aml(files).await,
        }
    }

    async fn commit_aml(&self, files: &[NamedFile<'_>]) -> Result<()> {
        let (content_type, form) = soap::commit_form(files);
        let request = self.request("CommitTransaction", "").header("content-type", content_type).body(form.into())?;
        soap_result(&self.client.send_with_timeout(&request, COMMIT_TIMEOUT).await?)?;
        Ok(())
    }

    async fn commit_batch(&self, files: &[NamedFile<'_>]) -> Result<()> {
        let parts: Vec<_> = files.iter().map(NamedFile::commit_part).collect();
        let (content_type, body) = batch::write(&parts);
        let request = self
            .request("CommitTransaction", "")
            .header("content-type", content_type)
            .header("prefer", "return=minimal")
            .body(body.into())?;
        self.client.send_with_timeout(&request, COMMIT_TIMEOUT).await?;
        Ok(())
    }

    /// Ends the transaction, and lets the vault drop what was sent.
    pub async fn rollback(&self) -> Result<()> {
        let request = self.request("RollbackTransaction", "").body(Bytes::new())?;
        self.client.send(&request).await?;
        Ok(())
    }

    /// Asks which bytes the vault has of each file, and whether the transaction is still open.
    pub async fn progress(&self, with_digests: bool) -> Result<Progress> {
        let query = if with_digests { "?digests=true" } else { "" };
        let request = self.odata_request(Method::GET, "GetTransaction", query).body(Bytes::new())?;
        let response = self.client.send(&request).await?;
        parse_json(&response)
    }

    /// Begins the POST of a call, on the transaction's route. `query` is empty, or starts with a question mark.
    fn request(&self, call: &str, query: &str) -> request::Builder {
        match self.route {
            Route::OData => self.odata_request(Method::POST, call, query),
            Route::Soap => soap_request(self.vault_url, call, query).header("transactionid", &self.id),
        }
    }

    fn odata_request(&self, method: Method, call: &str, query: &str) -> request::Builder {
        Request::builder()
            .method(method)
            .uri(format!("{}/vault/odata/vault.{call}{query}", self.vault_url))
            .header("transactionid", &self.id)
    }
}

fn soap_request(vault_url: &str, action: &str, query: &str) -> request::Builder {
    Request::post(format!("{vault_url}{VAULT_SERVER_PATH}{query}")).header("soapaction", action)
}

/// Returns the text of a SOAP reply's result. An item server's refusal comes as a fault under the status 200.
fn soap_result(response: &Response<Bytes>) -> Result<String> {
    match soap::read_answer(response.body()) {
        Some(Answer::Result(text)) => Ok(text),
        Some(Answer::Fault { .. }) => Err(ClientError::from_response(response)),
        None => Err(ClientError::Other("the vault's answer is no SOAP result".into())),
    }
}
