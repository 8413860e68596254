//! What a server says of itself before it is backed up. The server writes these types, and the backup reads them.

use chunkvault_base::VaultId;
use serde::{Deserialize, Serialize};

use crate::vault::StoreSummary;

/// The server that a backup is of, as `GET /admin/backup` describes it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Source {
    /// The format of the server's stored data.
    pub format: u32,
    pub vault: VaultId,
    pub database: String,
    pub items: ItemsAt,
    pub service_user: Option<String>,
    /// An item server that runs alone has no store.
    pub store: Option<StoreSummary>,
}

/// Where a server's items are kept, which decides whether the backup can have a copy of them.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ItemsAt {
    /// In this server's built-in item server. The fingerprint tells its database from any other.
    Here { fingerprint: String },
    /// In the built-in item server of another process, to which the vault passes on the request for a copy.
    BuiltInElsewhere { url: String },
    /// In an item server from which the vault cannot get a copy.
    Foreign { url: String },
}
