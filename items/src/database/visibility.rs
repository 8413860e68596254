//! Who may read what. It is decided in SQL, so that no filter, count or page can leak.
//!
//! - An admin reads everything.
//! - An item that has a Permission is read only by those to whom that gives `can_get`.
//! - A relationship row is read only by those who may also read every source above it.
//! - A File is read by its creator, and by whoever may read an item that it is attached to. A File that was never
//!   attached is read by everyone, unless it was uploaded as private or the server makes all such Files private. Its
//!   own Permission, if it has one, applies on top.
//! - A Located row is read with its File. A vault reads every File.
//!
//! Each function returns a condition on the row with the given alias. The reader's row number is `?1`.
//! No argument is ever a caller's text.
//!
//! SQLite skips the needless side of an AND or an OR only in a WHERE or a WHEN, so conditions stand only there.

use std::sync::{LazyLock, OnceLock};

use crate::item::Seq;
use crate::item::names::{FILE, LOCATED, USER};

/// A condition that always holds. It names `?1`, since the statement is given a value for that.
const ALWAYS: &str = "?1 IS NOT NULL";

/// All that the database needs to know of a caller to tell what they may read.
#[derive(Debug, Clone, Copy)]
pub struct Reader {
    pub user: Seq,
    pub role: Role,
    /// Whether a File that was never attached, and has no Permission, is kept from all but its creator.
    pub unattached_files_are_private: bool,
}

/// How much of the rules applies to a reader.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Reads every item.
    Admin,
    /// Reads every File, and other items as a user does.
    Vault,
    /// Is bound by all of them.
    User,
}

/// A right that an Access row can give.
#[derive(Debug, Clone, Copy)]
pub enum AccessFlag {
    Get,
    Update,
    Delete,
    ChangeAccess,
}

impl AccessFlag {
    fn property(self) -> &'static str {
        match self {
            Self::Get => "can_get",
            Self::Update => "can_update",
            Self::Delete => "can_delete",
            Self::ChangeAccess => "can_change_access",
        }
    }
}

/// What is known of an item's type when a statement is written. Knowing more keeps the statement short.
#[derive(Debug, Clone, Copy)]
pub enum TypeClass {
    Unknown,
    FileOrLocated,
    /// A User, which is never a relationship row.
    User,
    /// Anything but a File or a Located row.
    NotFile,
}

impl TypeClass {
    /// Returns the narrowest class of a type.
    pub fn of(kind: &str) -> Self {
        match kind {
            FILE | LOCATED => Self::FileOrLocated,
            USER => Self::User,
            _ => Self::NotFile,
        }
    }

    /// Returns a class that has each of the types.
    pub fn of_all(kinds: &[String]) -> Self {
        match kinds {
            [kind] => Self::of(kind),
            _ => Self::Unknown,
        }
    }
}

/// Returns the condition that the Permission has an Access row which gives this flag to the reader, or to an
/// Identity that they belong to.
pub fn grants(permission: &str, flag: AccessFlag) -> String {
    let flag = flag.property();
    format!(
        "EXISTS (SELECT 1 FROM memberships m CROSS JOIN items g INDEXED BY access_rows WHERE m.user = ?1 \
         AND g.source = {permission} AND g.related = m.identity AND g.type = 'Access' \
         AND CAST(g.props ->> '$.{flag}' AS TEXT) IN ('1', 'true'))"
    )
}

/// Returns the condition that the item has no Permission, or one that gives the reader this flag.
fn permits(item: &str, flag: AccessFlag) -> String {
    let is_granted = grants(&format!("{item}.permission"), flag);
    format!("({item}.permission IS NULL OR {is_granted})")
}

/// Returns the condition that every row between this row and its root permits the flag.
///
/// The chain is walked only if some row of the root has a Permission, since a chain can be as long as anyone likes.
pub fn rows_above_permit(row: &str, flag: AccessFlag) -> String {
    let guarded_rows =
        format!("SELECT 1 FROM items INDEXED BY guarded_rows WHERE root = {row}.root AND permission IS NOT NULL");
    let rows_above = format!(
        "WITH RECURSIVE above (source, permission) AS (SELECT {row}.source, CAST(NULL AS BIGINT) UNION ALL \
         SELECT s.source, s.permission FROM above CROSS JOIN items s ON s.seq = above.source AND s.root IS NOT NULL)"
    );
    let refusing_rows = format!("{rows_above} SELECT 1 FROM above WHERE NOT {}", permits("above", flag));
    format!("({row}.source = {row}.root OR NOT EXISTS ({guarded_rows}) OR NOT EXISTS ({refusing_rows}))")
}

