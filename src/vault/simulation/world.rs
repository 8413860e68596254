//! The machines of a run: an item server, three buckets and four nodes.

mod postgres;
mod template;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use chunkvault_base::environment::Environment;
use chunkvault_base::{Credentials, VaultId};
use chunkvault_items::{Items, ItemsLocation, ItemsSettings};
use chunkvault_storage::store::Location;
use http::Method;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::postgres::ScratchDatabase;
pub use self::template::template;
use self::template::{Template, call_items, copy_of_item_database, items_settings};
use super::actions::Clients;
use super::bucket::{Bucket, BucketClient};
use super::model::{Model, Verdict};
use super::network::{Network, Service};
use crate::upstream::{ServiceAccount, Upstream};
use crate::vault::{Code, Registration, Result, Vault, VaultSettings};

pub const NODES: usize = 4;
pub const REGIONS: usize = 3;
/// The logins of the clients. A user is known by their index here.
pub const USERS: [&str; 3] = ["admin", "ann", "bob"];
pub const ADMIN: usize = 0;
pub const TRANSACTION_TTL: Duration = Duration::from_secs(300);
pub const TRASH_TTL: Duration = Duration::from_secs(400);
/// When each run starts, since 1970.
const BEGINNING: Duration = Duration::from_secs(1_800_000_000);
/// The item server's place among the machines, which is after the nodes.
const ITEM_SERVER_MACHINE: usize = NODES;
/// The `initiator_type` and `replication_type` that a rule may have. A Move is listed twice, to be drawn more often.
const RULE_KINDS: [(&str, &str); 5] =
    [("onChange", "Copy"), ("onChange", "Move"), ("onChange", "Move"), ("onDemand", "Copy"), ("onDemand", "Move")];

/// Returns a node's region. Nodes 0 and 1 share the first region.
pub fn region_of(node: usize) -> usize {
    node.saturating_sub(1)
}

/// Returns the id of a region's vault.
pub fn vault_of(region: usize) -> VaultId {
    VaultId(region as u128 + 1)
}

/// Makes a folder, in memory where that is possible, since a run syncs thousands of times.
fn scratch_folder() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Returns a source of random numbers that the seed fixes.
fn seeded(seed: u64) -> Arc<dyn Fn() -> u128 + Send + Sync> {
    let random = Mutex::new(StdRng::seed_from_u64(seed));
    Arc::new(move || random.lock().random())
}

/// A real kill frees every lock. After a simulated one, sled's own threads may hold its lock for a moment of real
/// time, which would fail the next start at random.
fn wait_for_sled_to_close(journal: &Path) {
    let is_closed = chunkvault_storage::durable::lock_dir(journal).is_ok();
    if is_closed && let Ok(file) = std::fs::File::open(journal.join("db")) {
        file.lock().unwrap();
    }
}

/// A running node. Cancelling `power` ends its tasks wherever they are.
#[derive(Clone)]
struct Process {
    vault: Arc<Vault>,
    power: CancellationToken,
}

/// Everything that one run consists of.
pub struct World {
    pub seed: u64,
    pub prints_trace: bool,
    pub model: Mutex<Model>,
    pub clients: Mutex<Clients>,
    pub buckets: [Bucket; REGIONS],
    pub outages: Mutex<BTreeSet<Service>>,
    /// Whether the network stalls and loses calls.
    pub has_faults: AtomicBool,
    /// Each call holds a clone, so that the count of clones tells how many are under way.
    pub calls_under_way: Arc<()>,
    /// How wrong each node's clock is, in seconds. The last is the item server's.
    pub clock_errors: [AtomicI64; NODES + 1],
    began: Instant,
    template: &'static Template,
    items: Mutex<Option<Arc<Items>>>,
    /// None in a run on SQLite.
    postgres: Mutex<Option<ScratchDatabase>>,
    nodes: [Mutex<Option<Process>>; NODES],
    folder: tempfile::TempDir,
}

