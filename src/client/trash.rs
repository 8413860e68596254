//! The calls to one vault's trash.

use std::time::Duration;

use chunkvault_storage::FileId;
use http::Method;
use serde_json::Value;

use super::{Client, Result, parse_json, read};
use crate::upstream::credentials::header_text;
use crate::vault::TrashEntry;
use crate::wire::text::url_escape;

/// A restore reads the whole file, and on a bucket also writes it.
const RESTORE_TIMEOUT: Duration = Duration::from_secs(86_400);

#[derive(Clone)]
pub struct TrashOf<'a> {
    pub client: &'a Client,
    /// The vault's address.
    pub url: String,
    /// An operator's view, and not one user's.
    pub is_whole: bool,
}

pub struct Page {
    pub entries: Vec<TrashEntry>,
    /// The query of the next page.
    pub next: Option<String>,
}

impl TrashOf<'_> {
    fn route(&self, name: &str) -> String {
        format!("{}/{}/{name}", self.url, if self.is_whole { "admin" } else { "vault" })
    }

    /// `query` starts with `?`.
    pub async fn page(&self, query: &str) -> Result<Page> {
        let request = self.client.json_request(Method::GET, &format!("{}{query}", self.route("trash")), None)?;
        let response = self.client.send(&request).await?;
        let link = header_text(response.headers(), "link").unwrap_or_default();
        let next = link.strip_prefix("<?").and_then(|link| link.split_once('>')).map(|(query, _)| format!("?{query}"));
        Ok(Page { entries: parse_json(&response)?, next })
    }

    /// Returns the file's name.
    pub async fn restore(&self, id: FileId, entry: Option<&str>) -> Result<String> {
        let url = format!("{}?fileId={id}&entry={}", self.route("restore"), url_escape(entry.unwrap_or_default()));
        let request = self.client.json_request(Method::POST, &url, None)?;
        let call = async || read(request.uri(), self.client.open(&request, RESTORE_TIMEOUT).await?).await;
        let reply: Value = parse_json(&self.client.retrying(call).await?)?;
        Ok(reply["name"].as_str().unwrap_or_default().into())
    }
}
