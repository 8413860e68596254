//! Makes the calls from one region's vault to another's, over HTTP.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, Region, VaultId};
use chunkvault_storage::Error as StorageError;
use chunkvault_wire::text::url_escape;
use futures_util::{StreamExt, TryStreamExt};
use http::{Method, Request};

use super::download::{FileInfo, IncomingFile};
use super::{ClientError, Result, download, open, parse_json, read};
use crate::upstream::http_client::HttpClient;
use crate::vault::{Access, CopyState, Fetched, Peers, Task};

/// Marks a download as another region's, which must not be relayed further.
pub const PEER_HEADER: &str = "x-chunkvault-peer";
/// How long to wait for the reply to a task. It comes within seconds, whether or not the task is done.
const TASK_TIMEOUT: Duration = Duration::from_secs(9);

/// The other regions, as a vault reaches them over the network.
pub struct HttpPeers {
    http: HttpClient,
    max_silence: Duration,
}

impl HttpPeers {
    /// Makes peers whose downloads fail when no byte has come for `max_silence`.
    pub fn new(http: HttpClient, max_silence: Duration) -> Self {
        Self { http, max_silence }
    }

    async fn download(&self, region: &Region, id: FileId, access: &Access, offset: u64) -> Result<Fetched> {
        let url = format!("{}?fileId={id}", region.url);
        let request = peer_request(Method::GET, region, url, access, offset)?;
        let uri = request.uri().clone();
        let response = open(&self.http, request, self.max_silence).await?;

        let IncomingFile { file, bytes } = IncomingFile::new(uri, response, offset, self.max_silence)?;
        let FileInfo { name, size, xxh3: Some(xxh3) } = file else {
            return Err(ClientError::Other("its ETag is no digest, so a copy could not be verified".into()));
        };
        let bytes = bytes.map_err(|error| StorageError::Damaged(error.to_string())).boxed();
        Ok(Fetched { name, size, xxh3, bytes })
    }

    async fn post_task(&self, region: &Region, id: FileId, access: &Access, task: Task) -> Result<CopyState> {
        self.post_replica(region, id, access, task_query(task)).await
    }

    /// `options` is the rest of the query, from its `&` on.
    async fn post_replica(&self, region: &Region, id: FileId, access: &Access, options: &str) -> Result<CopyState> {
        let url = format!("{}/vault/replica?fileId={id}{options}", region.base_url());
        let request = peer_request(Method::POST, region, url, access, 0)?;
        let uri = request.uri().clone();

        let response = open(&self.http, request, TASK_TIMEOUT).await?;
        let body = read(&uri, response).await?;
        parse_json(&body)
    }
}

#[async_trait::async_trait]
impl Peers for HttpPeers {
    async fn fetch(&self, region: &Region, id: FileId, access: &Access, offset: u64) -> Result<Fetched, String> {
        self.download(region, id, access, offset).await.map_err(|error| error.to_string())
    }

    async fn ask(&self, region: &Region, id: FileId, access: &Access, task: Task) -> Result<CopyState, String> {
        let error = match self.post_task(region, id, access, task).await {
            Ok(state) => return Ok(state),
            Err(error) => error,
        };

        // An address that does not lead to the region's vault is a definite no to a rescue, and not an outage.
        let is_wrong_address = error.means_no_vault() || error.code() == Some("wrong_vault");
        if task == Task::Rescue && is_wrong_address {
            return Ok(CopyState::Failed(error.to_string()));
        }
        Err(error.to_string())
    }

    async fn report_demand(&self, region: &Region, id: FileId, access: &Access, target: VaultId) -> Result<(), String> {
        // A vault that does not know this task takes it for a copy, which it holds already, and keeps its file.
        let options = format!("&task=demand&target={target}");
        match self.post_replica(region, id, access, &options).await {
            Ok(_) => Ok(()),
            Err(error) => Err(error.to_string()),
        }
    }
}

/// Returns the part of the query of `/vault/replica` that names a task, from its `&` on.
pub fn task_query(task: Task) -> &'static str {
    // A vault of format 1 knows only `verify`, and its yes to that is a proof too.
    match task {
        Task::Copy => "",
        Task::CopyAndVerify => "&verify=1",
        Task::Prove => "&verify=1&task=prove",
        Task::Rescue => "&verify=1&task=rescue",
    }
}

/// Makes a request that is marked as a region's and carries `access`. `url` must already have a query.
fn peer_request(
    method: Method,
    region: &Region,
    mut url: String,
    access: &Access,
    offset: u64,
) -> Result<Request<Bytes>> {
    if let Access::Token(token) = access {
        url.push_str(&format!("&token={}", url_escape(token)));
    }

    let mut request = download::request(method, &url, offset)
        .header(PEER_HEADER, "1")
        // A wrong address may lead to another vault, even this one, whose answer must not pass for that region's.
        .header("vaultid", region.id.to_string())
        .body(Bytes::new())?;
    if let Access::Credentials(credentials) = access {
        credentials.apply(request.headers_mut());
    }
    Ok(request)
}
