//! Opening a vault: the guards against a wrong store, and recovery from the journal.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use chunkvault_base::environment::Environment;
use chunkvault_base::memory::MemoryPool;
use chunkvault_base::{BlobId, Database, NodeId, TransactionId};
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::staging::{Staging, StagingOptions};
use chunkvault_storage::store::{Identity, Location, NodeRecord, Store};
use chunkvault_storage::{BufferPool, Error as StorageError, FORMAT, HourlyLog, blocking, durable};
use serde_json::Value;

use super::error::failpoint;
use super::records::{Entry, Pairing, Phase, TransactionRecord};
use super::regions::Replication;
use super::running_clock::RunningClock;
use super::transaction::{Transaction, Upload};
use super::{ExistingVault, Peers, Vault, VaultSettings, records};
use crate::metrics::Metrics;
use crate::upstream::Upstream;

/// A copy of the journal's pairing, which outlives the journal.
const PAIRING_FILE: &str = "node.json";

fn read_pairing(record: Value, what: String) -> anyhow::Result<Pairing> {
    if let Some(found) = record["format"].as_u64().filter(|found| *found > FORMAT.into()) {
        bail!(StorageError::NewerFormat { what, found: found.try_into().unwrap_or(u32::MAX) });
    }
    serde_json::from_value(record).with_context(|| format!("{what} is unreadable"))
}

async fn read_pairing_file(data: &Path) -> anyhow::Result<Option<Pairing>> {
    let path = data.join(PAIRING_FILE);
    let record = match tokio::fs::read(&path).await {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        text => text.map_err(anyhow::Error::from).and_then(|text| Ok(serde_json::from_slice(&text)?)),
    };
    read_pairing(
        record.with_context(|| format!("cannot read {}", path.display()))?,
        format!("the data folder {}", data.display()),
    )
    .map(Some)
}

/// Returns the pairing, and whether the journal has been lost since the last start.
async fn pair(
    settings: &VaultSettings,
    in_folder: Option<Pairing>,
    journal: &Journal,
    store: &Store,
    environment: &Environment,
) -> anyhow::Result<(Pairing, bool)> {
    let in_journal = journal
        .get(records::PAIRING.into())
        .await?
        .map(|record| read_pairing(record, "the journal".into()))
        .transpose()?;
    let known = in_journal.clone().or(in_folder.clone());
    let stored = store.identity().await.context("cannot read the store; check its name, endpoint and credentials")?;
    let is_lost = in_journal.is_none() && in_folder.is_some();
    let identity = match (stored, &known) {
        (Some(identity), _) => identity,
        (None, Some(_)) => bail!(
            "the journal in {} belongs to a store with files, but this store is empty: it has no vault.meta/identity.json. \
             Is a mount missing, or --store wrong?",
            settings.data.display()
        ),
        (None, None) => {
            let new = Identity {
                store: BlobId(environment.random() as u64),
                vault: settings.id,
                database: settings.first_database.clone(),
            };
            match store.adopt_identity(&new).await {
                Err(error) if error.is_write_to_nothing() => {
                    bail!("the store's bucket does not exist; create it, or check --store")
                }
                other => other
                    .context("cannot write to the store; check its permissions, and that it allows create-only puts")?,
            }
        }
    };
    if [&in_journal, &in_folder].into_iter().flatten().any(|pairing| pairing.store != identity.store) {
        bail!(
            "the journal in {} belongs to another store than this one; check --store and --data",
            settings.data.display()
        );
    }
    if identity.vault != settings.id {
        bail!("the store belongs to vault {}, not {}; check --vault-id and --store", identity.vault, settings.id);
    }
    let node = known.map_or_else(|| NodeId(environment.random() as u32), |known| known.node);
    // Writing today's format into the pairing is what makes older versions refuse this folder.
    let pairing = Pairing { format: FORMAT, node, store: identity.store };
    if in_folder.as_ref() != Some(&pairing) {
        let (path, text) = (settings.data.join(PAIRING_FILE), serde_json::to_vec(&pairing)?);
        blocking(move || durable::write_private(&path, &text)).await?;
    }
    failpoint("upgrade.paired")?;
    if in_journal.as_ref() != Some(&pairing) {
        journal.write(Batch::default().put(records::PAIRING.into(), &pairing), Survives::PowerCut).await?;
    }
    Ok((pairing, is_lost))
}

