//! The records that belong to no database: the store's identity, and the nodes that use it.

use chunkvault_base::NodeId;

use super::encoding::encode;
use super::{Identity, NodeRecord, Store, keys};
use crate::{Error, Result};

impl Store {
    /// Returns the store's identity, or `None` for a new store.
    pub async fn identity(&self) -> Result<Option<Identity>> {
        self.objects.record(&keys::identity()).await
    }

    /// Gives a new store this identity. Returns the one that it has afterwards, which is another node's if that came
    /// first.
    pub async fn adopt_identity(&self, identity: &Identity) -> Result<Identity> {
        let path = keys::identity();
        self.objects.create(&path, encode(identity)?).await?;
        self.identity().await?.ok_or_else(|| Error::Missing(path.to_string()))
    }

    /// Writes the identity again, in today's format. Older versions refuse the store from then on.
    pub async fn replace_identity(&self, identity: &Identity) -> Result<()> {
        self.objects.put(&keys::identity(), encode(identity)?).await
    }

    /// Returns a node's record, if it is registered.
    pub async fn node(&self, id: NodeId) -> Result<Option<NodeRecord>> {
        self.objects.record(&keys::node(id)).await
    }

    /// Returns the records of all registered nodes, whether or not they are running.
    pub async fn nodes(&self) -> Result<Vec<NodeRecord>> {
        let mut nodes = Vec::new();
        for name in self.objects.names_in(&keys::nodes(), "").await? {
            let Some(id) = keys::record_stem(&name).and_then(|stem| stem.parse().ok()) else { continue };
            if let Some(node) = self.node(id).await? {
                nodes.push(node);
            }
        }
        Ok(nodes)
    }

    /// Writes a node's record, in place of any earlier one.
    pub async fn register(&self, node: &NodeRecord) -> Result<()> {
        self.objects.put(&keys::node(node.id), encode(node)?).await
    }

    /// Removes a node's record.
    pub async fn unregister(&self, id: NodeId) -> Result<()> {
        self.objects.delete(&keys::node(id)).await
    }
}
