//! Calls from one region's vault to another's.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, Region};
use chunkvault_storage::Error as StorageError;
use chunkvault_wire::text::url_escape;
use futures_util::{StreamExt, TryStreamExt};
use http::Method;

use super::download::{Described, Remote};
use super::{ClientError, Result, download, open, parse_json, read};
use crate::upstream::http_client::HttpClient;
use crate::vault::{Access, CopyState, Fetched, Peers, Task};

/// Marks a download as another region's, which must not be relayed further.
pub const PEER_HEADER: &str = "x-chunkvault-peer";
/// A request to copy is answered within seconds, whether or not the copy is done.
const ASK_TIMEOUT: Duration = Duration::from_secs(9);

pub struct HttpPeers {
    http: HttpClient,
    silence: Duration,
}

impl HttpPeers {
    pub fn new(http: HttpClient, silence: Duration) -> Self {
        Self { http, silence }
    }
}

fn request(method: Method, region: &Region, url: String, access: &Access, offset: u64) -> Result<http::Request<Bytes>> {
    let url = match access {
        Access::Token(token) => format!("{url}&token={}", url_escape(token)),
        Access::Credentials(_) => url,
    };
    // A wrong address may lead to another vault, even this one, whose answer must not pass for that region's.
    let request =
        download::request(method, &url, offset).header(PEER_HEADER, "1").header("vaultid", region.id.to_string());
    let mut request = request.body(Bytes::new())?;
    if let Access::Credentials(credentials) = access {
        credentials.apply(request.headers_mut());
    }
    Ok(request)
}

#[async_trait::async_trait]
impl Peers for HttpPeers {
    async fn fetch(&self, region: &Region, id: FileId, access: &Access, offset: u64) -> Result<Fetched, String> {
        let fetch = async {
            let request = request(Method::GET, region, format!("{}?fileId={id}", region.url), access, offset)?;
            let Remote { file, bytes } = Remote::new(
                request.uri().clone(),
                open(&self.http, request, self.silence).await?,
                offset,
                self.silence,
            )?;
            let Described { name, size, xxh3: Some(xxh3) } = file else {
                return Err(ClientError::Other("its ETag is no digest, so a copy could not be verified".into()));
            };
            Ok(Fetched {
                name,
                size,
                xxh3,
                bytes: bytes.map_err(|error| StorageError::Damaged(error.to_string())).boxed(),
            })
        };
        fetch.await.map_err(|error| error.to_string())
    }

    async fn ask(&self, region: &Region, id: FileId, access: &Access, task: Task) -> Result<CopyState, String> {
        // A vault of format 1 knows only `verify`, and its yes to that is a proof too.
        let options = match task {
            Task::Copy => "",
            Task::CopyAndVerify => "&verify=1",
            Task::Prove => "&verify=1&task=prove",
            Task::Rescue => "&verify=1&task=rescue",
        };
        let ask = async {
            let url = format!("{}/vault/replica?fileId={id}{options}", region.base_url());
            let request = request(Method::POST, region, url, access, 0)?;
            parse_json(&read(&request.uri().clone(), open(&self.http, request, ASK_TIMEOUT).await?).await?)
        };
        let answer: Result<CopyState> = ask.await;
        match answer {
            Err(error) if task == Task::Rescue && (error.means_no_vault() || error.code() == Some("wrong_vault")) => {
                Ok(CopyState::Failed(error.to_string()))
            }
            other => other.map_err(|error| error.to_string()),
        }
    }
}
