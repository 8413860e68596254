//! Who may read what. It is decided in SQL, so that no filter, count or page can leak.
//!
//! Each function returns a condition on the row with the given alias. The reader's row number is `?1`.
//! No argument is ever a caller's text.
//!
//! SQLite skips the needless side of an AND or an OR only in a WHERE or a WHEN, so conditions stand only there.

use crate::model::{FILE, LOCATED, Session, USER};

/// The Permission has an Access row that gives the reader this flag.
pub fn grants(permission: &str, flag: &str) -> String {
    format!(
        "EXISTS (SELECT 1 FROM items g INDEXED BY access_rows WHERE g.source = {permission} AND g.related = ?1 \
         AND g.type = 'Access' AND CAST(g.props ->> '$.{flag}' AS TEXT) IN ('1', 'true'))"
    )
}

/// The item has no Permission, or one that gives the reader this flag.
fn permits(item: &str, flag: &str) -> String {
    format!("({item}.permission IS NULL OR {})", grants(&format!("{item}.permission"), flag))
}

/// Every row between this row and its root permits it. The chain is walked only if some row of the root has a
/// Permission, since a chain can be as long as anyone likes.
pub fn rows_above_permit(row: &str, flag: &str) -> String {
    format!(
        "({row}.source = {row}.root \
         OR NOT EXISTS (SELECT 1 FROM items INDEXED BY guarded_rows WHERE root = {row}.root AND permission IS NOT NULL) \
         OR NOT EXISTS (WITH RECURSIVE above (source, permission) AS (SELECT {row}.source, NULL UNION ALL \
         SELECT s.source, s.permission FROM above CROSS JOIN items s ON s.seq = above.source AND s.root IS NOT NULL) \
         SELECT 1 FROM above WHERE NOT {}))",
        permits("above", flag)
    )
}

/// For anything but a File and its Located rows: the item and every source above it must permit it.
fn item_is_readable(item: &str) -> String {
    let root = format!("EXISTS (SELECT 1 FROM items r WHERE r.seq = {item}.root AND {})", permits("r", "can_get"));
    let sources = format!("{item}.root IS NULL OR {root} AND {}", rows_above_permit(item, "can_get"));
    format!("({} AND ({sources}))", permits(item, "can_get"))
}

impl Session<'_> {
    /// For a File, and a reader who is neither an admin nor a vault.
    pub fn file_is_readable(&self, file: &str) -> String {
        let holder = format!("h.type NOT IN ('File', 'Located') AND {}", item_is_readable("h"));
        let by_row = format!("SELECT 1 FROM items h WHERE h.related = {file}.seq AND h.related_grants AND {holder}");
        let by_link = format!(
            "SELECT 1 FROM links k CROSS JOIN items h ON h.seq = k.item WHERE k.target = {file}.seq AND k.grants AND {holder}"
        );
        let unattached = match self.context.unattached_files_are_private {
            // Whoever gave it a Permission has said who should read it.
            true => format!("{file}.permission IS NOT NULL"),
            false => "1".into(),
        };
        let is_passed_on = format!("{file}.held AND (EXISTS ({by_row}) OR EXISTS ({by_link}))");
        format!(
            "({} AND ({file}.created_by = ?1 OR NOT {file}.held AND {unattached} OR {is_passed_on}))",
            permits(file, "can_get")
        )
    }

    /// As [`Self::is_readable`], for the item `a`. A large change asks this thousands of times.
    pub fn a_is_readable(&self, kind: Option<&str>) -> &str {
        let [of_any, of_file, of_other] = &self.read_conditions;
        let (known, kind) = match kind {
            None => (of_any, None),
            Some(FILE | LOCATED) => (of_file, kind),
            // The condition for a User is shorter, and would not do for the other types.
            Some(_) => (of_other, Some("Part")),
        };
        known.get_or_init(|| self.is_readable("a", kind))
    }

    /// The caller may read the item. Naming its type, where that is known, keeps the statement short.
    pub fn is_readable(&self, item: &str, kind: Option<&str>) -> String {
        let actor = &self.who.actor;
        if actor.is_admin {
            return "?1 IS NOT NULL".into();
        }
        let as_file = || match actor.vaults.is_empty() {
            true => {
                let is_readable = self.file_is_readable("f");
                format!(
                    "EXISTS (SELECT 1 FROM items f WHERE f.seq = IFNULL({item}.root, {item}.seq) AND {is_readable})"
                )
            }
            false => "?1 IS NOT NULL".into(),
        };
        let condition = match kind {
            Some(FILE | LOCATED) => as_file(),
            // A User is never a row.
            Some(USER) => permits(item, "can_get"),
            Some(_) => item_is_readable(item),
            None => {
                let is_file = format!("{item}.type IN ('File', 'Located')");
                format!("{is_file} AND {} OR NOT {is_file} AND {}", as_file(), item_is_readable(item))
            }
        };
        // The CASE keeps the planner from searching for indexes that might answer each OR.
        format!("CASE WHEN {condition} THEN 1 ELSE 0 END")
    }
}
