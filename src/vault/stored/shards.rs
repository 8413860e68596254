//! The parts in which a whole store is listed.

use chunkvault_base::Database;
use chunkvault_storage::store::Store;

use crate::vault::error::Result;

/// Each shard that holds anything, with its database. A shard is the ids that share their first byte.
pub async fn all_shards(store: &Store) -> Result<Vec<(Database, u8)>> {
    let mut all = Vec::new();
    for database in store.databases().await? {
        for shard in store.shards(&database).await? {
            all.push((database.clone(), shard));
        }
    }
    Ok(all)
}
