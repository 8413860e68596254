//! Bringing a store of format 1 to format 2. Every step can be repeated, so a kill at any point does no harm.

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use serde::Deserialize;

use super::listing::parse_blob_name;
use super::records::Version;
use super::{CALLS_AT_ONCE, Manifest, Store, Trashed, keys};
use crate::{Error, FORMAT, Result, failpoint};

/// A trash record of format 1. Those stood directly in `trash/`, named by id and blob alone.
#[derive(Deserialize)]
struct FormerTrashed {
    manifest: Manifest,
    reason: String,
    trashed_unix: u64,
}

impl Store {
    /// Manifests of format 1 are read as they are. The trash is looked at each time, since an older node
    /// that was still running may have added to it.
    pub async fn upgrade(&self) -> Result<()> {
        let version = self.record::<Version>(&keys::identity()).await?;
        if version.is_some_and(|version| version.format < FORMAT)
            && let Some(identity) = self.identity().await?
        {
            // First, so that no older version starts on a trash that it cannot read.
            self.replace_identity(&identity).await?;
            failpoint("upgrade.identity").map_err(|_| Error::Stopped)?;
        }
        for database in self.databases().await? {
            let folder = keys::folder(&database, "trash");
            let mut names = self.names_beside_folders(folder.clone()).await?;
            names.retain(|name| name.strip_suffix(".json").and_then(parse_blob_name).is_some());
            let moves = stream::iter(names).map(|name| self.move_trash_record(folder.clone().join(name)));
            moves.buffer_unordered(CALLS_AT_ONCE).try_collect::<()>().await?;
        }
        Ok(())
    }

    async fn move_trash_record(&self, path: Path) -> Result<()> {
        let former = match self.record::<FormerTrashed>(&path).await {
            Ok(Some(former)) => former,
            // What cannot be read stays where it is. Its blob shows as stray in a check.
            Ok(None) | Err(Error::Damaged(_)) => return Ok(()),
            Err(error) => return Err(error),
        };
        let entry = Trashed {
            manifest: former.manifest,
            reason: former.reason,
            trashed_millis: former.trashed_unix.saturating_mul(1000),
            since: None,
            owners: Vec::new(),
            is_named: false,
        };
        self.put_trash_record(&entry).await?;
        failpoint("upgrade.trash").map_err(|_| Error::Stopped)?;
        self.delete(&path).await
    }
}
