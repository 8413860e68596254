//! The calls that make up an upload transaction, one request each and with no second try.

use bytes::Bytes;
use chunkvault_base::FileId;
use chunkvault_wire::batch;
use chunkvault_wire::batch::{Message, Part};
use chunkvault_wire::commit::PRIVATE_ANNOTATION;
use chunkvault_wire::range::ContentRange;
use chunkvault_wire::text::url_escape;
use http::{Method, Request, request};
use serde_json::{Value, json};

use super::{Client, ClientError, Result, parse_json};
use crate::vault::Progress;

/// A transaction at a vault, as its client knows it. Chunks are sent into it, and a commit makes Files of them.
pub struct Transaction<'a> {
    pub client: &'a Client,
    /// The vault's address, which need not be the one at which the client signs in.
    pub vault_url: &'a str,
    pub id: String,
}

/// What the vault is told about a file that is being uploaded.
pub struct NamedFile<'a> {
    pub id: FileId,
    pub name: &'a str,
    pub size: u64,
    /// Whether only its uploader and the admins may read it until it is attached to an item.
    pub is_private: bool,
}

impl NamedFile<'_> {
    /// Returns the part of a commit's batch that creates this file's File item.
    fn commit_part(&self) -> Part {
        let mut item = json!({ "id": self.id, "filename": self.name, "file_size": self.size });
        if self.is_private {
            item[PRIVATE_ANNOTATION] = true.into();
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
    pub async fn begin(client: &'a Client, vault_url: &'a str) -> Result<Self> {
        let url = format!("{vault_url}/vault/odata/vault.BeginTransaction");
        let reply: Value = client.json(Method::POST, &url, None).await?;
        let Some(id) = reply["transactionId"].as_str() else {
            return Err(ClientError::Other("the vault gave no transactionId".into()));
        };
        Ok(Self { client, vault_url, id: id.into() })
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
            .request(Method::POST, &format!("UploadFile?fileId={}", file.id))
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
        let parts: Vec<_> = files.iter().map(NamedFile::commit_part).collect();
        let (content_type, body) = batch::write(&parts);
        let request = self
            .request(Method::POST, "CommitTransaction")
            .header("content-type", content_type)
            .header("prefer", "return=minimal")
            .body(body.into())?;
        self.client.send(&request).await?;
        Ok(())
    }

    /// Ends the transaction, and lets the vault drop what was sent.
    pub async fn rollback(&self) -> Result<()> {
        let request = self.request(Method::POST, "RollbackTransaction").body(Bytes::new())?;
        self.client.send(&request).await?;
        Ok(())
    }

    /// Asks which bytes the vault has of each file, and whether the transaction is still open.
    pub async fn progress(&self) -> Result<Progress> {
        let request = self.request(Method::GET, "GetTransaction").body(Bytes::new())?;
        let response = self.client.send(&request).await?;
        parse_json(&response)
    }

    fn request(&self, method: Method, call: &str) -> request::Builder {
        Request::builder()
            .method(method)
            .uri(format!("{}/vault/odata/vault.{call}", self.vault_url))
            .header("transactionid", &self.id)
    }
}
