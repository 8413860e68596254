//! The guards against a wrong store. At its first start a data folder is **paired** with one store, and every later
//! start refuses any other.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use chunkvault_base::environment::Environment;
use chunkvault_base::{BlobId, Database, NodeId};
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::{Identity, Store};
use chunkvault_storage::{Error as StorageError, FORMAT, blocking, durable};
use serde_json::Value;

use super::error::failpoint;
use super::records::{self, Pairing};
use super::resources::Resources;
use super::settings::VaultSettings;

/// A copy of the journal's pairing, which outlives the journal.
const PAIRING_FILE: &str = "node.json";

/// Whether a vault has ever used this data folder. It blocks on the disk.
pub fn has_been_used(data: &Path) -> bool {
    [PAIRING_FILE, "journal", "store/vault.meta"].iter().any(|part| data.join(part).exists())
}

/// The node and the store that this data folder belongs to, if it has been used. It refuses a newer format.
pub async fn read(data: &Path) -> anyhow::Result<Option<Pairing>> {
    let path = data.join(PAIRING_FILE);
    let cannot_read = || format!("cannot read {}", path.display());
    let text = match tokio::fs::read(&path).await {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        other => other.with_context(cannot_read)?,
    };
    let record = serde_json::from_slice(&text).with_context(cannot_read)?;
    let pairing = parse(record, format!("the data folder {}", data.display()))?;
    Ok(Some(pairing))
}

/// Makes the folder's next start that of a new node. The caller holds the journal's lock. It blocks on the disk.
pub fn forget(data: &Path) -> anyhow::Result<()> {
    // The journal first: without it and with the pairing, a start only takes the journal for lost.
    for entry in std::fs::read_dir(data.join("journal"))? {
        let entry = entry?;
        if entry.file_name() != "lock" {
            durable::remove_tree(&entry.path())?;
        }
    }
    Ok(durable::remove(&data.join(PAIRING_FILE))?)
}

/// What [`pair`] has found out.
pub(super) struct Paired {
    pub node: NodeId,
    /// The id in the store's identity.
    pub store: BlobId,
    /// Whether the folder has been used before, and its journal is gone.
    pub journal_was_lost: bool,
}

/// Checks that the data folder, its journal and the store belong together, and pairs them if they are new.
/// `in_folder` is what [`read`] has returned.
pub(super) async fn pair(
    settings: &VaultSettings,
    in_folder: Option<Pairing>,
    journal: &Journal,
    store: &Store,
    environment: &Environment,
) -> anyhow::Result<Paired> {
    let in_journal = match journal.get(records::PAIRING.into()).await? {
        Some(record) => Some(parse(record, "the journal".into())?),
        None => None,
    };
    let known = in_journal.as_ref().or(in_folder.as_ref());
    let data = settings.data.display();

    let stored = store.identity().await.context("cannot read the store; check its name, endpoint and credentials")?;
    let identity = match stored {
        Some(identity) => identity,
        None if known.is_some() => bail!(
            "the journal in {data} belongs to a store with files, but this store is empty: it has no \
             vault.meta/identity.json. Is a mount missing, or --store wrong?"
        ),
        None => create_identity(settings, store, environment).await?,
    };
    if in_journal.iter().chain(&in_folder).any(|pairing| pairing.store != identity.store) {
        bail!("the journal in {data} belongs to another store than this one; check --store and --data");
    }
    if identity.vault != settings.id {
        bail!("the store belongs to vault {}, not {}; check --vault-id and --store", identity.vault, settings.id);
    }

    let node = match known {
        Some(known) => known.node,
        None => NodeId(environment.random() as u32),
    };
    // Writing today's format into the pairing is what makes older versions refuse this folder.
    let pairing = Pairing { format: FORMAT, node, store: identity.store };
    if in_folder.as_ref() != Some(&pairing) {
        let path = settings.data.join(PAIRING_FILE);
        let text = serde_json::to_vec(&pairing)?;
        blocking(move || durable::write_private(&path, &text)).await?;
    }
    failpoint("upgrade.paired")?;
    if in_journal.as_ref() != Some(&pairing) {
        journal.write(Batch::default().put(records::PAIRING.into(), &pairing), Survives::PowerCut).await?;
    }
    Ok(Paired { node, store: identity.store, journal_was_lost: in_journal.is_none() && in_folder.is_some() })
}

/// Gives an empty store its identity. If another node is quicker, that node's counts.
async fn create_identity(
    settings: &VaultSettings,
    store: &Store,
    environment: &Environment,
) -> anyhow::Result<Identity> {
    let new = Identity {
        store: BlobId(environment.random() as u64),
        vault: settings.id,
        database: settings.first_database.clone(),
    };
    match store.adopt_identity(&new).await {
        Err(error) if error.is_write_to_nothing() => {
            bail!("the store's bucket does not exist; create it, or check --store")
        }
        other => other.context("cannot write to the store; check its permissions, and that it allows create-only puts"),
    }
}

/// `what` names the record's place, for an error.
fn parse(record: Value, what: String) -> anyhow::Result<Pairing> {
    // The format is read by itself, since a newer one may have other fields.
    if let Some(found) = record["format"].as_u64()
        && found > FORMAT.into()
    {
        bail!(StorageError::NewerFormat { what, found: found.try_into().unwrap_or(u32::MAX) });
    }
    serde_json::from_value(record).with_context(|| format!("{what} is unreadable"))
}

/// What the store knows of its databases, by which a start with a wrong `--database` is refused.
pub struct StoreDatabases {
    own: Database,
    store: Arc<Store>,
}

impl StoreDatabases {
    pub(super) fn new(resources: &Resources) -> Self {
        Self { own: resources.upstream.database.clone(), store: resources.store.clone() }
    }

    /// The `--database` of the store's last start, if that is known.
    pub async fn recorded(&self) -> anyhow::Result<Option<Database>> {
        Ok(self.store.identity().await?.and_then(|identity| identity.database))
    }

    /// The databases that the store has had files of.
    pub async fn with_files(&self) -> anyhow::Result<Vec<Database>> {
        Ok(self.store.databases().await?)
    }

    /// Records this start's `--database` in the store.
    pub async fn record_own(&self) -> anyhow::Result<()> {
        let database = Some(self.own.clone());
        if let Some(identity) = self.store.identity().await?
            && identity.database != database
        {
            self.store.replace_identity(&Identity { database, ..identity }).await?;
        }
        Ok(())
    }
}
