//! What is kept of deleted Files. A *deletion* holds one File, the rows that went with it, and the links to and from
//! all of those.

use chunkvault_base::deletions::Purge;
use chunkvault_base::{FileId, FileRecord, VaultId};
use serde_json::json;

use super::VAULT_PAGE_ENTRIES;
use super::links::OwnedLink;
use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::{ItemError, Result};
use crate::item::Seq;
use crate::item::names::RELATED;

/// The columns that `items` and `deleted_items` share, but for those with the properties.
const COLUMNS: &str = "seq, id, type, created_on, modified_on, created_by, modified_by, source, related, permission, \
                       root, held, xxh3, related_grants";

/// The number of a deletion. A later one has a higher number.
pub type DeletionNumber = u64;

/// One deletion of a File.
pub struct Deletion {
    pub number: DeletionNumber,
    pub filename: String,
    /// The File as it was when it was deleted.
    pub record: FileRecord,
    pub deleted_by: Seq,
}

/// A relationship row that went with a File.
pub struct DeletedRow {
    pub seq: Seq,
    pub source: Seq,
    pub related: Option<Seq>,
    pub permission: Option<Seq>,
    /// Whether its `related_id` was a link that grants.
    pub grants: bool,
}

/// A link that went with a File.
pub struct DeletedLink {
    pub original: OwnedLink,
    /// What the restore of an earlier deletion has put into this property meanwhile. This link may replace that.
    pub stand_in: Option<Seq>,
}

/// Keeping a deletion, and looking it up.
impl Transaction<'_> {
    /// Starts a deletion that has no items yet, and returns its number.
    pub fn insert_deletion(&self, file_id: &str, deleted_by: Seq, record: &FileRecord) -> Result<DeletionNumber> {
        let statement = "INSERT INTO deletions (file, deleted_by, record) VALUES (?1, ?2, ?3)";
        let number = self.insert(statement, "number", params![file_id, deleted_by, json!(record).to_string()])?;
        Ok(number.unwrap_or_default().cast_unsigned())
    }

    /// Copies items into a deletion, with the links to and from them.
    pub fn keep_in_deletion(&self, deletion: DeletionNumber, items: &[Seq]) -> Result<()> {
        let columns = self.shared_columns();
        let keep_item =
            format!("INSERT INTO deleted_items (deletion, {columns}) SELECT ?1, {columns} FROM items WHERE seq = ?2");
        let keep_links = "INSERT INTO deleted_links SELECT ?1, item, name, target, grants, NULL FROM links \
                          WHERE item = ?2 OR target = ?2 ON CONFLICT DO NOTHING";
        // A row that points to the item goes with it, so only the `related_id` of other items is kept as a link.
        let keep_related = "INSERT INTO deleted_links SELECT ?1, seq, ?3, related, related_grants, NULL \
                            FROM items WHERE related = ?2 AND source IS NULL ON CONFLICT DO NOTHING";
        for item in items {
            self.execute(&keep_item, params![deletion, item])?;
            self.execute(keep_links, params![deletion, item])?;
            self.execute(keep_related, params![deletion, item, RELATED])?;
        }
        Ok(())
    }

    fn shared_columns(&self) -> String {
        format!("{COLUMNS}, {}", self.dialect().property_columns())
    }

    /// Returns one page of the deletions of a file id, newest first.
    pub fn deletions_of(&self, file: FileId) -> Result<Vec<Deletion>> {
        let query = "SELECT d.number, CAST(f.props ->> '$.filename' AS TEXT), d.record, d.deleted_by FROM deletions d \
                     JOIN deleted_items f ON f.deletion = d.number AND f.id = d.file \
                     WHERE d.file = ?1 ORDER BY d.number DESC LIMIT ?2";
        self.list(query, params![file.to_string(), VAULT_PAGE_ENTRIES], |row| {
            let record = parse_record(&row.get::<String>(2)?)?;
            Ok(Deletion { number: row.get(0)?, filename: row.get(1)?, record, deleted_by: row.get(3)? })
        })
    }

    /// Returns the numbers of all deletions of a file id.
    pub fn deletion_numbers_of(&self, file: FileId) -> Result<Vec<DeletionNumber>> {
        self.column("SELECT number FROM deletions WHERE file = ?1", params![file.to_string()])
    }

    /// Returns the File as it was when it was deleted, or none if this is no deletion of that File.
    pub fn deleted_record(&self, deletion: DeletionNumber, file: FileId) -> Result<Option<FileRecord>> {
        let query = "SELECT record FROM deletions WHERE number = ?1 AND file = ?2";
        let text: Option<String> = self.value(query, params![deletion, file.to_string()])?;
        text.as_deref().map(parse_record).transpose()
    }

    /// Returns the user who made a deletion.
    pub fn deleted_by(&self, deletion: DeletionNumber) -> Result<Option<Seq>> {
        self.value("SELECT deleted_by FROM deletions WHERE number = ?1", params![deletion])
    }

    /// Returns a deletion's relationship rows, apart from the Located ones. A source comes before its rows, since it
    /// is older.
    pub fn deleted_rows(&self, deletion: DeletionNumber) -> Result<Vec<DeletedRow>> {
        let query = "SELECT seq, source, related, permission, related_grants FROM deleted_items \
                     WHERE deletion = ?1 AND type NOT IN ('File', 'Located') ORDER BY seq";
        self.list(query, params![deletion], |row| {
            Ok(DeletedRow {
                seq: row.get(0)?,
                source: row.get(1)?,
                related: row.get(2)?,
                permission: row.get(3)?,
                grants: row.get(4)?,
            })
        })
    }

    /// Returns a deletion's links.
    pub fn deleted_links(&self, deletion: DeletionNumber) -> Result<Vec<DeletedLink>> {
        let query =
            "SELECT item, name, target, grants, stand_in FROM deleted_links WHERE deletion = ?1 ORDER BY item, name";
        self.list(query, params![deletion], |row| {
            Ok(DeletedLink { original: OwnedLink::from_row(row)?, stand_in: row.get(4)? })
        })
    }

    /// Returns the deletion, apart from this one, that has taken an item.
    pub fn other_deletion_with(&self, deletion: DeletionNumber, item: Seq) -> Result<Option<DeletionNumber>> {
        let query = "SELECT deletion FROM deleted_items WHERE seq = ?1 AND deletion <> ?2";
        self.value(query, params![item, deletion])
    }
}

