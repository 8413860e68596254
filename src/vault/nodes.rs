//! The nodes of this vault: the processes that share its store, and find each other through it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use chunkvault_base::environment::Environment;
use chunkvault_base::expiring::Expiring;
use chunkvault_base::{NodeId, TransactionId};
use chunkvault_storage::store::{Manifest, NodeRecord, Store};

use super::error::Result;
use super::resources::Resources;

/// How long a node's address is used before it is read from the store again.
const URL_LIFETIME: Duration = Duration::from_secs(2);

/// How the record of a node begins its `item_server` if the items are in PostgreSQL. Their fingerprint follows, since
/// each node may reach one database by another URL.
pub const SHARED_ITEM_SERVER: &str = "the built-in one on the PostgreSQL database with the key";

/// What a node tells the others at its start.
pub struct Registration<'a> {
    pub url: &'a str,
    pub item_server: &'a str,
    /// Whether that item server is this node's own, with items that no other node has.
    pub hosts_item_server: bool,
    /// Allows an item server that differs from the other nodes'.
    pub is_switching: bool,
}

/// Knows which other nodes there are, where they listen, and what they may still be working on.
pub struct Nodes {
    own_id: NodeId,
    transaction_ttl: Duration,
    urls: Expiring<NodeId, Option<String>>,
    store: Arc<Store>,
    environment: Environment,
}

impl Nodes {
    pub(super) fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            own_id: resources.node,
            transaction_ttl: resources.settings.transaction_ttl,
            urls: Expiring::default(),
            store: resources.store.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// Where the node that owns a transaction listens, if that is another node. The address comes from the store
    /// alone, so that no caller can choose where its request is sent on to.
    pub async fn owner_url(&self, id: TransactionId) -> Result<Option<String>> {
        self.url_of(id.node()).await
    }

    /// Where a node listens. None for this one, and for one that the store does not know.
    pub async fn url_of(&self, node: NodeId) -> Result<Option<String>> {
        if node == self.own_id {
            return Ok(None);
        }
        if let Some(known) = self.urls.get(&node) {
            return Ok(known);
        }
        let url = self.store.node(node).await?.map(|record| record.url);
        self.urls.insert(node, url.clone(), URL_LIFETIME);
        Ok(url)
    }

    /// Tells the other nodes where this one is. It fails if they have another item server.
    pub async fn register(&self, registration: Registration<'_>) -> anyhow::Result<()> {
        let record = &NodeRecord {
            id: self.own_id,
            url: registration.url.into(),
            item_server: registration.item_server.into(),
            hosts_item_server: registration.hosts_item_server,
        };
        let nodes = self.store.nodes().await?;
        if !registration.is_switching {
            require_same_item_server(record, &nodes)?;
        }
        for other in &nodes {
            let is_replaced = other.id != record.id && other.url == record.url;
            if is_replaced {
                self.store.unregister(other.id).await?;
            }
        }
        if !nodes.contains(record) {
            self.store.register(record).await?;
        }
        Ok(())
    }

    /// The store's other nodes in the order of their addresses, whether or not they are running.
    pub async fn records_of_others(&self) -> Result<Vec<NodeRecord>> {
        let mut nodes = self.store.nodes().await?;
        nodes.retain(|node| node.id != self.own_id);
        nodes.sort_by(|one, other| one.url.cmp(&other.url));
        Ok(nodes)
    }

    /// The ids of those.
    pub(super) async fn others(&self) -> Result<HashSet<NodeId>> {
        Ok(self.records_of_others().await?.iter().map(|node| node.id).collect())
    }

    /// Whether one of the `others` might still be committing this manifest.
    pub(super) fn may_be_committing(&self, others: &HashSet<NodeId>, manifest: &Manifest) -> bool {
        others.contains(&manifest.transaction.node()) && !self.is_older_than_any_commit(manifest.created_unix)
    }

    /// Whether more than `--transaction-ttl` has passed since then. A time far ahead was a wrong clock's, and counts
    /// as old too. This goes by the machine's clock, so it may decide what goes to the trash, but never what leaves it.
    pub(super) fn is_older_than_any_commit(&self, unix: u64) -> bool {
        self.environment.now_unix().abs_diff(unix) > self.transaction_ttl.as_secs()
    }
}

/// Fails if one of the store's other nodes has another item server than this one.
pub fn require_same_item_server(this: &NodeRecord, nodes: &[NodeRecord]) -> anyhow::Result<()> {
    for other in nodes {
        // A node that had this address has been replaced by this one. But a new data folder is no reason for other items.
        let is_this_or_replaced = other.id == this.id || other.url == this.url;
        if is_this_or_replaced && !other.item_server.starts_with(SHARED_ITEM_SERVER) {
            continue;
        }
        // Two built-in item servers behind one public URL are still two.
        let both_host_one = this.hosts_item_server && other.hosts_item_server;
        if both_host_one || !other.item_server.eq_ignore_ascii_case(&this.item_server) {
            bail!(
                "this node's item server is {}, but the store's other node at {} uses {}. All nodes of a vault need \
                 the same --item-server or --item-database; to change it, start each of them once with --switch-item-server",
                this.item_server,
                other.url,
                other.item_server
            );
        }
    }
    Ok(())
}
