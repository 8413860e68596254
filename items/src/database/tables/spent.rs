//! What a user can use only once within some time. Only a digest of each is stored.

use chunkvault_base::credentials::Fingerprint;

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::Seq;

/// Each new row clears away this many that have expired, so the table needs no job of its own.
const CLEARED_AT_A_TIME: u32 = 8;

impl Transaction<'_> {
    /// Whether a user has spent this, and that has not expired yet.
    pub fn is_spent(&self, user: Seq, digest: &Fingerprint, now_unix: u64) -> Result<bool> {
        let query = "SELECT 1 FROM spent WHERE user = ?1 AND digest = ?2 AND expires_on > ?3";
        self.has_rows(query, params![user, digest, now_unix])
    }

    /// Notes that a user has spent this.
    pub fn spend(&self, user: Seq, digest: &Fingerprint, now_unix: u64, expires_unix: u64) -> Result<()> {
        let clear = "DELETE FROM spent WHERE (user, digest) IN \
                     (SELECT user, digest FROM spent WHERE expires_on <= ?1 LIMIT ?2)";
        self.execute(clear, params![now_unix, CLEARED_AT_A_TIME])?;
        let statement = "INSERT INTO spent (user, digest, expires_on) VALUES (?1, ?2, ?3) \
                         ON CONFLICT (user, digest) DO UPDATE SET expires_on = ?3";
        self.execute(statement, params![user, digest, expires_unix])
    }
}
