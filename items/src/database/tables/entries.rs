//! The index of the files and folders. `upgrade-to-2.sql` describes its table.

use chunkvault_base::{FileId, Xxh3};
use chunkvault_wire::folders::{Attributes, Content, Total};
use chunkvault_wire::time::Timestamp;

use super::stored_id;
use crate::database::transaction::Transaction;
use crate::database::value::{Row, Values, params};
use crate::database::visibility::TypeClass;
use crate::error::Result;
use crate::item::Seq;

/// The node of the root folder, which is not stored.
pub const ROOT_NODE: Seq = 0;

/// The columns that [`StoredEntry::from_row`] reads.
const COLUMNS: &str = "e.item, e.node, e.folder, e.name, e.state, e.is_folder, e.since_nanos, e.version, e.size, \
                       e.modified_nanos, e.executable, e.stamp, e.inherits, \
                       a.config, a.permission, a.created_by, a.modified_by, f.seq, f.id, f.xxh3";
/// What joins the entry `e` with its item `a` and its File `f`.
const JOINS: &str = "CROSS JOIN items a ON a.seq = e.item LEFT JOIN items f ON f.seq = a.related";
/// Only a backup has files without a File, where the original has purged that while the backup was made.
const IS_WHOLE: &str = "(e.is_folder OR a.related IS NOT NULL)";

/// Where an entry is in its life. The numbers are stored.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum EntryState {
    #[default]
    Present = 0,
    /// It is in the trash. What it holds stays present, and no path leads there.
    Deleted = 1,
    /// It is about to be removed for good.
    Purged = 2,
}

/// Which generation of each entry is meant.
#[derive(Debug, Clone, Copy)]
pub enum Moment {
    Now,
    At(Timestamp),
    /// When the generation with this row number was the newest of all. No change of the clock can disturb this.
    Mark(Seq),
}

impl Moment {
    /// Returns the condition that the entry `e` is present at this moment, whose [`Self::value`] is `?2`.
    fn condition(self) -> &'static str {
        match self {
            Self::Now => "e.state = 0 AND e.successor IS NULL AND ?2 IS NOT NULL",
            Self::At(_) => "e.state = 0 AND e.since_nanos <= ?2 AND IFNULL(e.until_nanos > ?2, TRUE)",
            Self::Mark(_) => "e.state = 0 AND e.item <= ?2 AND IFNULL(e.successor > ?2, TRUE)",
        }
    }

    fn value(self) -> i64 {
        match self {
            Self::Now => 0,
            Self::At(time) => time.nanos(),
            Self::Mark(mark) => mark,
        }
    }
}

/// One generation of a file or a folder.
#[derive(Debug, Clone, Default)]
pub struct StoredEntry {
    /// The row number of this generation.
    pub item: Seq,
    /// The row number of the first generation, which stands for all of them.
    pub node: Seq,
    /// The node of the folder that holds it.
    pub folder: Seq,
    pub name: String,
    pub state: EntryState,
    pub is_folder: bool,
    pub since: Timestamp,
    pub version: u32,
    pub size: u64,
    pub attributes: Attributes,
    /// Whether its Permission follows that of its folder.
    pub inherits: bool,
    /// The id that all of its generations share.
    pub id: String,
    pub permission: Option<Seq>,
    pub created_by: Option<Seq>,
    pub changed_by: Option<Seq>,
    pub file: Option<EntryFile>,
}

/// The File that holds the bytes of a version.
#[derive(Debug, Clone, Copy)]
pub struct EntryFile {
    pub seq: Seq,
    pub id: FileId,
    pub xxh3: Option<Xxh3>,
}

/// How far the paths below a folder reach.
pub struct Reach {
    pub names: usize,
    pub bytes: usize,
}

impl StoredEntry {
    /// Returns the root folder.
    pub fn root() -> Self {
        Self { is_folder: true, ..Self::default() }
    }

    /// Returns what describes the bytes of this version. A folder has none.
    pub fn content(&self) -> Option<Content> {
        self.file.map(|file| Content { version: self.version, file: file.id, size: self.size, xxh3: file.xxh3 })
    }

