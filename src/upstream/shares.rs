//! Asking the built-in item server what a share link or a ticket stands for.

use bytes::Bytes;
use chunkvault_wire::folders::requests::{Call, Open};
use chunkvault_wire::folders::{FOLDERS_PATH, Opened};
use http::Request;

use super::Upstream;
use super::error::{Result, UpstreamError};

impl Upstream {
    /// Returns one page of what a token lets its holder download.
    pub async fn open_shared(&self, call: &Open) -> Result<Opened> {
        let unusable = |error: String| UpstreamError::Unavailable(format!("it cannot open a link: {error}"));
        let request = Request::post(format!("{FOLDERS_PATH}/{}", Open::NAME))
            .header("content-type", "application/json")
            .body(Bytes::from(serde_json::to_vec(call).unwrap_or_default()));

        let response = self.server().send(request.map_err(|error| unusable(error.to_string()))?).await?;
        if !response.status().is_success() {
            return Err(UpstreamError::from_response(&response));
        }
        serde_json::from_slice(response.body()).map_err(|error| unusable(error.to_string()))
    }
}
