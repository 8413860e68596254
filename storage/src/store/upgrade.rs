//! Bringing a store of format 1 to format 2. Every step can be repeated, so a kill at any point does no harm.

use chunkvault_base::Database;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use serde::Deserialize;

use super::calls::CALLS_AT_ONCE;
use super::encoding::Version;
use super::keys::{self, Area, BlobName};
use super::{Manifest, Store, Trashed};
use crate::{Error, FORMAT, Result, failpoint};

const MILLIS_IN_A_SECOND: u64 = 1000;

/// A trash record of format 1. Those stood directly in `trash/`, named by id and blob alone.
#[derive(Deserialize)]
struct FormerTrashed {
    manifest: Manifest,
    reason: String,
    trashed_unix: u64,
}

impl From<FormerTrashed> for Trashed {
    fn from(former: FormerTrashed) -> Self {
        Self {
            manifest: former.manifest,
            reason: former.reason,
            trashed_millis: former.trashed_unix.saturating_mul(MILLIS_IN_A_SECOND),
            since: None,
            owners: Vec::new(),
            is_given_up: false,
        }
    }
}

impl Store {
    /// Rewrites the identity and the trash records of format 1. Manifests of format 1 are read as they are.
    ///
    /// The trash is looked at each time, since an older node that was still running may have added to it.
    pub async fn upgrade(&self) -> Result<()> {
        // The identity goes first, so that no older version starts on a trash that it cannot read.
        self.upgrade_identity().await?;
        for database in self.databases().await? {
            self.upgrade_trash(&database).await?;
        }
        Ok(())
    }

    async fn upgrade_identity(&self) -> Result<()> {
        let version = self.objects.record::<Version>(&keys::identity()).await?;
        let is_older = version.is_some_and(|version| version.format < FORMAT);
        if is_older && let Some(identity) = self.identity().await? {
            self.replace_identity(&identity).await?;
            failpoint("upgrade.identity").map_err(|_| Error::Stopped)?;
        }
        Ok(())
    }

    async fn upgrade_trash(&self, database: &Database) -> Result<()> {
        let folder = keys::area_folder(database, Area::Trash);
        let mut names = self.objects.names_beside_folders(&folder).await?;
        names.retain(|name| keys::record_stem(name).and_then(BlobName::parse).is_some());

        let moves = stream::iter(names).map(|name| self.move_trash_record(folder.clone().join(name)));
        moves.buffer_unordered(CALLS_AT_ONCE).try_collect().await
    }

    async fn move_trash_record(&self, path: Path) -> Result<()> {
        let former = match self.objects.record::<FormerTrashed>(&path).await {
            Ok(Some(former)) => former,
            // What cannot be read stays where it is. Its blob shows as stray in a check.
            Ok(None) | Err(Error::Damaged(_)) => return Ok(()),
            Err(error) => return Err(error),
        };
        self.put_trash_record(&former.into()).await?;
        failpoint("upgrade.trash").map_err(|_| Error::Stopped)?;
        self.objects.delete(&path).await
    }
}