impl World {
    /// Starts the item server and all nodes, with replication rules that are drawn at random.
    pub async fn start(seed: u64, template: &'static Template, random: &mut StdRng) -> Arc<Self> {
        let world = Arc::new(Self {
            seed,
            prints_trace: std::env::var_os("TRACE").is_some(),
            model: Mutex::default(),
            clients: Mutex::default(),
            buckets: Default::default(),
            outages: Mutex::default(),
            has_faults: AtomicBool::new(false),
            calls_under_way: Arc::new(()),
            clock_errors: Default::default(),
            began: Instant::now(),
            template,
            items: Mutex::default(),
            postgres: Mutex::default(),
            nodes: Default::default(),
            folder: scratch_folder(),
        });
        world.start_items_from(&template.item_database).await;
        world.add_rules(random).await;
        for node in 0..NODES {
            world.start_node(node).await;
        }
        world.has_faults.store(random.random_ratio(3, 4), Ordering::SeqCst);
        world
    }

    /// Gives some pairs of regions a rule.
    async fn add_rules(&self, random: &mut StdRng) {
        for source in 0..REGIONS {
            for target in (0..REGIONS).filter(|target| *target != source) {
                let (initiator, kind) = RULE_KINDS.choose(random).unwrap();
                let rule = json!({
                    "source_id": vault_of(source),
                    "initiator_type": initiator,
                    "replication_type": kind,
                    "is_active": "1",
                    "ReplicationRuleTargetVault": [{ "related_id": vault_of(target) }],
                });
                if random.random_ratio(2, 5) {
                    self.log(format!("rule: {initiator} {kind} from region {source} to {target}"));
                    self.ask_items(Method::POST, "/odata/ReplicationRule", Some(rule)).await;
                }
            }
        }
    }

    /// Returns how long the run has lasted on its virtual clock.
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// Returns the time since 1970, without any machine's error.
    pub fn true_time(&self) -> Duration {
        BEGINNING + self.elapsed()
    }

    /// Returns the clock, randomness and tasks of one start of a machine. Cancelling `power` ends the tasks.
    fn environment(self: &Arc<Self>, machine: usize, power: CancellationToken) -> Environment {
        let world = self.clone();
        let clock = move || {
            let time = world.true_time();
            let error = world.clock_errors[machine].load(Ordering::SeqCst);
            Duration::new(time.as_secs().saturating_add_signed(error), time.subsec_nanos())
        };
        // Each machine, and each start of it, draws other numbers.
        let started_millis = self.elapsed().as_millis() as u64;
        let seed = (self.seed << 40) ^ (started_millis << 3) ^ machine as u64;
        Environment {
            clock: Arc::new(clock),
            randomness: seeded(seed),
            spawner: Arc::new(move |task| drop(tokio::spawn(power.clone().run_until_cancelled_owned(task)))),
        }
    }

    /// Returns a user's API key.
    pub fn credentials(&self, user: usize) -> Credentials {
        self.template.credentials[user].clone()
    }

    /// Returns the item server that is running.
    pub fn items(&self) -> Arc<Items> {
        self.items.lock().clone().unwrap()
    }

    /// Calls the item server as its admin, with no network between.
    pub async fn ask_items(&self, method: Method, path: &str, body: Option<Value>) -> Value {
        self.ask_items_as(ADMIN, method, path, body).await
    }

    /// Calls the item server as a user, with no network between.
    pub async fn ask_items_as(&self, user: usize, method: Method, path: &str, body: Option<Value>) -> Value {
        call_items(&self.items(), &self.credentials(user), method, path, body).await
    }

    /// Returns a copy of the item server's database.
    pub async fn back_up_items(&self) -> Vec<u8> {
        copy_of_item_database(&self.items()).await
    }

