//! The calls to one vault's trash.

use std::time::Duration;

use chunkvault_base::credentials::header_text;
use chunkvault_base::{FileId, Xxh3};
use http::Method;
use serde_json::Value;

use super::{Client, ClientError, Result, parse_json, read};
use crate::vault::TrashEntry;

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

impl TrashOf<'_> {
    fn route(&self, name: &str) -> String {
        format!("{}/{}/{name}", self.url, if self.is_whole { "admin" } else { "vault" })
    }

    /// Passes up to `most` entries to `each`, newest first and a page at a time. `query` starts with `?`.
    pub async fn each_entry<Failure: From<ClientError>>(
        &self,
        query: &str,
        mut most: usize,
        mut each: impl FnMut(TrashEntry) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut next = Some(query.to_string());
        while let Some(query) = next.filter(|_| most > 0) {
            let request = self.client.json_request(Method::GET, &format!("{}{query}", self.route("trash")), None)?;
            let response = self.client.send(&request).await?;
            let mut entries: Vec<TrashEntry> = parse_json(&response)?;
            entries.truncate(most);
            most -= entries.len();
            entries.into_iter().try_for_each(&mut each)?;
            let link = header_text(response.headers(), "link").unwrap_or_default();
            next = link.strip_prefix("<?").and_then(|link| link.split_once('>')).map(|(query, _)| format!("?{query}"));
        }
        Ok(())
    }

    /// Returns the file's name.
    pub async fn restore(&self, id: FileId, xxh3: Option<Xxh3>) -> Result<String> {
        let digest = xxh3.map(|xxh3| format!("&xxh3={xxh3}")).unwrap_or_default();
        let url = format!("{}?fileId={id}{digest}", self.route("restore"));
        let request = self.client.json_request(Method::POST, &url, None)?;
        let call = async || read(request.uri(), self.client.open(&request, RESTORE_TIMEOUT).await?).await;
        let reply: Value = parse_json(&self.client.retrying(call).await?)?;
        Ok(reply["name"].as_str().unwrap_or_default().into())
    }
}