impl Vault {
    /// Blocks.
    pub fn exists_in(data: &Path) -> bool {
        [PAIRING_FILE, "journal", "store/vault.meta"].iter().any(|part| data.join(part).exists())
    }

    /// The id of the node that has used this data folder, if one has.
    pub async fn node_of(data: &Path) -> anyhow::Result<Option<NodeId>> {
        Ok(read_pairing_file(data).await?.map(|pairing| pairing.node))
    }

    /// The id of the store that this data folder belongs to, if it has been used.
    pub async fn store_of(data: &Path) -> anyhow::Result<Option<BlobId>> {
        Ok(read_pairing_file(data).await?.map(|pairing| pairing.store))
    }

    /// Makes the folder's next start that of a new node. The caller holds the journal's lock. Blocks.
    pub fn forget_node_in(data: &Path) -> anyhow::Result<()> {
        // The journal first: without it and with the pairing, a start only takes the journal for lost.
        for entry in std::fs::read_dir(data.join("journal"))? {
            let entry = entry?;
            if entry.file_name() != "lock" {
                durable::remove_tree(&entry.path())?;
            }
        }
        Ok(durable::remove(&data.join(PAIRING_FILE))?)
    }

    pub async fn open(
        settings: VaultSettings,
        location: Location,
        upstream: Arc<Upstream>,
        peers: Arc<dyn Peers>,
        metrics: Arc<Metrics>,
        environment: Environment,
    ) -> anyhow::Result<Arc<Self>> {
        let in_folder = read_pairing_file(&settings.data).await?;
        let (data, buffers) = (settings.data.clone(), BufferPool::default());
        let direct_io = matches!(location, Location::Folder(_));
        let options = StagingOptions {
            min_free_bytes: settings.min_free_bytes,
            max_ranges: settings.max_ranges,
            max_open_files: settings.max_open_files,
            direct_io,
        };
        let pool = buffers.clone();
        let (journal, replies, staging) = blocking(move || {
            let journal = Journal::open(&data.join("journal"))?;
            Ok((
                journal,
                HourlyLog::open(&data.join("journal/replies"))?,
                Staging::open(&data.join("staging"), options, pool)?,
            ))
        })
        .await?;
        let mut store = Store::connect(location, buffers.clone()).await?;
        let (pairing, journal_was_lost) = pair(&settings, in_folder, &journal, &store, &environment).await?;
        store.upgrade().await.context("cannot upgrade the store")?;
        store.attach(staging.clone(), pairing.node, journal.clone()).await?;
        let clock = RunningClock::load(&journal, &environment).await?;
        let existing = match &settings.existing_vault {
            Some(root) => Some(ExistingVault::open(root).await?),
            None => None,
        };
        let vault = Arc::new(Self {
            node: pairing.node,
            replication: Replication::new(peers, &settings),
            transaction_memory: MemoryPool::new(settings.transaction_memory),
            settings,
            upstream,
            metrics,
            environment,
            tasks: Default::default(),
            clock,
            journal,
            replies,
            staging,
            store,
            buffers,
            existing,
            transactions: Default::default(),
            ended: Default::default(),
            claims: Default::default(),
            blob_md5s: Default::default(),
            node_urls: Default::default(),
            custody: Default::default(),
            jobs: Default::default(),
        });
        vault.spawn_job(RunningClock::keep_ticking(Arc::downgrade(&vault.clock)));
        if journal_was_lost {
            tracing::warn!(
                "the journal was lost, and is rebuilt: committed files are served from the store, and open uploads are gone"
            );
        }
        // The scrub is what gives the Files of format 1 their digests. A store has no recorded database until a
        // server of format 2 has got past this point, so a kill cannot make it skip the scrub.
        let is_upgrade = vault.recorded_database().await?.is_none() && !vault.stored_databases().await?.is_empty();
        vault.schedule_scrub(journal_was_lost || is_upgrade).await?;
        vault.load_transactions().await?;
        Ok(vault)
    }

