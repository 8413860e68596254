//! API keys. Only a digest of each key's secret is stored.

use chunkvault_base::credentials::Fingerprint;

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::database::visibility::Role;
use crate::error::Result;
use crate::item::Seq;

/// What is known of an API key, apart from its secret.
pub struct ApiKey {
    pub id: String,
    pub name: String,
    pub created_unix: u64,
    pub expires_unix: Option<u64>,
}

/// For whom a key's secret signs in, and until when.
pub struct KeyGrant {
    pub user: Seq,
    pub expires_unix: Option<u64>,
}

/// What people know a key by.
pub struct KeyLabel {
    pub name: String,
    pub owner: Seq,
}

impl Transaction<'_> {
    /// Returns a user's keys, oldest first.
    pub fn api_keys_of(&self, user: Seq) -> Result<Vec<ApiKey>> {
        let query = "SELECT id, name, created_on, expires_on FROM api_keys WHERE user = ?1 ORDER BY created_on";
        self.list(query, params![user], |row| {
            Ok(ApiKey { id: row.get(0)?, name: row.get(1)?, created_unix: row.get(2)?, expires_unix: row.get(3)? })
        })
    }

    /// Finds a key by the digest of its secret, whether or not it has expired.
    pub fn api_key_by_secret(&self, secret_hash: &Fingerprint) -> Result<Option<KeyGrant>> {
        let query = "SELECT user, expires_on FROM api_keys WHERE secret_hash = ?1";
        self.row(query, params![secret_hash], |row| Ok(KeyGrant { user: row.get(0)?, expires_unix: row.get(1)? }))
    }

    /// Finds a key by its id, if it is the reader's own or the reader is an admin.
    pub fn readable_api_key(&self, id: &str) -> Result<Option<KeyLabel>> {
        let query = "SELECT name, user FROM api_keys WHERE id = ?1 AND (user = ?2 OR ?3)";
        let is_admin = self.reader.role == Role::Admin;
        self.row(query, params![id, self.reader.user, is_admin], |row| {
            Ok(KeyLabel { name: row.get(0)?, owner: row.get(1)? })
        })
    }

    /// Stores a new key for a user.
    pub fn insert_api_key(&self, user: Seq, key: &ApiKey, secret_hash: &Fingerprint) -> Result<()> {
        let statement = "INSERT INTO api_keys (id, user, name, secret_hash, created_on, expires_on) \
                         VALUES (?1, ?2, ?3, ?4, ?5, ?6)";
        self.execute(statement, params![key.id, user, key.name, secret_hash, key.created_unix, key.expires_unix])
    }

    /// Deletes a key.
    pub fn delete_api_key(&self, id: &str) -> Result<()> {
        self.execute("DELETE FROM api_keys WHERE id = ?1", params![id])
    }
}