    fn from_row(row: &Row<'_>) -> Result<Self> {
        let state = match row.get::<u8>(4)? {
            0 => EntryState::Present,
            1 => EntryState::Deleted,
            _ => EntryState::Purged,
        };
        let modified = row.get::<Option<i64>>(9)?.map(Timestamp::from_nanos);
        let mut file = None;
        if let Some(seq) = row.get(17)? {
            let xxh3 = row.get::<Option<String>>(19)?.and_then(|digest| digest.parse().ok());
            file = Some(EntryFile { seq, id: stored_id(&row.get::<String>(18)?)?, xxh3 });
        }
        Ok(Self {
            item: row.get(0)?,
            node: row.get(1)?,
            folder: row.get(2)?,
            name: row.get(3)?,
            state,
            is_folder: row.get(5)?,
            since: Timestamp::from_nanos(row.get(6)?),
            version: row.get(7)?,
            size: row.get(8)?,
            attributes: Attributes { modified, executable: row.get(10)?, stamp: row.get(11)? },
            inherits: row.get(12)?,
            id: row.get(13)?,
            permission: row.get(14)?,
            created_by: row.get(15)?,
            changed_by: row.get(16)?,
            file,
        })
    }
}

/// Finding entries.
impl Transaction<'_> {
    /// Returns what has a name in a folder.
    pub fn entry_named(&self, folder: Seq, name: &str, moment: Moment) -> Result<Option<StoredEntry>> {
        let rest = format!("e.folder = ?1 AND e.name = ?3 AND {} ORDER BY e.item DESC LIMIT 1", moment.condition());
        Ok(self.entries_where(&rest, params![folder, moment.value(), name])?.pop())
    }

    /// Returns the generation that a node has at a moment, if it is present then.
    pub fn entry_at(&self, node: Seq, moment: Moment) -> Result<Option<StoredEntry>> {
        let rest = format!("e.node = ?1 AND {} ORDER BY e.item DESC LIMIT 1", moment.condition());
        Ok(self.entries_where(&rest, params![node, moment.value()])?.pop())
    }

    /// Returns the current generation of a node, in whatever state.
    pub fn current_entry(&self, node: Seq) -> Result<Option<StoredEntry>> {
        Ok(self.entries_where("e.node = ?1 ORDER BY e.item DESC LIMIT 1", params![node])?.pop())
    }

    /// Returns the node whose generations share this id.
    pub fn node_with_id(&self, id: &str) -> Result<Option<Seq>> {
        self.value("SELECT e.node FROM items a CROSS JOIN entries e ON e.item = a.seq WHERE a.id = ?1", params![id])
    }

    /// Returns the node that a generation belongs to.
    pub fn node_of(&self, generation: Seq) -> Result<Option<Seq>> {
        self.value("SELECT node FROM entries WHERE item = ?1", params![generation])
    }

    /// Returns what was last put in the trash under a name in a folder.
    pub fn deleted_entry_named(&self, folder: Seq, name: &str) -> Result<Option<StoredEntry>> {
        let rest = "e.folder = ?1 AND e.name = ?2 AND e.state = 1 AND e.successor IS NULL ORDER BY e.item DESC LIMIT 1";
        Ok(self.entries_where(rest, params![folder, name])?.pop())
    }

    /// Returns the readable entries of a folder whose names follow `after`, in the order of their names.
    pub fn readable_entries_in(
        &self,
        folder: Seq,
        after: &str,
        moment: Moment,
        limit: u32,
    ) -> Result<Vec<StoredEntry>> {
        let rest = format!(
            "e.folder = ?3 AND e.name > ?4 AND {} AND {IS_WHOLE} AND {} ORDER BY e.name LIMIT ?5",
            moment.condition(),
            self.read_condition(TypeClass::NotFile)
        );
        self.entries_where(&rest, params![self.reader.user, moment.value(), folder, after, limit])
    }

    /// Returns the generation with which each version of a file has begun, from the version after `after`.
    pub fn versions_of(&self, node: Seq, after: i64, limit: u32) -> Result<Vec<StoredEntry>> {
        let rest = format!(
            "e.item IN (SELECT min(item) FROM entries WHERE node = ?1 AND version > ?2 GROUP BY version) \
             AND {IS_WHOLE} ORDER BY e.item LIMIT ?3"
        );
        self.entries_where(&rest, params![node, after, limit])
    }

    /// Returns the readable entries in the trash, newest first, from the generation before `before`.
    pub fn readable_deleted_entries(&self, before: Seq, limit: u32) -> Result<Vec<StoredEntry>> {
        let rest = format!(
            "e.state = 1 AND e.successor IS NULL AND e.item < ?2 AND {IS_WHOLE} AND {} ORDER BY e.item DESC LIMIT ?3",
            self.read_condition(TypeClass::NotFile)
        );
        self.entries_where(&rest, params![self.reader.user, before, limit])
    }

    /// Returns the readable entries that have a Permission of their own, from the node after `after`.
    pub fn readable_entries_with_own_access(&self, after: Seq, limit: u32) -> Result<Vec<StoredEntry>> {
        let rest = format!(
            "NOT e.inherits AND e.successor IS NULL AND e.state = 0 AND e.node > ?2 AND {IS_WHOLE} AND {} \
             ORDER BY e.node LIMIT ?3",
            self.read_condition(TypeClass::NotFile)
        );
        self.entries_where(&rest, params![self.reader.user, after, limit])
    }

    /// Returns the row number of the newest generation. Other nodes may yet commit lower ones.
    pub fn newest_entry(&self) -> Result<Seq> {
        Ok(self.value("SELECT IFNULL(max(item), 0) FROM entries", params![])?.unwrap_or_default())
    }

    /// Whether [`Self::present`] may have to wait for other nodes.
    pub fn may_wait_for_present(&self) -> bool {
        self.connection.postgres().is_some()
    }

    /// Returns the [`Moment::Mark`] of the present, and the cheapest way to read that moment in this job.
    ///
    /// On PostgreSQL, a job that only reads goes on with a newer snapshot, so this should come before its other reads.
    pub fn present(&self) -> Result<(Seq, Moment)> {
        let settled = match self.connection.postgres() {
            Some(postgres) => postgres.await_changes_of_folders()?,
            None => Seq::MAX,
        };
        let newest = self.newest_entry()?;
        Ok(if newest <= settled { (newest, Moment::Now) } else { (settled, Moment::Mark(settled)) })
    }

    pub(super) fn entries_where(&self, rest: &str, values: Values<'_>) -> Result<Vec<StoredEntry>> {
        self.list(&format!("SELECT {COLUMNS} FROM entries e {JOINS} WHERE {rest}"), values, StoredEntry::from_row)
    }
}

