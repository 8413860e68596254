//! Changes that a client has given an id, so that sending one again does no harm.

use chunkvault_base::credentials::{Fingerprint, sha256};
use chunkvault_wire::text::excerpt;

use super::session::Session;
use crate::error::{ItemError, Result};

const REMEMBERED_SECONDS: u64 = 300;

impl Session<'_> {
    /// Fails if the caller has lately made a change with this id.
    pub fn refuse_repeat(&self, id: &str) -> Result<()> {
        if self.db.is_spent(self.who.actor.seq, &digest_of(id), self.context.environment.now_unix())? {
            return Err(ItemError::Repeated(format!("the change with the id {} has been made already", excerpt(id))));
        }
        Ok(())
    }

    /// Does the same, and gives this change the id. So the id is used up exactly if the change lands.
    pub fn name_this_change(&self, id: &str) -> Result<()> {
        self.refuse_repeat(id)?;
        let now_unix = self.context.environment.now_unix();
        self.db.spend(self.who.actor.seq, &digest_of(id), now_unix, now_unix + REMEMBERED_SECONDS)
    }
}

fn digest_of(id: &str) -> Fingerprint {
    sha256(format!("change {id}").as_bytes())
}
