//! The failed sign-ins of each login, which only PostgreSQL keeps. Times go by its clock, so all nodes agree on them.
//!
//! Nothing that a caller is shown follows from these rows, so they do not count among the written ones.

use std::time::Duration;

use chunkvault_base::credentials::Fingerprint;

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;

/// Each new row clears away this many old ones, so the table needs no job of its own.
const CLEARED_AT_A_TIME: u32 = 8;

impl Transaction<'_> {
    /// Returns how often in a row a login has failed, and how long ago it last did.
    pub fn failed_sign_ins(&self, login: &Fingerprint) -> Result<Option<(u32, Duration)>> {
        let query = "SELECT failures, CAST(GREATEST(extract(epoch FROM clock_timestamp() - failed_at) * 1000, 0) AS BIGINT) \
                     FROM failed_sign_ins WHERE login = ?1";
        self.row(query, params![login], |row| Ok((row.get(0)?, Duration::from_millis(row.get(1)?))))
    }

    /// Notes that a login has just had the failure with this number. Some that are older than `kept_for` are forgotten.
    pub fn note_failed_sign_in(&self, login: &Fingerprint, failures: u32, kept_for: Duration) -> Result<()> {
        let clear = "DELETE FROM failed_sign_ins WHERE login IN \
                     (SELECT login FROM failed_sign_ins WHERE failed_at < now() - make_interval(secs => ?1) LIMIT ?2)";
        self.connection.execute(clear, params![kept_for.as_secs_f64(), CLEARED_AT_A_TIME])?;
        let statement = "INSERT INTO failed_sign_ins VALUES (?1, ?2, clock_timestamp()) \
                         ON CONFLICT (login) DO UPDATE SET failures = ?2, failed_at = clock_timestamp()";
        self.connection.execute(statement, params![login, failures])?;
        Ok(())
    }

    /// Forgets a login's failures.
    pub fn forget_failed_sign_ins(&self, login: &Fingerprint) -> Result<()> {
        self.connection.execute("DELETE FROM failed_sign_ins WHERE login = ?1", params![login])?;
        Ok(())
    }
}
