//! The settings that the vault's rules depend on.

use std::path::PathBuf;
use std::time::Duration;

use chunkvault_base::memory::MemoryLimits;
use chunkvault_base::{Database, VaultId};

use super::hooks::HookSettings;
use super::scanning::ScanSettings;

/// The part of the server's settings that concerns the vault. Most fields are the flag of the same name.
#[derive(Debug, Clone)]
pub struct VaultSettings {
    pub id: VaultId,
    pub data: PathBuf,
    /// What a new store records as its database at once, so that its identity is not written twice in one second.
    pub first_database: Option<Database>,
    pub existing_vault: Option<PathBuf>,
    pub always_md5: bool,
    pub uses_commit_log: bool,
    pub transaction_ttl: Duration,
    pub trash_ttl: Duration,
    pub scrub_interval: Duration,
    pub scrub_bytes_per_second: u64,
    pub replication_concurrency: usize,
    /// Zero for no limit.
    pub replication_bytes_per_second: u64,
    pub max_file_bytes: u64,
    pub max_files: usize,
    pub max_ranges: usize,
    pub max_open_transactions: usize,
    /// How many staged files keep a descriptor open between their chunks.
    pub max_open_files: usize,
    pub transaction_memory: MemoryLimits,
    pub min_free_bytes: u64,
    pub default_quota_bytes: Option<u64>,
    pub hook: HookSettings,
    pub scan: ScanSettings,
}
