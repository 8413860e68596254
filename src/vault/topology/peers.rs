//! What one region's vault asks of another's.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileId, Region, VaultId, Xxh3};
use chunkvault_storage::ByteStream;
use serde::{Deserialize, Serialize};

use super::cache::{TopologyCache, USUAL_MAX_AGE};
use crate::upstream::Upstream;
use crate::vault::access::Access;
use crate::vault::error::{Code, Error, Result};
use crate::vault::resources::Resources;

/// The pause before a region that is still at work is asked again.
const POLLING_PAUSE: Duration = Duration::from_millis(100);

/// Carries calls to the other regions' vaults. An error is a sentence for the operator.
#[async_trait::async_trait]
pub trait Peers: Send + Sync {
    /// The region's own copy, from `offset` on.
    async fn fetch(&self, region: &Region, id: FileId, access: &Access, offset: u64) -> Result<Fetched, String>;

    /// Starts a task at the region, or asks how it stands.
    async fn ask(&self, region: &Region, id: FileId, access: &Access, task: Task) -> Result<CopyState, String>;

    /// Tells the region that its file has been read at `target`, so that it applies its on-demand rules.
    async fn report_demand(&self, region: &Region, id: FileId, access: &Access, target: VaultId) -> Result<(), String>;
}

/// What one region asks of another about a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Task {
    /// Get a copy, if a rule allows that.
    Copy,
    /// The same, and read a copy that is there already before saying so.
    CopyAndVerify,
    /// Read the copy that is there against its digest, and fetch nothing.
    Prove,
    /// The asker has lost its copy. Serve the file from the trash, if no vault has a good one.
    Rescue,
}

/// Another region's copy of a file, as it arrives.
pub struct Fetched {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    pub bytes: ByteStream,
}

/// A region's answer to a [`Task`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CopyState {
    /// The region's copy is durable, and recorded as Located.
    Held,
    /// The region is still at work.
    Copying,
    /// The region is up, but this file gave it trouble.
    Failed(String),
}

/// Calls other regions in this vault's name.
pub struct OtherRegions {
    peers: Arc<dyn Peers>,
    topology: Arc<TopologyCache>,
    upstream: Arc<Upstream>,
}

impl OtherRegions {
    pub fn new(resources: &Resources, topology: &Arc<TopologyCache>, peers: Arc<dyn Peers>) -> Arc<Self> {
        Arc::new(Self { peers, topology: topology.clone(), upstream: resources.upstream.clone() })
    }

    /// What this vault shows another region to get at a file. With the built-in item server that is a token for the
    /// one file, which cannot be used to act as this vault.
    pub async fn access_to(&self, id: FileId) -> Result<Access> {
        let is_built_in = self.upstream.is_built_in().await?;
        let credentials = self.upstream.service_credentials().await?;
        match credentials {
            Some(credentials) if !is_built_in => Ok(Access::Credentials(credentials)),
            _ => Ok(Access::Token(self.upstream.download_token(id).await?)),
        }
    }

    /// Starts to read the region's own copy, from `offset` on.
    pub async fn fetch(&self, region: &Region, id: FileId, access: &Access, offset: u64) -> Result<Fetched, String> {
        self.peers.fetch(region, id, access, offset).await
    }

    /// Starts a task at the region, or asks how it stands. None when the File is gone.
    pub async fn ask(&self, region: &Region, id: FileId, task: Task) -> Result<Option<CopyState>> {
        let access = match self.access_to(id).await {
            Ok(access) => access,
            Err(error) if error.code == Code::NotFound => return Ok(None),
            Err(error) => return Err(error),
        };
        match self.peers.ask(region, id, &access, task).await {
            Ok(state) => Ok(Some(state)),
            Err(cause) => Err(unavailable(region, &cause)),
        }
    }

    /// Tells the region that its file has been read at `target`. It returns once the region has noted that.
    pub async fn report_demand(&self, region: &Region, id: FileId, target: VaultId) -> Result<()> {
        let access = self.access_to(id).await?;
        let reported = self.peers.report_demand(region, id, &access, target).await;
        reported.map_err(|cause| unavailable(region, &cause))
    }

    /// Asks a vault to do a task, and waits for as long as it is at work.
    pub async fn ask_until_done(&self, vault: VaultId, id: FileId, task: Task) -> Result<CopyState> {
        let topology = self.topology.get(USUAL_MAX_AGE).await?;
        let Some(region) = topology.region(vault) else {
            return Code::RegionUnavailable.fail(format!("the item server gives no address for vault {vault}"));
        };
        loop {
            match self.ask(region, id, task).await? {
                Some(CopyState::Copying) => tokio::time::sleep(POLLING_PAUSE).await,
                Some(state) => return Ok(state),
                None => return Code::Busy.fail(format!("File {id} has just been deleted")),
            }
        }
    }
}

fn unavailable(region: &Region, cause: &str) -> Error {
    Code::RegionUnavailable.because(format!("region {:?}: {cause}", region.name))
}
