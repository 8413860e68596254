//! Opening a vault: its disks first, then its components from the bottom up, then recovery from the journal.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use chunkvault_base::environment::Environment;
use chunkvault_storage::journal::Journal;
use chunkvault_storage::staging::{Staging, StagingOptions};
use chunkvault_storage::store::{Location, Store};
use chunkvault_storage::{BufferPool, HourlyLog, blocking};
use tokio::sync::Notify;

use super::Vault;
use super::aras_layout::{Exporter, Importer};
use super::background::{Job, Jobs, Tasks, Wake};
use super::backup::BackupSource;
use super::checking::{Checker, Examiner, Repairs, Scrub};
use super::commits::{Claims, Commits, DeclaredFiles, Doubts, Endings, Screening, commit_log};
use super::custody::{
    Destroyer, GoodCopies, Installer, Purge, Recovery, Removals, Republisher, Restores, TrashListing,
};
use super::download::Downloads;
use super::error::Result;
use super::existing::ExistingVault;
use super::hooks::{Delivery, Hook, NewsQueue, Questions};
use super::nodes::Nodes;
use super::one_step::OneStepUploads;
use super::pairing::{self, StoreDatabases};
use super::regions::{CopyQueue, Fetcher, Healing, Moves, OnDemand, PeerTasks, Replicas, Transfers};
use super::resources::Resources;
use super::resumable::ResumableUploads;
use super::running_clock::RunningClock;
use super::scanning::{Scanner, Scanning};
use super::settings::VaultSettings;
use super::status::Monitor;
use super::stored::{DamagedFiles, Evidence, Trash};
use super::topology::{NewFiles, OtherRegions, Peers, TopologyCache};
use super::transactions::{Admission, Transactions, Uploads};
use super::usage::UsageReports;
use crate::metrics::Metrics;
use crate::upstream::Upstream;

const SECOND: Duration = Duration::from_secs(1);

/// The other servers that a vault calls, besides its item server and its store.
pub struct Services {
    pub peers: Arc<dyn Peers>,
    pub hook: Option<Arc<dyn Hook>>,
    pub scanner: Option<Arc<dyn Scanner>>,
}

impl Services {
    /// For a vault that calls only its other regions.
    pub fn only(peers: Arc<dyn Peers>) -> Self {
        Self { peers, hook: None, scanner: None }
    }
}

impl Vault {
    /// Opens the data folder and the store, upgrades an older format, and recovers what the last stop interrupted.
    /// The background jobs do not run until they are started.
    pub async fn open(
        settings: VaultSettings,
        location: Location,
        upstream: Arc<Upstream>,
        services: Services,
        metrics: Arc<Metrics>,
        environment: Environment,
    ) -> anyhow::Result<Arc<Self>> {
        // This is read first, so that nothing is touched in a folder of a newer format.
        let in_folder = pairing::read(&settings.data).await?;
        let buffers = BufferPool::default();
        let DataFolder { journal, replies, staging } = DataFolder::open(&settings, &location, &buffers).await?;
        let mut store = Store::connect(location, buffers.clone()).await?;
        let paired = pairing::pair(&settings, in_folder, &journal, &store, &environment).await?;
        store.upgrade().await.context("cannot upgrade the store")?;
        store.attach(staging.clone(), paired.node, journal.clone()).await?;
        let log_filling = commit_log::open(&mut store, &settings, &paired, &journal).await?;

        let clock = RunningClock::load(&journal, &environment).await?;
        let existing = match &settings.existing_vault {
            Some(root) => Some(Arc::new(ExistingVault::open(root).await?)),
            None => None,
        };
        let tasks = Tasks::new(environment.clone());
        tasks.spawn_until_stop(Box::pin(RunningClock::keep_ticking(Arc::downgrade(&clock))));
        if paired.journal_was_lost {
            tracing::warn!(
                "the journal was lost, and is rebuilt: committed files are served from the store, and open uploads are gone"
            );
        }

        let resources = Resources {
            settings,
            node: paired.node,
            upstream,
            hook: services.hook,
            scanner: services.scanner,
            metrics,
            environment,
            tasks,
            clock,
            journal,
            replies,
            staging,
            store: Arc::new(store),
            existing,
            buffers,
        };
        let Assembled { vault, claims, scrub, news } = assemble(&resources, services.peers, log_filling);
        news.load().await?;

        // The scrub is what gives the Files of format 1 their digests. A store has no recorded database until a
        // server of format 2 has got past this point, so a kill cannot make it skip the scrub.
        let is_upgrade = vault.databases.recorded().await?.is_none() && !vault.databases.with_files().await?.is_empty();
        scrub.load(paired.journal_was_lost || is_upgrade).await?;
        vault.transactions.load().await?;
        claims.recover().await;
        Ok(Arc::new(vault))
    }
}

