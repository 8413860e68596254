//! What all sessions share.

use chunkvault_base::VaultId;
use chunkvault_base::environment::Environment;

use super::sorted_lists::SortedLists;
use crate::settings::ItemsSettings;

/// What every request needs besides the database. [`ItemsSettings`] describes the fields that come from there.
pub struct Context {
    pub database: String,
    pub vault: VaultId,
    pub public_url: String,
    pub max_nesting: usize,
    pub unattached_files_are_private: bool,
    pub min_password_length: usize,
    pub default_quota_bytes: Option<u64>,
    /// Whether there is a service that runs methods.
    pub has_methods: bool,
    pub environment: Environment,
    pub(super) sorted_lists: SortedLists,
}

impl Context {
    /// Takes from the settings what requests need, which leaves out the passwords.
    pub fn new(settings: &ItemsSettings, environment: Environment) -> Self {
        Self {
            database: settings.database.clone(),
            vault: settings.vault,
            public_url: settings.public_url.clone(),
            max_nesting: settings.max_nesting,
            unattached_files_are_private: settings.unattached_files_are_private,
            min_password_length: settings.min_password_length,
            default_quota_bytes: settings.default_quota_bytes,
            has_methods: settings.methods.is_some(),
            environment,
            sorted_lists: SortedLists::default(),
        }
    }
}
