//! What is kept of a deleted File so that it can come back as it was: the item, the rows that went with it,
//! and the links to it. It is forgotten when the last vault that held the File has destroyed its bytes.

use std::collections::HashSet;

use chunkvault_base::deletions::{DeletedFile, Purge, Restoration, RestoreFrom};
use chunkvault_base::extension::LOCATED_TRANSACTION;
use chunkvault_base::{FileId, FileRecord, VaultId};
use rusqlite::params;
use serde_json::json;

use super::access::Right;
use super::files::FEED_PAGE;
use super::links::{RELATED, StoredLink};
use super::removals::Cause;
use super::session::Session;
use crate::error::{ItemError, Result, conflict, forbidden};
use crate::model::{FILE, Item, LOCATED, Seq};

/// The columns that `items` and `deleted_items` share.
const COLUMNS: &str = "seq, id, type, created_on, modified_on, created_by, modified_by, source, related, permission, root, held, props, xxh3, related_grants";

fn read_record(text: &str) -> Result<FileRecord> {
    serde_json::from_str(text).map_err(|error| ItemError::Database(format!("a deleted File is unreadable: {error}")))
}

impl Session<'_> {
    /// `doomed` is the File and all that its deletion removes. Call this before any of it is gone.
    pub(super) fn keep_deleted_file(&self, file: &Item, doomed: &[Seq]) -> Result<()> {
        self.execute(
            "INSERT INTO deletions (file, deleted_by, record) VALUES (?1, ?2, ?3)",
            params![file.id, self.who.actor.seq, json!(self.record(file)?).to_string()],
        )?;
        let deletion = self.db.sql.last_insert_rowid();
        let keep_item =
            format!("INSERT INTO deleted_items (deletion, {COLUMNS}) SELECT ?1, {COLUMNS} FROM items WHERE seq = ?2");
        for seq in doomed {
            self.execute(&keep_item, [deletion, *seq])?;
            self.execute(
                "INSERT OR IGNORE INTO deleted_links SELECT ?1, item, name, target, grants, NULL FROM links WHERE item = ?2 OR target = ?2",
                [deletion, *seq],
            )?;
            self.execute(
                "INSERT OR IGNORE INTO deleted_links SELECT ?1, seq, ?3, related, related_grants, NULL FROM items WHERE related = ?2 AND source IS NULL",
                params![deletion, seq, RELATED],
            )?;
        }
        Ok(())
    }

    /// Newest first.
    pub fn deleted_files(&self, id: FileId) -> Result<Vec<DeletedFile>> {
        let mut statement = self.db.sql.prepare_cached(
            "SELECT d.number, CAST(f.props ->> '$.filename' AS TEXT), d.record, d.deleted_by FROM deletions d \
             JOIN deleted_items f ON f.deletion = d.number AND f.id = d.file \
             WHERE d.file = ?1 ORDER BY d.number DESC LIMIT ?2",
        )?;
        let mut rows = statement.query(params![id.to_string(), FEED_PAGE])?;
        let mut files = Vec::new();
        while let Some(row) = rows.next()? {
            let record = read_record(&row.get::<_, String>(2)?)?;
            let owners = record.origin.creator.iter().cloned().chain(self.id_of(row.get(3)?)?).collect();
            files.push(DeletedFile { number: row.get(0)?, name: row.get(1)?, owners, record });
        }
        Ok(files)
    }

    /// Brings a File back, Located at the vault that has verified its bytes.
    pub fn restore_file(&self, vault: VaultId, restoration: &Restoration) -> Result<()> {
        let id = restoration.file.to_string();
        if self.load_by_id(&id)?.is_some() {
            return conflict(format!("an item with the id {id} exists already"));
        }
        let (file, version) = match &restoration.source {
            RestoreFrom::Deletion(number) => self.undo_deletion(vault, *number, restoration)?,
            RestoreFrom::Manifest { name, md5, creator, created_unix } => {
                let creator = creator.as_deref().map(|id| self.load_by_id(id)).transpose()?.flatten();
                let mut file = Item { id, xxh3: Some(restoration.xxh3), ..self.new_item(FILE) };
                file.created_by = creator.map(|user| user.seq);
                file.created_on = file.created_on.min(*created_unix);
                file.props.insert("filename".into(), json!(name));
                file.props.insert("file_size".into(), json!(restoration.size));
                file.props.extend(md5.map(|md5| ("checksum".into(), json!(md5))));
                // Who could read it is unknown. As a File that was once held, it is its creator's and the admins'.
                self.insert(&mut file, true)?;
                (file.seq, 1)
            }
        };
        let mut row = Item { source: Some(file), root: Some(file), ..self.new_item(LOCATED) };
        row.related = Some(self.get(None, &vault.to_string())?.seq);
        row.props.insert("file_version".into(), json!(version));
        row.props.insert(LOCATED_TRANSACTION.into(), json!(restoration.transaction));
        self.insert(&mut row, false)
    }

    /// Returns the File's row number and its version.
    fn undo_deletion(&self, vault: VaultId, deletion: u64, restoration: &Restoration) -> Result<(Seq, u64)> {
        let id = restoration.file.to_string();
        let query = "SELECT record FROM deletions WHERE number = ?1 AND file = ?2";
        let record = self.column::<String>(query, params![deletion, id])?.pop();
        let record = record.as_deref().map(read_record).transpose()?;
        let Some(record) = record.filter(|record| record.may_have(restoration.size, restoration.xxh3)) else {
            return conflict(format!("no deleted File {id} has these bytes any more"));
        };
        let put_back = format!(
            "INSERT INTO items ({COLUMNS}) SELECT {COLUMNS} FROM deleted_items WHERE deletion = ?1 AND id = ?2"
        );
        self.execute(&put_back, params![deletion, id])?;
        let file = self.load(self.db.sql.last_insert_rowid())?;
        let deleter = self.column::<Seq>("SELECT deleted_by FROM deletions WHERE number = ?1", [deletion])?.pop();
        if !self.is_operator() && ![file.created_by, deleter].contains(&Some(self.who.actor.seq)) {
            return forbidden("a File is restored by its creator, by the user who deleted it, or by an admin");
        }
        self.execute("UPDATE items SET xxh3 = ?2 WHERE seq = ?1", params![file.seq, restoration.xxh3.to_string()])?;
        if !self.is_absent_or_exists(file.permission)? {
            // Without its Permission it would reach readers whom that had kept out.
            self.execute("UPDATE items SET permission = NULL, held = 1 WHERE seq = ?1", [file.seq])?;
            let deleted = params![deletion, file.seq];
            self.execute("UPDATE deleted_items SET related_grants = 0 WHERE deletion = ?1 AND related = ?2", deleted)?;
            self.execute("UPDATE deleted_links SET grants = 0 WHERE deletion = ?1 AND target = ?2", deleted)?;
        }
        if !self.is_absent_or_exists(file.related)? {
            self.execute("UPDATE items SET related = NULL WHERE seq = ?1", [file.seq])?;
        }
        let restored = self.put_rows_back(deletion, file.seq)?;
        self.put_links_back(deletion, &restored)?;
        for row in record.current().filter(|row| row.vault != vault) {
            self.queue_removal(&id, row, &Cause::Undone)?;
        }
        self.forget_deletion(deletion)?;
        Ok((file.seq, record.current().next().map_or(1, |row| row.version)))
    }

    /// An admin, or a vault that acts for one.
    fn is_operator(&self) -> bool {
        self.who.actor.is_admin || !self.who.actor.vaults.is_empty()
    }

    fn is_absent_or_exists(&self, link: Option<Seq>) -> Result<bool> {
        Ok(link.is_none() || self.id_of(link)?.is_some())
    }

    /// A user's restore must not change an item that they could not change by hand.
    fn may_link_from(&self, holder: &Item) -> Result<bool> {
        match self.require(Right::Update, holder) {
            Err(ItemError::Forbidden(_) | ItemError::Conflict(_)) => Ok(self.is_operator()),
            other => other.map(|()| true),
        }
    }

    /// Returns the row numbers of the File and of the rows that are back.
    fn put_rows_back(&self, deletion: u64, file: Seq) -> Result<HashSet<Seq>> {
        // A source is older than its rows, so it is back before they are looked at.
        let query = "SELECT seq, source, related, permission, related_grants FROM deleted_items \
                     WHERE deletion = ?1 AND type NOT IN ('File', 'Located') ORDER BY seq";
        let rows = self.list(query, [deletion], |row| <(Seq, Seq, Option<Seq>, Option<Seq>, bool)>::try_from(row))?;
        let put_back = format!(
            "INSERT OR IGNORE INTO items ({COLUMNS}) SELECT {COLUMNS} FROM deleted_items WHERE deletion = ?1 AND seq = ?2"
        );
        let mut restored = HashSet::from([file]);
        for (seq, source, related, permission, grants) in rows {
            let has_its_items = self.is_absent_or_exists(Some(source))?
                && self.is_absent_or_exists(related)?
                && self.is_absent_or_exists(permission)?;
            // What went without anyone's leave comes back without it.
            let needs_no_right = !grants || restored.contains(&source);
            if has_its_items
                && (needs_no_right || self.may_link_from(&self.load_bare(source)?)?)
                && self.execute(&put_back, params![deletion, seq])? == 1
            {
                restored.insert(seq);
            } else if let Some(other) = self.other_deletion_with(deletion, source)? {
                // Its source went with another File, and may come back with that.
                let hand_over = "UPDATE deleted_items SET deletion = ?3 WHERE deletion = ?1 AND seq = ?2";
                self.execute(hand_over, params![deletion, seq, other])?;
            }
        }
        Ok(restored)
    }

    /// The deletion, apart from this one, that has taken an item.
    fn other_deletion_with(&self, deletion: u64, item: Seq) -> Result<Option<u64>> {
        let query = "SELECT deletion FROM deleted_items WHERE seq = ?1 AND deletion <> ?2";
        Ok(self.column(query, params![item, deletion])?.pop())
    }

    /// Several Files end up with the same links in whichever order they are restored.
    fn put_links_back(&self, deletion: u64, restored: &HashSet<Seq>) -> Result<()> {
        let query = "SELECT item, name, target, grants, stand_in FROM deleted_links WHERE deletion = ?1";
        let links: Vec<(Seq, String, Seq, bool, Option<Seq>)> = self.list(query, [deletion], |row| row.try_into())?;
        for (item, name, target, grants, stand_in) in links {
            if self.id_of(Some(item))?.is_none() || self.id_of(Some(target))?.is_none() {
                // It waits for the File that its other end went with.
                if let Some(other) =
                    self.other_deletion_with(deletion, item)?.or(self.other_deletion_with(deletion, target)?)
                {
                    let hand_over = "INSERT OR IGNORE INTO deleted_links VALUES (?1, ?2, ?3, ?4, ?5, NULL)";
                    self.execute(hand_over, params![other, item, name, target, grants])?;
                }
                continue;
            }
            let holder = self.load(item)?;
            let current = self.link_seq(&holder, &name)?;
            let is_set_anew = current.is_some() && current != stand_in || holder.text(&name).is_some();
            let needs_no_right = !grants || restored.contains(&item);
            if is_set_anew || !needs_no_right && !self.may_link_from(&holder)? {
                continue;
            }
            let give_way = "UPDATE deleted_links SET stand_in = ?4 WHERE item = ?1 AND name = ?2 AND deletion > ?3";
            self.execute(give_way, params![item, name, deletion, target])?;
            if holder.props.contains_key(&name) {
                // A null that a client has written back meanwhile would hide the link.
                let clear = "UPDATE items SET props = json_remove(props, ?2) WHERE seq = ?1";
                self.execute(clear, params![item, format!("$.\"{name}\"")])?;
            }
            self.set_link(item, &name, Some(StoredLink { target, grants }))?;
        }
        Ok(())
    }

    /// Strikes a vault's copy off the deleted Files of an id, and forgets those that have none left.
    pub fn note_purge(&self, vault: VaultId, purge: &Purge) -> Result<()> {
        let file = purge.file.to_string();
        let transaction = purge.transaction.map(|id| id.to_string());
        // A deletion that the vault has yet to follow has its bytes still to come to the trash.
        if transaction.is_none() && !self.removals(vault, 0, Some(purge.file))?.is_empty() {
            return Ok(());
        }
        for deletion in self.column::<u64>("SELECT number FROM deletions WHERE file = ?1", [&file])? {
            self.execute(
                "DELETE FROM deleted_items WHERE deletion = ?1 AND type = 'Located' \
                 AND related = (SELECT seq FROM items WHERE id = ?2) AND (?3 IS NULL OR props ->> '$.vault_transaction' = ?3)",
                params![deletion, vault.to_string(), transaction],
            )?;
            let left = "SELECT seq FROM deleted_items WHERE deletion = ?1 AND type = 'Located' LIMIT 1";
            if self.column::<Seq>(left, [deletion])?.is_empty() {
                self.forget_deletion(deletion)?;
            }
        }
        Ok(())
    }

    fn forget_deletion(&self, deletion: u64) -> Result<()> {
        self.weigh("SELECT count(grants) FROM deleted_links WHERE deletion = ?1", [deletion])?;
        self.weigh("SELECT sum(length(props)) FROM deleted_items WHERE deletion = ?1", [deletion])?;
        self.execute("DELETE FROM deleted_links WHERE deletion = ?1", [deletion])?;
        self.execute("DELETE FROM deleted_items WHERE deletion = ?1", [deletion])?;
        self.execute("DELETE FROM deletions WHERE number = ?1", [deletion]).map(drop)
    }
}