/// Looking at all that is below a folder.
impl Transaction<'_> {
    /// Adds up what the reader may read in each folder of a folder. The total with no name is that of the folder's own
    /// files. Each other one counts its folder too.
    pub fn readable_totals(&self, folder: Seq) -> Result<Vec<Total>> {
        let is_counted = format!(
            "e.state = 0 AND e.successor IS NULL AND {IS_WHOLE} AND {}",
            self.read_condition(TypeClass::NotFile)
        );
        let query = format!(
            "WITH RECURSIVE below (top, node, is_folder, size) AS (\
             SELECT CASE WHEN e.is_folder THEN e.name ELSE '' END, e.node, e.is_folder, e.size \
             FROM entries e CROSS JOIN items a ON a.seq = e.item WHERE e.folder = ?2 AND {is_counted} UNION ALL \
             SELECT b.top, e.node, e.is_folder, e.size FROM below b CROSS JOIN entries e ON e.folder = b.node \
             CROSS JOIN items a ON a.seq = e.item WHERE b.is_folder AND {is_counted}) \
             SELECT top, count(*) FILTER (WHERE NOT is_folder), count(*) FILTER (WHERE is_folder), \
             CAST(sum(size) AS BIGINT) FROM below GROUP BY top ORDER BY top"
        );
        self.list(&query, params![self.reader.user, folder], |row| {
            Ok(Total { name: row.get(0)?, files: row.get(1)?, folders: row.get(2)?, bytes: row.get(3)? })
        })
    }

    /// Returns how far the paths below a folder reach. It counts what is in the trash, which may come back.
    pub fn reach_below(&self, folder: Seq) -> Result<Reach> {
        let query = "WITH RECURSIVE below (node, is_folder, names, bytes) AS (SELECT ?1, TRUE, 0, 0 UNION ALL \
                     SELECT e.node, e.is_folder, b.names + 1, b.bytes + 1 + octet_length(e.name) FROM below b \
                     CROSS JOIN entries e ON e.folder = b.node WHERE b.is_folder AND e.successor IS NULL) \
                     SELECT max(names), max(bytes) FROM below";
        let reach = self.row(query, params![folder], |row| Ok(Reach { names: row.get(0)?, bytes: row.get(1)? }))?;
        Ok(reach.unwrap_or(Reach { names: 0, bytes: 0 }))
    }

    /// Returns the Permissions that entries below a folder have of their own, whether or not those are in the trash.
    pub fn own_permissions_below(&self, folder: Seq) -> Result<Vec<Seq>> {
        let query = "WITH RECURSIVE below (node, item, is_folder, inherits) AS \
                     (SELECT ?1, CAST(0 AS BIGINT), TRUE, TRUE UNION ALL \
                     SELECT e.node, e.item, e.is_folder, e.inherits FROM below b \
                     CROSS JOIN entries e ON e.folder = b.node WHERE b.is_folder AND e.successor IS NULL) \
                     SELECT DISTINCT a.permission FROM below b CROSS JOIN items a ON a.seq = b.item \
                     WHERE NOT b.inherits AND a.permission IS NOT NULL";
        self.column(query, params![folder])
    }
}
