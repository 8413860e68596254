//! What the vault asks the built-in item server about its folders.

use bytes::Bytes;
use chunkvault_base::{Credentials, FileId};
use chunkvault_wire::folders::requests::{Call, List, Open};
use chunkvault_wire::folders::{FOLDERS_PATH, Opened, VaultPath};
use http::Request;

use super::Upstream;
use super::error::{Result, UpstreamError};

impl Upstream {
    /// Returns one page of what a share link or a ticket lets its holder download.
    pub async fn open_shared(&self, call: &Open) -> Result<Opened> {
        self.call_folders(call, None).await
    }

    /// Returns the File whose bytes the caller would get at a path, if there is one.
    pub async fn file_at(&self, credentials: &Credentials, path: VaultPath) -> Result<Option<FileId>> {
        match self.call_folders(&List { path, limit: Some(0), ..List::default() }, Some(credentials)).await {
            Ok(listing) => Ok(listing.entry.content.map(|content| content.file)),
            Err(UpstreamError::Refused { status: 404, .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn call_folders<C: Call>(&self, call: &C, credentials: Option<&Credentials>) -> Result<C::Reply> {
        let unusable = |error: String| UpstreamError::Unavailable(format!("it cannot {} a path: {error}", C::NAME));
        let mut request = Request::post(format!("{FOLDERS_PATH}/{}", C::NAME))
            .header("content-type", "application/json")
            .body(Bytes::from(serde_json::to_vec(call).unwrap_or_default()))
            .map_err(|error| unusable(error.to_string()))?;
        if let Some(credentials) = credentials {
            credentials.apply(request.headers_mut());
        }

        let response = self.server().send(request).await?;
        if !response.status().is_success() {
            return Err(UpstreamError::from_response(&response));
        }
        serde_json::from_slice(response.body()).map_err(|error| unusable(error.to_string()))
    }
}
