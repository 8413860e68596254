//! The calls that list a vault's trash and bring files back from it.

use std::time::Duration;

use chunkvault_base::credentials::header_text;
use chunkvault_base::{FileId, Xxh3};
use http::{HeaderMap, Method};
use serde_json::Value;

use super::{Client, ClientError, Result, parse_json};
use crate::vault::TrashEntry;

/// A restore reads the whole file, and on a bucket also writes it.
const RESTORE_TIMEOUT: Duration = Duration::from_secs(86_400);

/// How much of a trash the caller may see and restore.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// All of it, as an operator does.
    Whole,
    /// The files that the signed-in user created or deleted.
    OwnFiles,
}

/// The trash of one vault, as one caller sees it.
#[derive(Clone)]
pub struct VaultTrash<'a> {
    pub client: &'a Client,
    pub vault_url: String,
    pub scope: Scope,
}

impl<'a> VaultTrash<'a> {
    /// Returns the trash at the client's own address, with the widest scope that the caller is allowed.
    pub async fn of_own_vault(client: &'a Client) -> Result<Self> {
        let whole = Self { client, vault_url: client.url.clone(), scope: Scope::Whole };
        // A query that finds nothing shows cheaply whether the operators' route is open to this caller.
        let query = format!("?fileId={}", FileId(0));
        match whole.each_entry(&query, 1, |_| Ok(())).await {
            Ok(()) => Ok(whole),
            Err(ClientError::Refused { status: 403, .. }) => Ok(Self { scope: Scope::OwnFiles, ..whole }),
            Err(error) if error.means_no_vault() => Ok(whole),
            Err(error) => Err(error),
        }
    }

    /// Passes up to `limit` entries to `each`, newest first and a page at a time. `query` starts with `?`.
    pub async fn each_entry<Failure: From<ClientError>>(
        &self,
        query: &str,
        limit: usize,
        mut each: impl FnMut(TrashEntry) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut page_query = query.to_string();
        let mut wanted = limit;
        while wanted > 0 {
            let url = format!("{}{page_query}", self.route("trash"));
            let response = self.client.get(&url).await?;
            let mut entries: Vec<TrashEntry> = parse_json(&response)?;
            entries.truncate(wanted);
            wanted -= entries.len();
            for entry in entries {
                each(entry)?;
            }

            let Some(next) = next_page_query(response.headers()) else { break };
            page_query = next;
        }
        Ok(())
    }

    /// Brings a file back, and returns its name. With `xxh3`, only bytes that have this digest will do.
    pub async fn restore(&self, id: FileId, xxh3: Option<Xxh3>) -> Result<String> {
        let mut url = format!("{}?fileId={id}", self.route("restore"));
        if let Some(xxh3) = xxh3 {
            url += &format!("&xxh3={xxh3}");
        }
        let request = self.client.json_request(Method::POST, &url, None)?;
        let response = self.client.retrying(|| self.client.send_with_timeout(&request, RESTORE_TIMEOUT)).await?;
        let restored: Value = parse_json(&response)?;
        Ok(restored["name"].as_str().unwrap_or_default().into())
    }

    fn route(&self, name: &str) -> String {
        let prefix = match self.scope {
            Scope::Whole => "admin",
            Scope::OwnFiles => "vault",
        };
        format!("{}/{prefix}/{name}", self.vault_url)
    }
}

/// Reads the query of the next page from a header of the form `Link: <?query>; rel="next"`.
fn next_page_query(headers: &HeaderMap) -> Option<String> {
    let link = header_text(headers, "link")?;
    let (query, _) = link.strip_prefix("<?")?.split_once('>')?;
    Some(format!("?{query}"))
}
