//! Bringing a deleted File back, with as many of its rows and links as the caller could have made by hand.

use std::collections::HashSet;

use chunkvault_base::VaultId;
use chunkvault_base::deletions::{Restoration, RestoreFrom};
use chunkvault_base::extension::LOCATED_TRANSACTION;
use serde_json::json;

use super::access::Right;
use super::files::FIRST_VERSION;
use super::removals::Cause;
use super::session::Session;
use super::usage::Direction;
use crate::database::{Attachment, DeletedLink, DeletedRow, DeletionNumber, OwnedLink};
use crate::error::{ItemError, Result, conflict, forbidden};
use crate::item::names::{FILE, LOCATED};
use crate::item::{Item, Seq};

/// A File that is back among the items, and still lacks a Located row.
struct RestoredFile {
    seq: Seq,
    version: u64,
}

impl Session<'_> {
    /// Brings a File back, Located at the vault that has verified its bytes.
    pub fn restore_file(&self, vault: VaultId, restoration: &Restoration) -> Result<()> {
        let id = restoration.file.to_string();
        if self.db.item_by_id(&id)?.is_some() {
            return conflict(format!("an item with the id {id} exists already"));
        }

        let file = match &restoration.source {
            RestoreFrom::Deletion(deletion) => self.undo_deletion(vault, *deletion, restoration)?,
            RestoreFrom::Manifest { name, md5, creator, created_unix } => {
                let mut file = self.file_from_manifest(restoration, name, creator.as_deref(), *created_unix)?;
                if let Some(md5) = md5 {
                    file.props.insert("checksum".into(), json!(md5));
                }
                // Who could read it is unknown. As a File that was once attached, it is its creator's and the admins'.
                self.insert(&mut file, Attachment::OnceAttached)?;
                RestoredFile { seq: file.seq, version: FIRST_VERSION }
            }
        };

        let mut located = self.new_item(LOCATED);
        located.source = Some(file.seq);
        located.root = Some(file.seq);
        located.related = Some(self.get(None, &vault.to_string())?.seq);
        located.props.insert("file_version".into(), json!(file.version));
        located.props.insert(LOCATED_TRANSACTION.into(), json!(restoration.transaction));
        self.insert(&mut located, Attachment::NeverAttached)
    }

    /// Returns a new File for bytes of which only the vault knows anything.
    fn file_from_manifest(
        &self,
        restoration: &Restoration,
        filename: &str,
        creator_id: Option<&str>,
        created_unix: u64,
    ) -> Result<Item> {
        let creator = match creator_id {
            Some(id) => self.db.item_by_id(id)?,
            None => None,
        };
        let mut file = self.new_item(FILE);
        file.id = restoration.file.to_string();
        file.xxh3 = Some(restoration.xxh3);
        file.created_by = creator.map(|user| user.seq);
        file.created_on = file.created_on.min(created_unix);
        file.props.insert("filename".into(), json!(filename));
        file.props.insert("file_size".into(), json!(restoration.size));
        Ok(file)
    }

    fn undo_deletion(
        &self,
        vault: VaultId,
        deletion: DeletionNumber,
        restoration: &Restoration,
    ) -> Result<RestoredFile> {
        let id = restoration.file;
        let record = match self.db.deleted_record(deletion, id)? {
            Some(record) if record.may_have(restoration.size, restoration.xxh3) => record,
            _ => return conflict(format!("no deleted File {id} has these bytes any more")),
        };

        let file = self.load(self.db.put_file_back(deletion, id)?)?;
        self.require_may_restore(deletion, &file)?;
        self.update_totals(&file, Direction::Added)?;
        self.require_room_to_restore(&file, restoration)?;
        self.db.set_digest(file.seq, restoration.xxh3)?;
        self.drop_dangling_links(deletion, &file)?;

        let restored = self.put_rows_back(deletion, file.seq)?;
        for link in self.db.deleted_links(deletion)? {
            self.put_link_back(deletion, &link, &restored)?;
        }

        for copy in record.current().filter(|copy| copy.vault != vault) {
            self.queue_removal(&file.id, copy, &Cause::Undone)?;
        }
        self.db.forget_deletion(deletion)?;

        let version = record.current().next().map_or(FIRST_VERSION, |copy| copy.version);
        Ok(RestoredFile { seq: file.seq, version })
    }

    fn require_may_restore(&self, deletion: DeletionNumber, file: &Item) -> Result<()> {
        let caller = Some(self.who.actor.seq);
        let deleter = self.db.deleted_by(deletion)?;
        if self.is_operator() || file.created_by == caller || deleter == caller {
            return Ok(());
        }
        forbidden("a File is restored by its creator, by the user who deleted it, or by an admin")
    }

    /// Keeps users from getting round their quota by way of the trash. An operator's restore is never refused.
    fn require_room_to_restore(&self, file: &Item, restoration: &Restoration) -> Result<()> {
        let creator = file.created_by.map(|seq| self.db.item(seq)).transpose()?.flatten();
        let Some(creator) = creator.filter(|_| !self.is_operator() && restoration.size > 0) else { return Ok(()) };
        match self.quota_of(&creator).or(restoration.default_quota_bytes) {
            // A vault takes only a status below 500 for a certain no.
            Some(quota) if self.db.total_of_user(creator.seq)?.bytes > quota => forbidden(format!(
                "the file does not fit its creator's quota of {quota} bytes; an admin can restore it"
            )),
            _ => Ok(()),
        }
    }

    /// Whether the caller is an admin, or a vault that acts for one.
    fn is_operator(&self) -> bool {
        self.who.actor.is_admin || self.who.actor.is_vault()
    }

    /// Clears the restored File's own links to items that have been deleted meanwhile.
    fn drop_dangling_links(&self, deletion: DeletionNumber, file: &Item) -> Result<()> {
        if self.dangles(file.permission)? {
            // Without its Permission it would reach readers whom that had kept out.
            self.db.make_private(file.seq)?;
            self.db.revoke_deleted_grants(deletion, file.seq)?;
        }
        if self.dangles(file.related)? {
            self.db.clear_dangling_related(file.seq)?;
        }
        Ok(())
    }

    /// Whether a link is set, and its target does not exist.
    fn dangles(&self, link: Option<Seq>) -> Result<bool> {
        match link {
            Some(target) => Ok(!self.db.exists(target)?),
            None => Ok(false),
        }
    }

    /// Whether the restore may give an item a row or a link. A user's restore must not change an item that they could
    /// not change by hand.
    fn may_link_from(&self, holder: &Item) -> Result<bool> {
        match self.require(Right::Update, holder) {
            Ok(()) => Ok(true),
            Err(ItemError::Forbidden(_) | ItemError::Conflict(_)) => Ok(self.is_operator()),
            Err(error) => Err(error),
        }
    }

    /// Puts back the rows that can come back. Returns the row numbers of those and of the File.
    fn put_rows_back(&self, deletion: DeletionNumber, file: Seq) -> Result<HashSet<Seq>> {
        let mut restored = HashSet::from([file]);
        // A source comes before its rows, so it is back before they are looked at.
        for row in self.db.deleted_rows(deletion)? {
            if self.may_come_back(&row, &restored)? && self.db.put_row_back(deletion, row.seq)? {
                restored.insert(row.seq);
            } else if let Some(other) = self.db.other_deletion_with(deletion, row.source)? {
                // Its source went with another File, and may come back with that.
                self.db.move_deleted_row(row.seq, deletion, other)?;
            }
        }
        Ok(restored)
    }

    fn may_come_back(&self, row: &DeletedRow, restored: &HashSet<Seq>) -> Result<bool> {
        for link in [Some(row.source), row.related, row.permission] {
            if self.dangles(link)? {
                return Ok(false);
            }
        }
        // What went without anyone's leave comes back without it.
        if !row.grants || restored.contains(&row.source) {
            return Ok(true);
        }
        self.may_link_from(&self.load_bare(row.source)?)
    }

    /// Puts a link back, unless its property has been set anew. Several Files end up with the same links in whichever
    /// order they are restored.
    fn put_link_back(&self, deletion: DeletionNumber, deleted: &DeletedLink, restored: &HashSet<Seq>) -> Result<()> {
        let original = &deleted.original;
        if !self.db.exists(original.owner)? || !self.db.exists(original.link.target)? {
            return self.hand_link_over(deletion, original);
        }

        let name = &original.name;
        let mut owner = self.load(original.owner)?;
        let current = self.link_seq(&owner, name)?;
        let has_new_link = current.is_some() && current != deleted.stand_in;
        if has_new_link || owner.text(name).is_some() {
            return Ok(());
        }
        let needs_right = original.link.grants && !restored.contains(&owner.seq);
        if needs_right && !self.may_link_from(&owner)? {
            return Ok(());
        }

        self.db.note_stand_in(deletion, original)?;
        // A null that a client has written back meanwhile would hide the link.
        if owner.props.shift_remove(name).is_some() {
            self.db.update_item(&owner)?;
        }
        self.db.set_link(owner.seq, name, Some(original.link))
    }

    /// Lets a link wait for the File that its missing end went with, if there is one.
    fn hand_link_over(&self, deletion: DeletionNumber, original: &OwnedLink) -> Result<()> {
        let with_owner = self.db.other_deletion_with(deletion, original.owner)?;
        let with_target = self.db.other_deletion_with(deletion, original.link.target)?;
        if let Some(other) = with_owner.or(with_target) {
            self.db.add_deleted_link(other, original)?;
        }
        Ok(())
    }
}
