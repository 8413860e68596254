//! OAuth's authorization codes and refresh tokens.

use chunkvault_base::credentials::Fingerprint;

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::Seq;

/// A code or a refresh token, with which one client gets access tokens for one user. `upgrade-to-2.sql` describes the fields.
pub struct Grant {
    pub id: String,
    pub user: Seq,
    pub password_version: i64,
    pub client: String,
    pub scope: String,
    pub secret_hash: Fingerprint,
    pub previous_hash: Option<Fingerprint>,
    pub renewed_unix: u64,
    pub expires_unix: u64,
    pub code_terms: Option<String>,
}

impl Transaction<'_> {
    /// Returns a grant, whether or not it has expired.
    pub fn grant(&self, id: &str) -> Result<Option<Grant>> {
        let query = "SELECT user, password_version, client, scope, secret_hash, previous_hash, renewed_on, expires_on, \
                     code_terms, id FROM grants WHERE id = ?1";
        self.row(query, params![id], |row| {
            Ok(Grant {
                id: row.get(9)?,
                user: row.get(0)?,
                password_version: row.get(1)?,
                client: row.get(2)?,
                scope: row.get(3)?,
                secret_hash: row.get(4)?,
                previous_hash: row.get(5)?,
                renewed_unix: row.get(6)?,
                expires_unix: row.get(7)?,
                code_terms: row.get(8)?,
            })
        })
    }

    /// Stores a grant, in place of any with its id.
    pub fn save_grant(&self, grant: &Grant) -> Result<()> {
        // It gets a new `rowid`, which tells the order of those that were renewed in one second.
        self.delete_grant(&grant.id)?;
        let statement = "INSERT INTO grants (id, user, password_version, client, scope, secret_hash, previous_hash, \
                         renewed_on, expires_on, code_terms) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)";
        let values = params![
            grant.id,
            grant.user,
            grant.password_version,
            grant.client,
            grant.scope,
            grant.secret_hash,
            grant.previous_hash,
            grant.renewed_unix,
            grant.expires_unix,
            grant.code_terms
        ];
        self.execute(statement, values)
    }

    /// Deletes a grant.
    pub fn delete_grant(&self, id: &str) -> Result<()> {
        self.execute("DELETE FROM grants WHERE id = ?1", params![id])
    }

    /// Deletes all of a user's grants but the `kept` ones that were renewed last.
    pub fn trim_grants(&self, user: Seq, kept: u32) -> Result<()> {
        let statement = "DELETE FROM grants WHERE rowid IN \
                         (SELECT rowid FROM grants WHERE user = ?1 ORDER BY renewed_on DESC, rowid DESC LIMIT ?3 OFFSET ?2)";
        self.execute(statement, params![user, kept, i64::MAX])
    }
}
