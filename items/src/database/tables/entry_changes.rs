//! Changing the index of the files and folders, which `entries` reads.

use chunkvault_wire::time::Timestamp;

use super::entries::{EntryState, StoredEntry};
use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::Seq;

/// The setting with the seconds for which the server has run while something was in the folders' trash.
const TRASH_CLOCK: &str = "trash_clock";

impl Transaction<'_> {
    /// Stores the row of a generation whose item has just been stored. It takes over from `previous`.
    pub fn insert_entry(&self, entry: &StoredEntry, previous: Option<Seq>) -> Result<()> {
        let since = entry.since.nanos();
        if let Some(previous) = previous {
            let statement = "UPDATE entries SET successor = ?2, until_nanos = ?3 WHERE item = ?1";
            self.execute(statement, params![previous, entry.item, since])?;
        }
        let trash_clock = if entry.state == EntryState::Present { None } else { Some(self.trash_clock()?) };
        let statement = "INSERT INTO entries (item, node, folder, name, state, is_folder, since_nanos, version, size, \
                         modified_nanos, executable, stamp, inherits, trash_clock) \
                         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14)";
        let values = params![
            entry.item,
            entry.node,
            entry.folder,
            entry.name,
            entry.state as u8,
            entry.is_folder,
            since,
            entry.version,
            entry.size,
            entry.attributes.modified.map(Timestamp::nanos),
            entry.attributes.executable,
            entry.attributes.stamp,
            entry.inherits,
            trash_clock
        ];
        self.execute(statement, values)
    }

    /// Sets a generation's stamp, which is no part of its history.
    pub fn set_stamp(&self, generation: Seq, stamp: Option<&str>) -> Result<()> {
        self.execute("UPDATE entries SET stamp = ?2 WHERE item = ?1", params![generation, stamp])
    }

    /// Gives a Permission to all generations of a node, and of each entry below that inherits from it.
    pub fn set_entry_access(&self, node: Seq, permission: Option<Seq>, inherits: bool) -> Result<()> {
        let generations = "WITH RECURSIVE heirs (node) AS (SELECT ?1 UNION ALL SELECT e.node FROM heirs h \
                           CROSS JOIN entries e ON e.folder = h.node WHERE e.successor IS NULL AND e.inherits) \
                           SELECT e.item FROM heirs h CROSS JOIN entries e ON e.node = h.node";
        self.rehearse(generations, params![node])?;
        let statement = format!("UPDATE items SET permission = ?2 WHERE seq IN ({generations})");
        self.execute(&statement, params![node, permission])?;
        self.execute("UPDATE entries SET inherits = ?2 WHERE node = ?1 AND successor IS NULL", params![node, inherits])
    }

    /// Whether any entry is in the trash.
    pub fn has_deleted_entries(&self) -> Result<bool> {
        self.has_rows("SELECT item FROM entries WHERE state = 1 AND successor IS NULL LIMIT 1", params![])
    }

    /// Returns the clock by which the trash grows old, in seconds.
    pub fn trash_clock(&self) -> Result<u64> {
        Ok(self.number_setting(TRASH_CLOCK)?.unwrap_or_default())
    }

    /// Sets that clock, and marks the entries that are then older than `keep_seconds`.
    pub fn age_deleted_entries(&self, clock: u64, keep_seconds: u64) -> Result<()> {
        self.set_setting(TRASH_CLOCK, clock.to_string().as_bytes())?;
        let expired = "state = 1 AND successor IS NULL AND ?1 - trash_clock > ?2";
        self.rehearse(&format!("SELECT item FROM entries WHERE {expired}"), params![clock, keep_seconds])?;
        self.execute(&format!("UPDATE entries SET state = 2 WHERE {expired}"), params![clock, keep_seconds])
    }

    /// Marks an entry's current generation for removal.
    pub fn mark_purged(&self, generation: Seq) -> Result<()> {
        self.execute("UPDATE entries SET state = 2 WHERE item = ?1", params![generation])
    }

    /// Marks every entry in the trash for removal, and returns their number.
    pub fn mark_all_purged(&self) -> Result<u64> {
        let count = self.value("SELECT count(*) FROM entries WHERE state = 1 AND successor IS NULL", params![])?;
        self.execute("UPDATE entries SET state = 2 WHERE state = 1 AND successor IS NULL", params![])?;
        Ok(count.unwrap_or_default())
    }

    /// Returns some of the entries that are marked for removal.
    pub fn purged_entries(&self, limit: u32) -> Result<Vec<StoredEntry>> {
        self.entries_where("e.state = 2 LIMIT ?1", params![limit])
    }

    /// Deletes the rows and the share links of a node, and marks all that it holds for removal. Its items stay.
    pub fn delete_node(&self, node: Seq) -> Result<()> {
        self.rehearse("SELECT item FROM entries WHERE folder = ?1 OR node = ?1", params![node])?;
        self.execute("UPDATE entries SET state = 2 WHERE folder = ?1 AND successor IS NULL", params![node])?;
        self.execute("DELETE FROM entries WHERE node = ?1", params![node])?;
        self.execute("DELETE FROM share_links WHERE node = ?1", params![node])
    }
}
