//! Making a backup: bringing a data folder up to date with a running server, through its admin routes.
//!
//! The earlier backup in the folder stays usable until the new one is, because of this order:
//!
//! 1. A copy of the item database is fetched and set aside ([`snapshot`]). Every File in it was committed before the
//!    next step.
//! 2. New bytes are fetched and verified ([`copying`]). Nothing is removed, and only a damaged blob is replaced.
//! 3. The new item database takes the old one's place, in one rename.
//! 4. Manifests are brought into line with it, and bytes that nothing needs are removed ([`tidying`]).

mod blobs;
mod copying;
mod event;
mod folder;
mod inventory;
mod retention;
mod snapshot;
mod source;
mod tidying;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;
use chunkvault_base::Database;
use chunkvault_storage::failpoint;

use self::blobs::BlobFetcher;
pub use self::blobs::EarlierBytes;
use self::copying::{Copier, Totals};
pub use self::event::Event;
use self::folder::Folder;
use self::snapshot::Snapshot;
pub use self::source::{ItemsAt, Source};
use self::tidying::Plan;
use crate::client::Client;

/// What a finished backup is of, and what it holds.
pub struct Summary {
    pub source: Source,
    /// How many files a server would serve from the backup. The trash is not counted.
    pub files: u64,
    /// The size of those files together.
    pub bytes: u64,
}

/// Backs the client's server up into the folder at `path`, and passes each event to `tell` as it happens.
pub async fn run(client: &Client, path: &Path, earlier_bytes: EarlierBytes, tell: &dyn Fn(Event)) -> Result<Summary> {
    let source = Source::fetch(client).await?;
    // SQLite would read a relative path that starts with `file:` as a URI.
    let folder = Folder::open(&std::path::absolute(path)?, &source).await?;

    let snapshot = match source.items {
        ItemsAt::Here { .. } | ItemsAt::BuiltInElsewhere { .. } => {
            Some(Snapshot::fetch(client, &folder, &source).await?)
        }
        ItemsAt::Foreign { .. } => None,
    };
    // The server is asked again, since the snapshot may have Files in shards that were empty before.
    let source = Source::fetch(client).await?;

    let mut plan = Plan::create(&folder).await?;
    let mut totals = Totals::default();
    let blobs = BlobFetcher { client, folder: &folder, earlier_bytes, tell };
    let copier = Copier { client, folder: &folder, source: &source, snapshot: snapshot.as_ref(), blobs, tell };
    for database in databases_to_copy(&source, &folder).await? {
        copier.copy_database(&database, &mut plan, &mut totals).await?;
    }
    failpoint("backup.copied")?;

    if let Some(snapshot) = snapshot {
        snapshot.put_in_place(&folder).await?;
    }
    failpoint("backup.swapped")?;

    plan.carry_out(&folder.store).await?;
    folder.clean_up().await?;
    Ok(Summary { source, files: totals.files, bytes: totals.bytes })
}

/// Returns each database that may have files at the server or in the backup. A server without a store has none.
async fn databases_to_copy(source: &Source, folder: &Folder) -> Result<BTreeSet<Database>> {
    let Some(store) = &source.store else { return Ok(BTreeSet::new()) };
    let mut databases: BTreeSet<_> = store.shards.iter().map(|(database, _)| database.clone()).collect();
    databases.extend(folder.store.databases().await?);
    databases.insert(Database::named(&source.database));
    Ok(databases)
}