    /// Replaces the item server with one whose database is `backup`.
    pub async fn start_items_from(self: &Arc<Self>, backup: &[u8]) {
        let data = self.folder.path();
        *self.items.lock() = None;
        _ = std::fs::remove_dir_all(data.join("items"));
        std::fs::create_dir(data.join("items")).unwrap();
        std::fs::write(Items::path_in(data), backup).unwrap();

        let mut location = ItemsLocation::Folder(data.into());
        let postgres = ScratchDatabase::create();
        if let Some(postgres) = &postgres {
            location.copy_to(&postgres.location()).unwrap();
            location = postgres.location();
            self.count("item databases in PostgreSQL");
        }
        *self.postgres.lock() = postgres;

        let settings = ItemsSettings { data: data.into(), location, ..items_settings(&self.template.settings) };
        let environment = self.environment(ITEM_SERVER_MACHINE, CancellationToken::new());
        let items = Items::open(&settings, Arc::new(self.template.http.clone()), environment).await.unwrap();
        *self.items.lock() = Some(Arc::new(items));
    }

    /// Starts a node that is down. That may fail while the bucket misbehaves, and the node is then still down.
    pub async fn start_node(self: &Arc<Self>, node: usize) {
        if self.is_up(node) {
            return;
        }
        let power = CancellationToken::new();
        match self.open_vault(node, power.clone()).await {
            Ok(vault) => *self.nodes[node].lock() = Some(Process { vault, power }),
            Err(error) if self.has_faults.load(Ordering::SeqCst) || !self.outages.lock().is_empty() => {
                self.log(format!("node {node} does not start: {error}"));
            }
            Err(error) => self.fault("a node does not start", format!("node {node}: {error:#}")),
        }
    }

    async fn open_vault(self: &Arc<Self>, node: usize, power: CancellationToken) -> anyhow::Result<Arc<Vault>> {
        let data = self.folder.path().join(node.to_string());
        wait_for_sled_to_close(&data.join("journal"));
        let settings = VaultSettings {
            id: vault_of(region_of(node)),
            data,
            transaction_ttl: TRANSACTION_TTL,
            trash_ttl: TRASH_TTL,
            min_free_bytes: 0,
            ..VaultSettings::from(&self.template.settings)
        };

        let environment = self.environment(node, power);
        let network = Arc::new(Network { world: self.clone(), node });
        let metrics = Arc::new(crate::metrics::Metrics::default());
        let upstream = Arc::new(Upstream::new(
            network.clone(),
            settings.id,
            &self.template.settings.database,
            ServiceAccount::InProcess,
            environment.clone(),
            metrics.clone(),
        ));
        let store = Location::Bucket { objects: Arc::new(BucketClient { world: self.clone(), node }), cloud: None };

        let vault =
            Vault::open(settings, store, upstream, crate::vault::Services::only(network), metrics, environment).await?;
        let url = format!("node {node}");
        let registration =
            Registration { url: &url, item_server: "items", hosts_item_server: false, is_switching: false };
        vault.nodes.register(registration).await?;
        Ok(vault)
    }

    /// Ends a node's tasks wherever they are, as a kill would.
    pub fn kill_node(&self, node: usize) {
        if let Some(process) = self.nodes[node].lock().take() {
            process.power.cancel();
        }
    }

    /// Tells whether a node is running.
    pub fn is_up(&self, node: usize) -> bool {
        self.nodes[node].lock().is_some()
    }

    /// Runs `work` as a request to the node, which a kill cuts off.
    pub async fn on_node<T, Call: Future<Output = Result<T>>>(
        &self,
        node: usize,
        work: impl FnOnce(Arc<Vault>) -> Call,
    ) -> Result<T> {
        let down = || Code::NodeUnavailable.because("the node is down");
        let Process { vault, power } = self.nodes[node].lock().clone().ok_or_else(down)?;
        power.run_until_cancelled(work(vault)).await.ok_or_else(down)?
    }

    /// Waits until no call is under way.
    pub async fn fall_quiet(&self) {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            if Arc::strong_count(&self.calls_under_way) == 1 {
                return;
            }
        }
    }

    /// Stops every machine, and returns what the model has found.
    pub fn shut_down(&self) -> Verdict {
        for node in 0..NODES {
            self.kill_node(node);
        }
        *self.items.lock() = None;
        *self.postgres.lock() = None;
        std::mem::take(&mut self.model.lock().verdict)
    }
}
