//! Letting a reader fetch a File's bytes: download tokens, and the redirect to the best vault that is up.

use chunkvault_wire::json::Json;
use chunkvault_wire::text::{escape_for_request_line, url_escape};
use serde_json::json;

use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{Authority, Download, FILE};

/// The name in a redirect is a courtesy. A longer one would make a URL that servers refuse.
const MAX_NAME_CHARS: usize = 255;

impl Items {
    /// Returns a download token for a File that the caller may read.
    pub(crate) async fn download_token(&self, who: &Authority, id: String) -> Result<String> {
        let file = self.read(who, move |session| session.download_of(&session.get(Some(FILE), &id)?)).await?;
        self.tokens.download_token(&file.claims)
    }

    /// Answers a call of `GetFileDownloadToken`.
    pub(super) async fn reply_with_download_token(&self, who: &Authority, body: &[u8]) -> Result<Reply> {
        let body = Json::parse(body, self.context.max_nesting)?;
        let Some(id) = body.get("param").and_then(|param| param.get("fileId")?.text()) else {
            return bad_request(r#"the body must be {"param": {"fileId": "..."}}"#);
        };
        let token = self.download_token(who, id).await?;
        Ok(Reply::json(200, &json!({ "d": token })))
    }

    /// Sends the reader to a vault that holds the file, with a token for it.
    pub(super) async fn redirect(&self, who: &Authority, file: Download) -> Result<Reply> {
        let Some(vault) = self.vault_health.best_holder(&file.holders).await else {
            return Err(ItemError::NotFound("no vault that holds the File has a vault_url".into()));
        };
        let name: String = file.name.chars().take(MAX_NAME_CHARS).collect();
        let location = format!(
            "{url}?dbName={database}&fileId={id}&fileName={name}&vaultId={vault}&token={token}",
            url = escape_for_request_line(&self.context.url_for(who, &vault.url)),
            database = url_escape(&self.context.database),
            id = file.claims.file,
            name = url_escape(&name),
            vault = vault.id,
            token = self.tokens.download_token(&file.claims)?,
        );
        Ok(Reply::empty(302).with("Location", location).with("Cache-Control", "no-store"))
    }
}
