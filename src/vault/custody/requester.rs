//! Who may see and restore what in the trash.

use chunkvault_base::Database;
use chunkvault_storage::store::Store;

use crate::upstream::Caller;
use crate::vault::error::Result;

/// Someone who looks into the trash.
#[derive(Clone)]
pub enum Requester {
    /// Sees and restores everything.
    Operator,
    /// Sees and restores the deleted Files that they created or deleted.
    User(Caller),
}

impl Requester {
    /// Whether they may see something that has these owners.
    pub(super) fn is_among(&self, owners: &[String]) -> bool {
        match self {
            Self::Operator => true,
            Self::User(caller) => owners.contains(&caller.user),
        }
    }

    /// The databases whose trash they may look into.
    pub(super) async fn databases(&self, store: &Store) -> Result<Vec<Database>> {
        match self {
            Self::Operator => Ok(store.databases().await?),
            Self::User(caller) => Ok(vec![caller.database.clone()]),
        }
    }
}
