//! What the item server is started with.

use std::path::PathBuf;
use std::sync::Arc;

use chunkvault_base::VaultId;
use chunkvault_base::memory::MemoryPool;

use crate::database::{Location, TimeLimits};
use crate::method_service::MethodService;

/// The settings of the built-in item server.
#[derive(Clone)]
pub struct ItemsSettings {
    /// The data folder.
    pub data: PathBuf,
    /// Where the items are kept.
    pub location: Location,
    /// The name by which clients ask for this database.
    pub database: String,
    /// The stock vault, which is the one in this process.
    pub vault: VaultId,
    /// The address at which clients reach this process.
    pub public_url: String,
    /// The admin's password for a new database, or for a reset. With none, one is generated.
    pub admin_password: Option<String>,
    /// Whether this start sets the admin's password even if the database is not new.
    pub resets_admin_password: bool,
    /// The password of the stock vault's service account, if it is to have one.
    pub service_password: Option<String>,
    /// How deeply a request's JSON, XML and filters may nest.
    pub max_nesting: usize,
    pub time_limits: TimeLimits,
    /// The memory for the requests that bring no budget of their own.
    pub memory: MemoryPool,
    /// Whether a File that was never attached, and has no Permission, is kept from all but its creator and the admins.
    pub unattached_files_are_private: bool,
    /// In characters.
    pub min_password_length: usize,
    /// The quota of a User who has no `quota_bytes`.
    pub default_quota_bytes: Option<u64>,
    /// What runs the methods that clients call.
    pub methods: Option<Arc<dyn MethodService>>,
}