/// Returns the condition that the item, and every source above it, permits reading. That is the whole rule for
/// anything but a File and its Located rows.
fn item_and_sources_permit(item: &str) -> String {
    let item_permits = permits(item, AccessFlag::Get);
    let root_permits =
        format!("EXISTS (SELECT 1 FROM items r WHERE r.seq = {item}.root AND {})", permits("r", AccessFlag::Get));
    let rows_permit = rows_above_permit(item, AccessFlag::Get);
    format!("({item_permits} AND ({item}.root IS NULL OR {root_permits} AND {rows_permit}))")
}

impl Reader {
    /// Returns the condition that the reader may read the item.
    pub(super) fn may_read(&self, item: &str, class: TypeClass) -> String {
        if self.role == Role::Admin {
            return ALWAYS.into();
        }
        let condition = match class {
            TypeClass::FileOrLocated => self.may_read_file_or_located(item),
            TypeClass::User => permits(item, AccessFlag::Get),
            TypeClass::NotFile => item_and_sources_permit(item),
            TypeClass::Unknown => {
                let is_file = format!("{item}.type IN ('File', 'Located')");
                let as_file = self.may_read_file_or_located(item);
                let as_other = item_and_sources_permit(item);
                format!("{is_file} AND {as_file} OR NOT {is_file} AND {as_other}")
            }
        };
        // The CASE keeps the planner from searching for indexes that might answer each OR.
        format!("CASE WHEN {condition} THEN TRUE ELSE FALSE END")
    }

    fn may_read_file_or_located(&self, item: &str) -> String {
        if self.role == Role::Vault {
            return ALWAYS.into();
        }
        let is_readable = self.user_may_read_file("f");
        format!("EXISTS (SELECT 1 FROM items f WHERE f.seq = IFNULL({item}.root, {item}.seq) AND {is_readable})")
    }

    /// Returns the condition that the user `?1` may read the File, leaving aside that they may be an admin or a vault.
    pub(super) fn user_may_read_file(&self, file: &str) -> String {
        let is_readable_holder = format!("h.type NOT IN ('File', 'Located') AND {}", item_and_sources_permit("h"));
        let holders_by_row =
            format!("SELECT 1 FROM items h WHERE h.related = {file}.seq AND h.related_grants AND {is_readable_holder}");
        let holders_by_link = format!(
            "SELECT 1 FROM links k CROSS JOIN items h ON h.seq = k.item \
             WHERE k.target = {file}.seq AND k.grants AND {is_readable_holder}"
        );
        let is_passed_on = format!("{file}.held AND (EXISTS ({holders_by_row}) OR EXISTS ({holders_by_link}))");

        let is_open_while_unattached = if self.unattached_files_are_private {
            // Whoever gave it a Permission has said who should read it.
            format!("{file}.permission IS NOT NULL")
        } else {
            "TRUE".into()
        };
        let is_open = format!("NOT {file}.held AND {is_open_while_unattached}");

        let file_permits = permits(file, AccessFlag::Get);
        format!("({file_permits} AND ({file}.created_by = ?1 OR {is_open} OR {is_passed_on}))")
    }
}

/// The conditions on the item `a` for one kind of reader, each written at its first use. Writing one costs as much as a
/// lookup by id.
#[derive(Default)]
struct WrittenConditions {
    unknown: OnceLock<String>,
    file_or_located: OnceLock<String>,
    not_file: OnceLock<String>,
}

/// Returns the condition that the reader may read the item `a`.
pub fn read_condition(reader: &Reader, class: TypeClass) -> &'static str {
    static BY_ROLE_AND_PRIVACY: LazyLock<[[WrittenConditions; 2]; 3]> = LazyLock::new(Default::default);

    // Every field is named, so that a new one cannot be forgotten here. The user is a parameter of the statement.
    let Reader { user: _, role, unattached_files_are_private } = *reader;
    let [admins, vaults, users] = &*BY_ROLE_AND_PRIVACY;
    let by_privacy = match role {
        Role::Admin => admins,
        Role::Vault => vaults,
        Role::User => users,
    };
    let written = &by_privacy[usize::from(unattached_files_are_private)];

    let write = |class| reader.may_read("a", class);
    match class {
        TypeClass::Unknown => written.unknown.get_or_init(|| write(class)),
        TypeClass::FileOrLocated => written.file_or_located.get_or_init(|| write(class)),
        // The wider condition does for a User too, but a User's shorter one would not do for the other types.
        TypeClass::User | TypeClass::NotFile => written.not_file.get_or_init(|| write(TypeClass::NotFile)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_reader_gets_the_condition_that_was_written_for_another_kind() {
        for (user, role) in [(1, Role::Admin), (2, Role::Vault), (3, Role::User), (4, Role::User)] {
            for unattached_files_are_private in [false, true] {
                let reader = Reader { user, role, unattached_files_are_private };
                for class in [TypeClass::Unknown, TypeClass::FileOrLocated, TypeClass::NotFile] {
                    assert_eq!(read_condition(&reader, class), reader.may_read("a", class));
                }
            }
        }
    }
}
