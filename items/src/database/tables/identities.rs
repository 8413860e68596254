//! Which Identities each user belongs to.

use super::declarations::{is_effective, is_in_force};
use super::permissions::STRANGER;
use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::Seq;
use crate::item::names::IDENTITY;

/// The setting with the row number of the Identity to which everybody belongs.
const WORLD_SETTING: &str = "world";
/// The row number under which this process reads.
const THIS_PROCESS: Seq = 0;

/// Returns a query for the Identities in force that are aliases of a user.
fn aliases_of(user: &str) -> String {
    format!(
        "SELECT i.seq FROM items r CROSS JOIN items i ON i.seq = r.related \
         WHERE r.source = {user} AND r.type = 'Alias' AND {}",
        is_effective("i", IDENTITY)
    )
}

impl Transaction<'_> {
    /// Returns the Identity to which everybody belongs, once there is one.
    pub fn world(&self) -> Result<Option<Seq>> {
        self.number_setting(WORLD_SETTING)
    }

    /// Makes an Identity the one to which everybody belongs.
    pub fn set_world(&self, world: Seq) -> Result<()> {
        self.set_setting(WORLD_SETTING, world.to_string().as_bytes())?;
        let statement = "INSERT INTO memberships SELECT user, ?1 FROM accounts \
                         UNION ALL VALUES (?2, ?1), (?3, ?1) ON CONFLICT DO NOTHING";
        self.execute(statement, params![world, STRANGER, THIS_PROCESS])
    }

    /// Returns the Identities that stand for a user. There is one, unless an admin has added more.
    pub fn aliases(&self, user: Seq) -> Result<Vec<Seq>> {
        self.column(&aliases_of("?1"), params![user])
    }

    /// Returns the users for whom no Identity stands.
    pub fn users_without_alias(&self) -> Result<Vec<Seq>> {
        self.column(&format!("SELECT user FROM accounts u WHERE NOT EXISTS ({})", aliases_of("u.user")), params![])
    }

    /// Returns the users who belong to an Identity, or the user themselves.
    pub fn users_in(&self, identity: Seq) -> Result<Vec<Seq>> {
        self.column("SELECT user FROM memberships WHERE identity = ?1", params![identity])
    }

    /// Works out again from the items what a user belongs to. A deleted user belongs to nothing.
    pub fn refresh_memberships(&self, user: Seq) -> Result<()> {
        self.execute("DELETE FROM memberships WHERE user = ?1", params![user])?;
        if user > THIS_PROCESS && !self.exists(user)? {
            return Ok(());
        }
        // UNION drops what has been seen, so groups may contain each other.
        let query = format!(
            "WITH RECURSIVE own (identity) AS (SELECT ?1 UNION SELECT IFNULL(?2, ?1) UNION {} UNION \
             SELECT g.seq FROM own CROSS JOIN items r INDEXED BY items_by_related ON r.related = own.identity \
             CROSS JOIN items g ON g.seq = r.source WHERE r.type = 'Member' AND {} AND {}) SELECT identity FROM own",
            aliases_of("?1"),
            is_in_force("r"),
            is_effective("g", IDENTITY)
        );
        for identity in self.column::<Seq>(&query, params![user, self.world()?])? {
            self.execute("INSERT INTO memberships VALUES (?1, ?2)", params![user, identity])?;
        }
        Ok(())
    }
}
