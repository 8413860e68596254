//! What lies between a node and everything else: delays, stalls, outages, and lost requests and replies.

mod item_server;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, Region, VaultId};
use chunkvault_storage::Error as StorageError;
use futures_util::{StreamExt, TryStreamExt, stream};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::world::{NODES, World, region_of};
use crate::upstream::SendError;
use crate::vault::{Access, CopyState, Fetched, Peers, Recipient, Result, Task, Vault};

/// The longest that a request or a reply is held up.
pub const LONGEST_STALL: Duration = Duration::from_secs(10);
/// With faults on, one in this many requests and replies stalls.
const STALL_ODDS: u64 = 150;
/// A stall has one of this many lengths.
const STALL_LENGTHS: u64 = 97;
const LONGEST_USUAL_DELAY_MILLIS: u64 = 7;
/// With faults on, one in this many calls meets each bad [`Fate`].
const LOSS_ODDS: u64 = 200;

/// Something that a node calls, and that can have an outage.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Service {
    Items,
    /// A region's bucket.
    Bucket(usize),
    /// A region's vault, as the other regions reach it.
    Region(usize),
}

/// What the network does to one call.
#[derive(PartialEq, Eq)]
enum Fate {
    Delivered,
    NotSent,
    RequestLost,
    /// The call has its effect, and the caller never hears of that.
    ReplyLost,
}

/// All that is drawn for one call.
struct Journey {
    delay_there: Duration,
    delay_back: Duration,
    fate: Fate,
}

impl Journey {
    /// Takes each part from other bits of `chance`.
    fn draw(chance: u64, has_faults: bool) -> Self {
        let delay = |bits: u64| {
            if has_faults && bits.is_multiple_of(STALL_ODDS) {
                LONGEST_STALL.mul_f64((bits % STALL_LENGTHS) as f64 / STALL_LENGTHS as f64)
            } else {
                Duration::from_millis(1 + bits % LONGEST_USUAL_DELAY_MILLIS)
            }
        };
        let fate = match (chance >> 32) % LOSS_ODDS {
            0 if has_faults => Fate::NotSent,
            1 if has_faults => Fate::RequestLost,
            2 if has_faults => Fate::ReplyLost,
            _ => Fate::Delivered,
        };
        Self { delay_there: delay(chance & 0xFFFF), delay_back: delay(chance >> 16 & 0xFFFF), fate }
    }
}

impl World {
    /// Returns a number that depends only on the seed, the time and `what`, and so not on the order of one instant's
    /// tasks.
    fn chance(&self, what: &str) -> u64 {
        xxh3_64_with_seed(what.as_bytes(), self.seed << 32 ^ self.elapsed().as_millis() as u64)
    }

    /// Carries one call there and its answer back. `work` is what the service does, and runs only if the call arrives.
    pub async fn carry<T>(
        &self,
        node: usize,
        service: Service,
        what: String,
        work: impl Future<Output = T>,
    ) -> Result<T, SendError> {
        let what = format!("node {node} to {service:?}: {what}");
        let journey = Journey::draw(self.chance(&what), self.has_faults.load(Ordering::SeqCst));
        let _under_way = self.calls_under_way.clone();

        tokio::time::sleep(journey.delay_there).await;
        if journey.fate == Fate::NotSent || self.outages.lock().contains(&service) {
            self.log(format!("    {what}: not sent"));
            return Err(SendError::NotSent("an outage".into()));
        }
        if journey.fate == Fate::RequestLost {
            self.log(format!("    {what}: lost"));
            return Err(SendError::TimedOut);
        }

        self.log(format!("    {what}"));
        let answer = work.await;

        tokio::time::sleep(journey.delay_back).await;
        if journey.fate == Fate::ReplyLost {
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
        let mut nodes_in_turn = (0..NODES).map(|offset| (first + offset) % NODES);
        let node = nodes_in_turn.find(|&node| region_of(node) == region && world.is_up(node)).ok_or("it is down")?;

        let answer = world.carry(self.node, Service::Region(region), what, world.on_node(node, work)).await;
        answer.map_err(|error| error.to_string())?.map_err(|error| error.message)
    }
}

#[async_trait::async_trait]
impl Peers for Network {
    async fn fetch(&self, region: &Region, id: FileId, access: &Access, offset: u64) -> Result<Fetched, String> {
        let fetch = |vault: Arc<Vault>| async move {
            let download = vault.downloads.open(access.clone(), id, Recipient::Region).await?;
            let reading = vault.downloads.read(&download, offset..download.size).await?;
            let pieces: Vec<_> = reading.try_collect().await?;
            let bytes = stream::iter([Ok::<_, StorageError>(Bytes::from(pieces.concat()))]).boxed();
            Ok(Fetched { name: download.name, size: download.size, xxh3: download.xxh3, bytes })
        };
        self.call(region, format!("fetch {id}"), fetch).await
    }

    async fn ask(&self, region: &Region, id: FileId, access: &Access, task: Task) -> Result<CopyState, String> {
        let ask = |vault: Arc<Vault>| async move { vault.peer_tasks.serve(access.clone(), id, task).await };
        self.call(region, format!("{task:?} {id}"), ask).await
    }

    async fn report_demand(&self, region: &Region, id: FileId, access: &Access, target: VaultId) -> Result<(), String> {
        let report = |vault: Arc<Vault>| async move { vault.on_demand.take_report(access.clone(), id, target).await };
        self.call(region, format!("demand {id}"), report).await
    }
}
