//! The built-in item server, called inside this process.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::Region;
use chunkvault_items::{Items, VaultProbe};
use http::{Request, Response};

use super::http_client::HttpClient;
use super::{ItemServer, SendError};

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

#[async_trait::async_trait]
impl ItemServer for Items {
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        Ok(self.serve(request).await)
    }

    async fn sign_in(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        Ok(Items::sign_in(self, request).await)
    }

    fn account_changes(&self) -> u64 {
        Items::account_changes(self)
    }
}

#[async_trait::async_trait]
impl VaultProbe for HttpClient {
    async fn is_up(&self, vault: &Region) -> bool {
        let Ok(probe) = Request::get(format!("{}/healthz", vault.base_url())).body(Bytes::new()) else { return false };
        self.fetch(probe, PROBE_TIMEOUT).await.is_ok_and(|reply| !reply.status().is_server_error())
    }
}
