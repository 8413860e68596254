//! The vault's calls, one request each.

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

pub struct Transaction<'a> {
    pub client: &'a Client,
    pub vault_url: &'a str,
    pub id: String,
}

pub struct NamedFile<'a> {
    pub id: FileId,
    pub name: &'a str,
    pub size: u64,
    pub is_private: bool,
}

impl<'a> Transaction<'a> {
    pub async fn begin(client: &'a Client, vault_url: &'a str) -> Result<Self> {
        let reply: Value =
            client.json(Method::POST, &format!("{vault_url}/vault/odata/vault.BeginTransaction"), None).await?;
        let id = reply["transactionId"]
            .as_str()
            .ok_or_else(|| ClientError::Other("the vault gave no transactionId".into()))?;
        Ok(Self { client, vault_url, id: id.into() })
    }

    fn request(&self, method: Method, call: &str) -> request::Builder {
        Request::builder()
            .method(method)
            .uri(format!("{}/vault/odata/vault.{call}", self.vault_url))
            .header("transactionid", &self.id)
    }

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
        self.client.send(&request.body(bytes)?).await.map(drop)
    }

    pub async fn commit(&self, files: &[NamedFile<'_>]) -> Result<()> {
        let part = |file: &NamedFile<'_>| {
            let mut item = json!({ "id": file.id, "filename": file.name, "file_size": file.size });
            if file.is_private {
                item[PRIVATE_ANNOTATION] = true.into();
            }
            let body = item.to_string().into();
            let headers = vec![("Content-Type".into(), "application/json".into())];
            Part::Message(Message { content_id: None, first_line: "POST File HTTP/1.1".into(), headers, body })
        };
        let (content_type, body) = batch::write(&files.iter().map(part).collect::<Vec<_>>());
        let request = self
            .request(Method::POST, "CommitTransaction")
            .header("content-type", content_type)
            .header("prefer", "return=minimal");
        self.client.send(&request.body(body.into())?).await.map(drop)
    }

    pub async fn rollback(&self) -> Result<()> {
        self.client.send(&self.request(Method::POST, "RollbackTransaction").body(Bytes::new())?).await.map(drop)
    }

    pub async fn progress(&self) -> Result<Progress> {
        parse_json(&self.client.send(&self.request(Method::GET, "GetTransaction").body(Bytes::new())?).await?)
    }
}