/// Undoing a deletion.
impl Transaction<'_> {
    /// Puts a deletion's File back among the items, and returns its row number, which is the one that it had.
    pub fn put_file_back(&self, deletion: DeletionNumber, file: FileId) -> Result<Seq> {
        let columns = self.shared_columns();
        let statement = format!(
            "INSERT INTO items ({columns}) SELECT {columns} FROM deleted_items WHERE deletion = ?1 AND id = ?2"
        );
        let seq = self.insert(&statement, "seq", params![deletion, file.to_string()])?;
        seq.ok_or_else(|| ItemError::Database(format!("a deletion lacks its File {file}")))
    }

    /// Puts one of a deletion's rows back among the items. Returns false if its id has been taken meanwhile.
    pub fn put_row_back(&self, deletion: DeletionNumber, row: Seq) -> Result<bool> {
        let columns = self.shared_columns();
        let statement = format!(
            "INSERT INTO items ({columns}) \
             SELECT {columns} FROM deleted_items WHERE deletion = ?1 AND seq = ?2 ON CONFLICT DO NOTHING"
        );
        Ok(self.insert(&statement, "seq", params![deletion, row])?.is_some())
    }

    /// Makes a deletion's links to its File grant nothing.
    pub fn revoke_deleted_grants(&self, deletion: DeletionNumber, file: Seq) -> Result<()> {
        let values = params![deletion, file];
        self.execute("UPDATE deleted_items SET related_grants = FALSE WHERE deletion = ?1 AND related = ?2", values)?;
        self.execute("UPDATE deleted_links SET grants = FALSE WHERE deletion = ?1 AND target = ?2", values)
    }

    /// Moves a deleted row from one deletion to another.
    pub fn move_deleted_row(&self, row: Seq, from: DeletionNumber, to: DeletionNumber) -> Result<()> {
        self.execute("UPDATE deleted_items SET deletion = ?3 WHERE deletion = ?1 AND seq = ?2", params![from, row, to])
    }

    /// Adds a link to a deletion, unless that has one for the same property.
    pub fn add_deleted_link(&self, deletion: DeletionNumber, owned: &OwnedLink) -> Result<()> {
        let statement = "INSERT INTO deleted_links VALUES (?1, ?2, ?3, ?4, ?5, NULL) ON CONFLICT DO NOTHING";
        self.execute(statement, params![deletion, owned.owner, owned.name, owned.link.target, owned.link.grants])
    }

    /// Tells the later deletions that have a link for the same property that this restored one only
    /// stands in for theirs.
    pub fn note_stand_in(&self, deletion: DeletionNumber, restored: &OwnedLink) -> Result<()> {
        let statement = "UPDATE deleted_links SET stand_in = ?4 WHERE item = ?1 AND name = ?2 AND deletion > ?3";
        self.execute(statement, params![restored.owner, restored.name, deletion, restored.link.target])
    }
}

/// Forgetting a deletion.
impl Transaction<'_> {
    /// Takes the Located rows whose bytes a vault has purged out of a deletion.
    pub fn forget_purged_copies(&self, deletion: DeletionNumber, vault: VaultId, purge: &Purge) -> Result<()> {
        let statement = "DELETE FROM deleted_items WHERE deletion = ?1 AND type = 'Located' \
                         AND related = (SELECT seq FROM items WHERE id = ?2) \
                         AND (?3 IS NULL OR props ->> '$.vault_transaction' = ?3)";
        let transaction = purge.transaction.map(|id| id.to_string());
        self.execute(statement, params![deletion, vault.to_string(), transaction])
    }

    /// Whether a deletion has any Located row left.
    pub fn deletion_has_copies(&self, deletion: DeletionNumber) -> Result<bool> {
        let query = "SELECT seq FROM deleted_items WHERE deletion = ?1 AND type = 'Located' LIMIT 1";
        self.has_rows(query, params![deletion])
    }

    /// Removes a deletion with all that it holds.
    pub fn forget_deletion(&self, deletion: DeletionNumber) -> Result<()> {
        let values = params![deletion];
        self.rehearse("SELECT count(grants) FROM deleted_links WHERE deletion = ?1", values)?;
        self.rehearse("SELECT sum(length(props)) FROM deleted_items WHERE deletion = ?1", values)?;
        self.execute("DELETE FROM deleted_links WHERE deletion = ?1", values)?;
        self.execute("DELETE FROM deleted_items WHERE deletion = ?1", values)?;
        self.execute("DELETE FROM deletions WHERE number = ?1", values)
    }
}

fn parse_record(text: &str) -> Result<FileRecord> {
    serde_json::from_str(text).map_err(|error| ItemError::Database(format!("a deleted File is unreadable: {error}")))
}