    async fn load_transactions(&self) -> anyhow::Result<()> {
        for (key, record) in self.journal.scan(records::TRANSACTIONS.into()).all::<TransactionRecord>().await? {
            let id = records::id_in(&key).with_context(|| format!("the journal has the unknown key {key}"))?;
            self.transactions.lock().insert(Arc::new(Transaction::from_record(id, record, &self.transaction_memory)));
        }
        let (mut scan, mut staged_ids) = (self.journal.scan(records::ENTRIES.into()), HashSet::new());
        while let Some(slice) = scan.next::<Entry>().await? {
            let mut leftovers = Batch::default();
            for (key, entry) in slice {
                let owner = records::id_in::<TransactionId>(&key).and_then(|id| self.transactions.lock().get(id));
                match (owner, entry) {
                    (None, _) => leftovers = leftovers.delete(key),
                    (Some(owner), Entry::File { id, size, staged, blob, with_md5 }) => {
                        staged_ids.insert(staged);
                        let upload = Upload {
                            staged: self.staging.file(staged, size, with_md5),
                            blob,
                            with_md5,
                            is_recorded: true,
                            charge: Some(Arc::new(owner.memory.empty().into())),
                        };
                        upload.count_ranges();
                        // The store may share these bytes, so nothing may write to them, whatever the receipts say.
                        if owner.phase() == Some(Phase::InDoubt) {
                            upload.staged.freeze();
                        }
                        owner.state.lock().files.insert(id, upload);
                    }
                    (Some(owner), Entry::Claim(claim)) => {
                        // One whose blobs waited for a repeat had given the id up, and another may be in doubt with it.
                        let mut claims = self.claims.lock();
                        if owner.phase() == Some(Phase::InDoubt) || !claims.contains_key(&claim.key) {
                            claims.insert(claim.key.clone(), owner.clone());
                        }
                        owner.state.lock().claims.push(claim);
                    }
                    (Some(_), Entry::Receipt(_)) => {}
                }
            }
            self.journal.write(leftovers, Survives::Kill).await?;
        }
        self.staging.sweep(move |id| staged_ids.contains(&id)).await?;
        let transactions = self.transactions.lock().all();
        for transaction in transactions.iter().filter(|transaction| transaction.phase() == Some(Phase::Preparing)) {
            self.release_or_defer(transaction).await;
        }
        Ok(())
    }

    /// The `--database` of the store's last start, if that is known.
    pub async fn recorded_database(&self) -> anyhow::Result<Option<Database>> {
        Ok(self.store.identity().await?.and_then(|identity| identity.database))
    }

    /// The databases that the store has had files of.
    pub async fn stored_databases(&self) -> anyhow::Result<Vec<Database>> {
        Ok(self.store.databases().await?)
    }

    pub async fn record_database(&self) -> anyhow::Result<()> {
        let database = Some(self.upstream.database.clone());
        if let Some(identity) = self.store.identity().await?.filter(|identity| identity.database != database) {
            self.store.replace_identity(&Identity { database, ..identity }).await?;
        }
        Ok(())
    }

    /// Fails if one of the store's other nodes has another item server than this one.
    pub fn require_same_item_server(this: &NodeRecord, nodes: &[NodeRecord]) -> anyhow::Result<()> {
        // A node that had this address has been replaced by this one.
        let mut others = nodes.iter().filter(|other| other.id != this.id && other.url != this.url);
        // Two built-in item servers behind one public URL are still two.
        let differs = |other: &&NodeRecord| {
            !other.item_server.eq_ignore_ascii_case(&this.item_server)
                || this.hosts_item_server && other.hosts_item_server
        };
        let Some(other) = others.find(differs) else { return Ok(()) };
        bail!(
            "this node's item server is {}, but the store's other node at {} uses {}. All nodes of a vault need the same \
             --item-server; to change it, start each of them once with --switch-item-server",
            this.item_server,
            other.url,
            other.item_server
        )
    }

    /// Tells the vault's other nodes where this one is. `switching` allows an item server that differs from theirs.
    pub async fn register(
        &self,
        url: &str,
        item_server: &str,
        is_in_process: bool,
        switching: bool,
    ) -> anyhow::Result<()> {
        let nodes = self.store.nodes().await?;
        let record = NodeRecord {
            id: self.node,
            url: url.into(),
            item_server: item_server.into(),
            hosts_item_server: is_in_process,
        };
        if !switching {
            Self::require_same_item_server(&record, &nodes)?;
        }
        for replaced in nodes.iter().filter(|other| other.id != self.node && other.url == url) {
            self.store.unregister(replaced.id).await?;
        }
        if !nodes.contains(&record) {
            self.store.register(&record).await?;
        }
        Ok(())
    }

    /// Makes the journal durable for a clean stop.
    pub async fn close(&self) {
        self.clock.save().await;
        if let Err(error) = self.journal.write(Batch::default(), Survives::PowerCut).await {
            tracing::warn!(%error, "the journal did not close cleanly");
        }
    }
}
