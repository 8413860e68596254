//! What lies between a node and everything else: delays, stalls, outages, and lost requests and replies.

mod item_server;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, Region};
use chunkvault_storage::Error as StorageError;
use futures_util::{StreamExt, TryStreamExt, stream};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::world::{NODES, World, region_of};
use crate::upstream::SendError;
use crate::vault::{Access, CopyState, Fetched, Peers, Recipient, Result, Task, Vault};

pub const LONGEST_STALL: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Service {
    Items,
    Bucket(usize),
    /// A region's vault, as the other regions reach it.
    Region(usize),
}

impl World {
    /// A number that depends only on the seed, the time and `what`, and so not on the order of one instant's tasks.
    fn chance(&self, what: &str) -> u64 {
        xxh3_64_with_seed(what.as_bytes(), self.seed << 32 ^ self.elapsed().as_millis() as u64)
    }

    /// Carries one call there and its answer back.
    pub async fn carry<T>(
        &self,
        node: usize,
        service: Service,
        what: String,
        work: impl Future<Output = T>,
    ) -> Result<T, SendError> {
        let what = format!("node {node} to {service:?}: {what}");
        let chance = self.chance(&what);
        let has_faults = self.has_faults.load(Ordering::SeqCst);
        let delay = |bits: u64| match has_faults && bits.is_multiple_of(150) {
            true => LONGEST_STALL.mul_f64((bits % 97) as f64 / 97.0),
            false => Duration::from_millis(1 + bits % 7),
        };
        let _under_way = self.calls_under_way.clone();
        tokio::time::sleep(delay(chance & 0xFFFF)).await;
        let fate = if has_faults { (chance >> 32) % 200 } else { u64::MAX };
        if fate == 0 || self.outages.lock().contains(&service) {
            self.log(format!("    {what}: not sent"));
            return Err(SendError::NotSent("an outage".into()));
        }
        if fate == 1 {
            self.log(format!("    {what}: lost"));
            return Err(SendError::TimedOut);
        }
        self.log(format!("    {what}"));
        let answer = work.await;
        tokio::time::sleep(delay(chance >> 16 & 0xFFFF)).await;
        if fate == 2 {
            self.log(format!("    {what}: its reply is lost"));
            return Err(SendError::Lost("a broken connection".into()));
        }
        Ok(answer)
    }
}

/// One node's way to the item server and to the other regions.
pub struct Network {
    pub world: Arc<World>,
    pub node: usize,
}

impl Network {
    /// Calls any of the region's nodes that is up, as a balancer would.
    async fn call<T, Call: Future<Output = Result<T>>>(
        &self,
        region: &Region,
        what: String,
        work: impl FnOnce(Arc<Vault>) -> Call,
    ) -> Result<T, String> {
        let world = &self.world;
        let region = region.id.0 as usize - 1;
        let first = world.chance(&what) as usize % NODES;
        let nodes = (0..NODES).map(|offset| (first + offset) % NODES).filter(|node| region_of(*node) == region);
        let node = nodes.into_iter().find(|node| world.is_up(*node)).ok_or("it is down")?;
        let answer = world.carry(self.node, Service::Region(region), what, world.on_node(node, work)).await;
        answer.map_err(|error| error.to_string())?.map_err(|error| error.message)
    }
}

#[async_trait::async_trait]
impl Peers for Network {
    async fn fetch(&self, region: &Region, id: FileId, access: &Access, offset: u64) -> Result<Fetched, String> {
        let fetch = |vault: Arc<Vault>| async move {
            let download = vault.downloads.open(access.clone(), id, Recipient::Region).await?;
            let pieces = vault.downloads.read(&download, offset..download.size).await?.try_collect::<Vec<_>>().await?;
            let bytes = stream::iter([Ok::<_, StorageError>(Bytes::from(pieces.concat()))]).boxed();
            Ok(Fetched { name: download.name, size: download.size, xxh3: download.xxh3, bytes })
        };
        self.call(region, format!("fetch {id}"), fetch).await
    }

    async fn ask(&self, region: &Region, id: FileId, access: &Access, task: Task) -> Result<CopyState, String> {
        let ask = |vault: Arc<Vault>| async move { vault.peer_tasks.serve(access.clone(), id, task).await };
        self.call(region, format!("{task:?} {id}"), ask).await
    }
}