/// The parts of the data folder that the vault keeps open.
struct DataFolder {
    journal: Journal,
    replies: HourlyLog,
    staging: Arc<Staging>,
}

impl DataFolder {
    async fn open(
        settings: &VaultSettings,
        store: &Location,
        buffers: &BufferPool,
    ) -> chunkvault_storage::Result<Self> {
        let data = settings.data.clone();
        let buffers = buffers.clone();
        let options = StagingOptions {
            min_free_bytes: settings.min_free_bytes,
            max_ranges: settings.max_ranges,
            max_open_files: settings.max_open_files,
            // A bucket's upload reads the staged bytes again at once, so there they should stay in the cache.
            direct_io: matches!(store, Location::Folder(_)),
        };
        let open = move || {
            let journal = Journal::open(&data.join("journal"))?;
            let replies = HourlyLog::open(&data.join("journal/replies"))?;
            let staging = Staging::open(&data.join("staging"), options, buffers)?;
            Ok(Self { journal, replies, staging })
        };
        blocking(open).await
    }
}

/// The vault, and those of its inner components that have something to load.
struct Assembled {
    vault: Vault,
    claims: Arc<Claims>,
    scrub: Arc<Scrub>,
    news: Arc<NewsQueue>,
}

/// Builds every component. Each gets only those that stand above it here, so no two depend on each other.
fn assemble(resources: &Resources, peers: Arc<dyn Peers>, log_filling: Arc<Notify>) -> Assembled {
    // The operator's hook and virus scanner.
    let scanning = Scanning::new(resources);
    let questions = Questions::new(resources);
    let news = NewsQueue::new(resources);
    let delivery = Delivery::new(resources, &news);

    // What is known: of nodes, of stored files, and of regions.
    let nodes = Nodes::new(resources);
    let evidence = Evidence::new(resources);
    let trash = Trash::new(resources);
    let damaged = DamagedFiles::new(resources, &news);
    let topology = TopologyCache::new(resources);
    let new_files = NewFiles::new(resources, &topology);
    let other_regions = OtherRegions::new(resources, &topology, peers);

    // Transactions and their commits.
    let transactions = Transactions::new(resources);
    let uploads =
        Uploads::new(resources, &transactions, Admission::new(resources, &transactions, &questions, &scanning));
    let claims = Claims::new(resources, &transactions);
    let endings = Endings::new(resources, &transactions, &claims, &new_files, &news);
    let doubts = Doubts::new(resources, &transactions, &claims, &endings, &evidence, &trash);
    let declared_files = DeclaredFiles::new(resources, &uploads, &evidence);
    let screening = Screening::new(resources, &questions, &scanning);
    let commits = Commits::new(resources, &transactions, declared_files, &screening, &claims, &endings, &doubts);

    // The life of stored files.
    let good_copies = GoodCopies::new(&evidence, &doubts, &other_regions);
    let destroyer = Destroyer::new(resources, &evidence, &good_copies);
    let installer = Installer::new(resources, &claims, &endings, &doubts, &evidence, &trash, &nodes);
    let republisher =
        Republisher::new(resources, &transactions, &uploads, &endings, &installer, &destroyer, &trash, &nodes);
    let recovery = Recovery::new(resources, &republisher, &good_copies, &evidence, &trash, &damaged);
    let removals = Removals::new(resources, &recovery, &claims, &doubts, &evidence, &trash, &nodes, &news);
    let purge = Purge::new(resources, &destroyer, &recovery, &removals, &trash, &evidence, &nodes);
    let restores =
        Restores::new(resources, &removals, &recovery, &republisher, &good_copies, &claims, &evidence, &trash);

    // Replication.
    let fetcher =
        Fetcher::new(resources, &transactions, &uploads, &claims, &endings, &doubts, &topology, &other_regions);
    let transfers = Transfers::new(resources, fetcher, &endings);
    let replicas = Replicas::new(
        resources,
        &transfers,
        &uploads,
        &claims,
        &installer,
        &recovery,
        &good_copies,
        &evidence,
        &damaged,
        &topology,
        &other_regions,
    );
    let peer_tasks = PeerTasks::new(resources, replicas);
    let healing = Healing::new(resources, &damaged, &peer_tasks, &evidence);
    let copy_queue = CopyQueue::new(resources, &new_files, &topology, &other_regions, &evidence);
    let moves = Moves::new(resources, &topology, &other_regions, &doubts, &evidence, &trash);
    let on_demand = OnDemand::new(resources, &copy_queue, &peer_tasks, &topology, &other_regions);

    // Checking.
    let repairs = Repairs::new(
        resources,
        &recovery,
        &removals,
        &purge,
        &good_copies,
        &claims,
        &doubts,
        &evidence,
        &trash,
        &nodes,
    );
    let examiner = Examiner::new(resources, repairs, &claims, &doubts, &evidence, &damaged);
    let checker = Checker::new(resources, examiner, &nodes);
    let scrub = Scrub::new(resources, &checker, &nodes);

    // The background jobs.
    let settings = &resources.settings;
    let expiry_pause = quarter_of(settings.transaction_ttl, 10 * SECOND);
    let doubts_pause = quarter_of(settings.transaction_ttl, 3 * SECOND);
    let purge_pause = quarter_of(settings.trash_ttl, 3600 * SECOND).max(SECOND);
    let scrub_pause = quarter_of(settings.scrub_interval, 60 * SECOND);
    let mut list = vec![
        Job::new("expiry", &endings, Endings::expire, expiry_pause, Wake::Never),
        Job::new("doubts", &doubts, Doubts::settle_all, doubts_pause, Wake::Never),
        Job::new("removals", &removals, Removals::follow_all, 2 * SECOND, Wake::ByDeletions),
        Job::new("trash", &purge, Purge::run, purge_pause, Wake::By(trash.purge_due.clone())),
        Job::new("keys", &resources.upstream, load_token_keys, SECOND / 2, Wake::Never),
        Job::new("replication", &copy_queue, CopyQueue::replicate, SECOND / 2, Wake::By(new_files.work_queued.clone())),
        Job::new("moves", &moves, Moves::complete_all, SECOND, Wake::Never),
        Job::new("healing", &healing, Healing::heal_all, 5 * SECOND, Wake::By(damaged.added.clone())),
        Job::new("scrub", &scrub, Scrub::run_if_due, scrub_pause, Wake::Never),
        Job::new("commit-log", &resources.store, commit_log::settle, commit_log::SETTLING_PAUSE, Wake::By(log_filling)),
    ];
    if resources.hook.is_some() {
        list.push(Job::new("hook", &delivery, Delivery::run, SECOND / 2, Wake::By(news.added.clone())));
    }
    let jobs = Jobs::new(list, &resources.tasks, &resources.environment);

    // What only the server and the commands call.
    let usage = UsageReports::new(resources, &transactions, &scrub);
    let vault = Vault {
        id: settings.id,
        one_step: OneStepUploads::new(
            resources,
            &transactions,
            &uploads,
            &commits,
            &claims,
            &doubts,
            &removals,
            &evidence,
            &trash,
        ),
        resumable: ResumableUploads::new(resources, &transactions, &uploads, &commits),
        downloads: Downloads::new(resources, &transfers, &on_demand, &healing, &claims, &doubts, &evidence, &damaged),
        trash: TrashListing::new(resources, &removals, &trash),
        backups: BackupSource::new(resources, &healing, &evidence, &trash, &damaged),
        importer: Importer::new(resources, &transactions, &uploads, &claims, &endings, &evidence),
        exporter: Exporter::new(resources),
        monitor: Monitor::new(resources, &transactions, &copy_queue, &topology, &scrub, &jobs, &usage, &news, &nodes),
        usage,
        databases: StoreDatabases::new(resources),
        transactions,
        uploads,
        commits,
        screening,
        restores,
        purge,
        peer_tasks,
        on_demand,
        copy_queue,
        checker,
        nodes,
        jobs,
        upstream: resources.upstream.clone(),
        environment: resources.environment.clone(),
        tasks: resources.tasks.clone(),
        clock: resources.clock.clone(),
        journal: resources.journal.clone(),
        store: resources.store.clone(),
    };
    Assembled { vault, claims, scrub, news }
}

/// The pause of a job that watches for things which live for `lifetime`.
fn quarter_of(lifetime: Duration, longest: Duration) -> Duration {
    (lifetime / 4).clamp(SECOND / 4, longest)
}

/// Fetches the keys that verify download tokens ahead of need, so that a token works while the item server is down.
async fn load_token_keys(upstream: Arc<Upstream>) -> Result<()> {
    Ok(upstream.load_token_keys().await?)
}
