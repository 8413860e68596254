//! Deciding what becomes of a blob that the backup has and the server no longer offers.
//!
//! It leaves the backup too, unless it may be the last good copy of a File.

use anyhow::Result;
use chunkvault_base::BlobId;
use chunkvault_storage::store::{Manifest, Trashed};

use super::inventory::{Inventory, Records};
use super::snapshot::Snapshot;
use super::tidying::{Arrangement, unconfirmed_entry};
use crate::upstream::{As, Lookup};

/// A blob in the backup that the arrangement does not name yet, with the records that the backup has of it.
struct Leftover<'a> {
    blob: BlobId,
    size: u64,
    /// The manifest by which the earlier backup serves it.
    served_by: Option<&'a Manifest>,
    trash_entry: Option<&'a Trashed>,
}

/// Adds each of the backup's other blobs to the arrangement: as served, as trash, or as unneeded.
///
/// `snapshot` is none if there is no item database to ask about this id.
pub async fn place_leftovers(
    arrangement: &mut Arrangement,
    inventory: &Inventory,
    snapshot: Option<&Snapshot>,
) -> Result<()> {
    let mut leftovers = Vec::new();
    for (&blob, &size) in &inventory.blob_sizes {
        if !arrangement.names(blob) {
            leftovers.push(Leftover::new(blob, size, &inventory.in_backup));
        }
    }
    if leftovers.is_empty() {
        return Ok(());
    }

    // The inventory has only the Files that are Located at this vault, so the snapshot is asked for any other.
    let lookup = match snapshot {
        Some(snapshot) => snapshot.upstream.file(As::Vault, arrangement.key.id).await?,
        None => Lookup::NotShown,
    };
    for leftover in leftovers {
        if leftover.may_be_needed(&lookup, arrangement, inventory) {
            leftover.keep(&lookup, arrangement);
        } else {
            arrangement.unneeded.push(leftover.blob);
        }
    }
    Ok(())
}

impl<'a> Leftover<'a> {
    fn new(blob: BlobId, size: u64, in_backup: &'a Records) -> Self {
        let served_by = in_backup.manifest.as_ref().filter(|manifest| manifest.blob == blob);
        let trash_entry = in_backup.trash.iter().find(|entry| entry.manifest.blob == blob);
        Self { blob, size, served_by, trash_entry }
    }

    /// Returns a manifest that describes the blob, if the backup has one.
    fn manifest(&self) -> Option<&Manifest> {
        self.served_by.or(self.trash_entry.map(|entry| &entry.manifest))
    }

    /// Tells whether the blob may be the last good copy of the File that `lookup` has looked for.
    fn may_be_needed(&self, lookup: &Lookup, arrangement: &Arrangement, inventory: &Inventory) -> bool {
        match lookup {
            Lookup::Absent => false,
            Lookup::Found { record, .. } => {
                let file_has_its_bytes = inventory.file.is_some() && arrangement.manifest.is_some();
                let fits_the_file = match self.manifest() {
                    Some(manifest) => record.may_have(manifest.size, manifest.xxh3),
                    None => record.size == Some(self.size),
                };
                fits_the_file && !file_has_its_bytes
            }
            // With no word on the File, only what was seen in the server's trash is known to have been given up.
            Lookup::NotShown => {
                let was_in_server_trash = self.trash_entry.is_some_and(|entry| entry.since.is_some());
                !was_in_server_trash && !self.has_same_bytes_as_served(arrangement)
            }
        }
    }

    fn has_same_bytes_as_served(&self, arrangement: &Arrangement) -> bool {
        match (self.manifest(), &arrangement.manifest) {
            (Some(own), Some(served)) => own.xxh3 == served.xxh3,
            _ => false,
        }
    }

    /// Keeps the blob with the records that it has. It goes on being served only if nothing else is, and no File says
    /// otherwise.
    fn keep(&self, lookup: &Lookup, arrangement: &mut Arrangement) {
        if let Some(manifest) = self.served_by {
            if arrangement.manifest.is_none() && lookup.record().is_none() {
                arrangement.manifest = Some(manifest.clone());
            } else {
                arrangement.trash.push(unconfirmed_entry(manifest));
            }
        } else if let Some(entry) = self.trash_entry {
            arrangement.trash.push(entry.clone());
        }
    }
}
