//! The Files that callers have lately been shown, so that a repeated download need not ask the database.

use std::time::Duration;

use chunkvault_base::calls::Lookup;
use chunkvault_base::expiring::Expiring;
use chunkvault_base::{FileId, VaultId};

use crate::model::Seq;

/// Any change that could alter an answer voids it at once, so this only decides which answers make room for new ones.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
/// A File with a longer name is not remembered, which bounds the memory.
const MAX_NAME_BYTES: usize = 300;

/// Who has asked about which File, through which vault.
#[derive(PartialEq, Eq, Hash)]
pub struct Question {
    pub user: Seq,
    pub vault: VaultId,
    pub file: FileId,
}

/// The lookups that have found their File. Each holds only while the database's count of alterations is what it was
/// before the lookup began.
#[derive(Default)]
pub struct KnownFiles(Expiring<Question, (Lookup, u64)>);

impl KnownFiles {
    /// Returns the answer, if one is remembered from this count of alterations.
    pub fn get(&self, question: &Question, alterations: u64) -> Option<Lookup> {
        let (lookup, remembered_at) = self.0.get(question)?;
        (remembered_at == alterations).then_some(lookup)
    }

    /// Remembers an answer, unless it says that there is no such File. A new File does not count as an alteration.
    pub fn remember(&self, question: Question, lookup: &Lookup, alterations: u64) {
        if lookup.name().is_some_and(|name| name.len() <= MAX_NAME_BYTES) {
            self.0.insert(question, (lookup.clone(), alterations), REMEMBERED_FOR);
        }
    }
}
