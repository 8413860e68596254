//! Derives the settings of the item server, the vault and the store from those of the command line.
//!
//! None of the three knows of flags, so each is given only the values that it needs.

use anyhow::Result;
use chunkvault_base::memory::MemoryPool;
use chunkvault_items::{ItemsLocation, ItemsSettings, PostgresUrl, TimeLimits};
use chunkvault_storage::store::{CloudSettings, Location};

use crate::settings::{Md5Mode, Settings, TooLargeToScan, UnattachedFiles, secret};
use crate::vault::{HookSettings, ScanSettings, VaultSettings};

impl From<&Settings> for ItemsSettings {
    /// Leaves out the passwords, PostgreSQL and the service for methods, whose secrets are never among the settings.
    fn from(settings: &Settings) -> Self {
        Self {
            data: settings.data.clone(),
            location: ItemsLocation::Folder(settings.data.clone()),
            database: settings.database.clone(),
            vault: settings.vault_id,
            public_url: settings.public_url.clone().unwrap_or_default(),
            admin_password: None,
            resets_admin_password: settings.reset_admin_password,
            service_password: None,
            max_nesting: settings.limits.max_nesting.into(),
            time_limits: TimeLimits {
                quick: TimeLimits::USUAL_QUICK,
                query: settings.limits.query_timeout,
                request: settings.limits.max_request_time,
                write_wait: settings.limits.max_write_wait,
            },
            memory: MemoryPool::new(settings.limits.request_memory()),
            unattached_files_are_private: settings.unattached_files == UnattachedFiles::Creator,
            min_password_length: settings.min_password_length,
            default_quota_bytes: settings.default_quota,
            methods: None,
        }
    }
}

impl From<&Settings> for VaultSettings {
    fn from(settings: &Settings) -> Self {
        Self {
            id: settings.vault_id,
            data: settings.data.clone(),
            first_database: None,
            existing_vault: settings.existing_vault.clone(),
            always_md5: settings.md5 == Md5Mode::Always,
            uses_commit_log: settings.commit_log,
            transaction_ttl: settings.transaction_ttl,
            trash_ttl: settings.trash_ttl,
            scrub_interval: settings.scrub_interval,
            scrub_bytes_per_second: settings.scrub_rate,
            replication_concurrency: settings.replication_concurrency,
            replication_bytes_per_second: settings.replication_bandwidth,
            max_file_bytes: settings.limits.max_file_size,
            max_files: settings.limits.max_files,
            max_ranges: settings.limits.max_ranges,
            max_open_transactions: settings.limits.max_open_transactions,
            max_open_files: settings.limits.max_connections.div_ceil(2),
            transaction_memory: settings.limits.transaction_memory(),
            min_free_bytes: settings.limits.min_free_disk,
            default_quota_bytes: settings.default_quota,
            scan: ScanSettings {
                max_bytes: settings.integrations.clamd_max_size,
                accepts_too_large: settings.integrations.clamd_too_large == TooLargeToScan::Accept,
            },
            hook: HookSettings {
                events: settings.integrations.hook_events(),
                max_backlog: settings.integrations.hook_backlog as u64,
                public_url: settings.public_url.clone().unwrap_or_default(),
            },
        }
    }
}

/// Returns an item database in PostgreSQL, with its password. This blocks.
pub fn postgres_location(url: PostgresUrl) -> Result<ItemsLocation> {
    Ok(ItemsLocation::Postgres { url, password: secret("CHUNKVAULT_ITEM_DATABASE_PASSWORD")? })
}

/// Returns where the store is: what `--store` names, or else `store/` in the data folder.
///
/// It makes no call to the store, but it blocks.
pub fn location(settings: &Settings) -> Result<Location> {
    let Some(store) = &settings.store else {
        return Ok(Location::Folder(settings.data.join("store")));
    };
    let cloud = CloudSettings {
        variables: unicode_variables().collect(),
        allow_instance_credentials: settings.instance_credentials,
        retry_time: settings.store_retry_time,
    };
    Ok(Location::parse(store, &cloud)?)
}

/// Returns the process's environment variables. One that is not Unicode is skipped, where `std::env::vars` would panic.
fn unicode_variables() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os().filter_map(|(name, value)| {
        let name = name.into_string().ok()?;
        let value = value.into_string().ok()?;
        Some((name, value))
    })
}
