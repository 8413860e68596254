//! The logins and password hashes of Users. They are kept apart from the items, so that no query can reach a hash.

use chunkvault_base::VaultId;

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::Seq;

/// What a login leads to.
pub struct Account {
    pub user: Seq,
    /// None for a user who has never been given a password.
    pub password_hash: Option<String>,
}

impl Transaction<'_> {
    /// Returns the account with exactly this login.
    pub fn account(&self, login: &str) -> Result<Option<Account>> {
        let query = "SELECT user, password_hash FROM accounts WHERE login = ?1";
        self.row(query, params![login], |row| Ok(Account { user: row.get(0)?, password_hash: row.get(1)? }))
    }

    /// Returns how often a user's password has been set, or none if the item has no account.
    pub fn password_version(&self, user: Seq) -> Result<Option<i64>> {
        self.value("SELECT password_version FROM accounts WHERE user = ?1", params![user])
    }

    /// Returns the vaults that name a user as their `service_user`.
    pub fn vaults_served_by(&self, user: Seq) -> Result<Vec<VaultId>> {
        // It starts from the Vaults, since anyone can make any number of links to a user.
        let query = "SELECT v.id FROM items v CROSS JOIN links k ON k.item = v.seq AND k.name = 'service_user' \
                     WHERE +k.target = ?1 AND v.type = 'Vault'";
        let ids: Vec<String> = self.column(query, params![user])?;
        Ok(ids.iter().filter_map(|id| id.parse().ok()).collect())
    }

    /// Whether there is an admin who may sign in.
    pub fn has_active_admin(&self) -> Result<bool> {
        let query = "SELECT seq FROM items WHERE type = 'User' \
                     AND CAST(props ->> '$.is_admin' AS TEXT) IN ('1', 'true') \
                     AND IFNULL(CAST(props ->> '$.logon_enabled' AS TEXT), '1') IN ('1', 'true') LIMIT 1";
        self.has_rows(query, params![])
    }

    /// Sets a user's login, and makes their account if they have none.
    pub fn set_login(&self, user: Seq, login: &str) -> Result<()> {
        let statement =
            "INSERT INTO accounts (user, login) VALUES (?1, ?2) ON CONFLICT (user) DO UPDATE SET login = ?2";
        self.execute(statement, params![user, login])
    }

    /// Stores a user's password hash, and raises their password version.
    pub fn set_password_hash(&self, user: Seq, hash: Option<&str>) -> Result<()> {
        let statement =
            "UPDATE accounts SET password_hash = ?2, password_version = password_version + 1 WHERE user = ?1";
        self.execute(statement, params![user, hash])
    }

    /// Deletes a user's account, with their API keys, their grants and their share links.
    pub fn delete_account(&self, user: Seq) -> Result<()> {
        self.execute("DELETE FROM accounts WHERE user = ?1", params![user])?;
        self.trim_grants(user, 0)?;
        self.execute("DELETE FROM share_links WHERE user = ?1", params![user])?;
        self.execute("DELETE FROM api_keys WHERE user = ?1", params![user])
    }
}
