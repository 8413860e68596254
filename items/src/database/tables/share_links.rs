//! The links by which people without an account download a file or a folder. Only a digest of each secret is stored.

use chunkvault_base::credentials::Fingerprint;

use crate::database::transaction::Transaction;
use crate::database::value::{Row, params};
use crate::error::Result;
use crate::item::Seq;

/// What is known of a link, apart from its secret.
pub struct StoredShareLink {
    pub id: String,
    pub node: Seq,
    /// Who has made it. It gives no more than they may read.
    pub user: Seq,
    pub expires_unix: u64,
}

const SELECT_LINKS: &str = "SELECT id, node, user, expires_on FROM share_links";

fn read_link(row: &Row<'_>) -> Result<StoredShareLink> {
    Ok(StoredShareLink { id: row.get(0)?, node: row.get(1)?, user: row.get(2)?, expires_unix: row.get(3)? })
}

impl Transaction<'_> {
    /// Finds a link by its id, whether or not it has expired.
    pub fn share_link(&self, id: &str) -> Result<Option<StoredShareLink>> {
        self.row(&format!("{SELECT_LINKS} WHERE id = ?1"), params![id], read_link)
    }

    /// Finds a link by the digest of its secret, whether or not it has expired.
    pub fn share_link_by_secret(&self, secret_hash: &Fingerprint) -> Result<Option<StoredShareLink>> {
        self.row(&format!("{SELECT_LINKS} WHERE secret_hash = ?1"), params![secret_hash], read_link)
    }

    /// Returns the links to a node, those that end first at the start.
    pub fn share_links_to(&self, node: Seq) -> Result<Vec<StoredShareLink>> {
        self.list(&format!("{SELECT_LINKS} WHERE node = ?1 ORDER BY expires_on"), params![node], read_link)
    }

    /// Stores a new link.
    pub fn insert_share_link(&self, link: &StoredShareLink, secret_hash: &Fingerprint) -> Result<()> {
        let statement = "INSERT INTO share_links (id, node, user, expires_on, secret_hash) VALUES (?1, ?2, ?3, ?4, ?5)";
        self.execute(statement, params![link.id, link.node, link.user, link.expires_unix, secret_hash])
    }

    /// Deletes a link.
    pub fn delete_share_link(&self, id: &str) -> Result<()> {
        self.execute("DELETE FROM share_links WHERE id = ?1", params![id])
    }
}
