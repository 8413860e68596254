//! What the built-in item server tells about who holds how many bytes.

use serde::{Deserialize, Serialize};

use crate::VaultId;

/// Gives a [`Usage`], relative to `/Server`. With `?users=N` it is that of [`Whose::Largest`].
pub const USAGE_PATH: &str = "/Usage";
/// The property of a User that limits their bytes.
pub const QUOTA_PROPERTY: &str = "quota_bytes";
/// The most users that one [`Usage`] lists.
pub const MAX_LISTED_USERS: u32 = 10_000;

/// Whose usage is asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Whose {
    /// The caller's alone.
    Own,
    /// That of so many users who hold the most, and that of every vault. It needs an admin or a vault.
    Largest(u32),
}

/// The Files that exist, counted as they come and go.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// The largest first.
    pub users: Vec<UserUsage>,
    pub vaults: Vec<VaultUsage>,
}

/// The Files that one user has created.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UserUsage {
    /// None for the Files whose creator was no user, or has been deleted.
    pub id: Option<String>,
    pub login: Option<String>,
    pub files: u64,
    pub stored_bytes: u64,
    /// Their own quota, or else the default one.
    pub quota_bytes: Option<u64>,
}

/// The Files of which one vault holds a copy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VaultUsage {
    pub id: VaultId,
    pub name: String,
    pub files: u64,
    pub stored_bytes: u64,
}
