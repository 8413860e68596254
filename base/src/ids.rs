//! What things are known by: ids and digests, written as fixed-width hex, and the keys of databases and files.

use std::fmt::{self, Write};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The error for a text that is not an id or a digest of the expected length.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("must be {digits} hex digits")]
pub struct BadId {
    digits: usize,
}

/// Defines a number that is parsed from hex of either case, and is shown and serialised in `$format`.
macro_rules! hex_id {
    ($(#[$doc:meta])* $name:ident($int:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub $int);

        impl FromStr for $name {
            type Err = BadId;

            fn from_str(text: &str) -> Result<Self, BadId> {
                let digits = size_of::<$int>() * 2;
                // `from_str_radix` alone would take a sign.
                if text.len() != digits || !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
                    return Err(BadId { digits });
                }
                <$int>::from_str_radix(text, 16).map(Self).map_err(|_| BadId { digits })
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(out, $format, self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, out)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = String::deserialize(deserializer)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

hex_id!(
    /// The id of a File item and of its stored bytes. The client chooses it.
    FileId(u128), "{:032X}"
);
hex_id!(
    /// The id of a vault, as the item server knows it. All nodes of one vault share it.
    VaultId(u128), "{:032X}"
);
hex_id!(
    /// The id of an upload transaction. It holds the owning node (32 bits), the second at which the transaction began
    /// (32 bits), and then 64 random bits.
    TransactionId(u128), "{:032x}"
);
hex_id!(
    /// The id of a node, which is one process with a data folder of its own.
    NodeId(u32), "{:08x}"
);
hex_id!(
    /// The id of one attempt to store a file's bytes. It names the staging file and makes the blob's key unique.
    BlobId(u64), "{:016x}"
);
hex_id!(
    /// The XXH3-128 digest of a whole file, by which the vault notices damage.
    Xxh3(u128), "{:032x}"
);
hex_id!(
    /// An MD5 digest, which is the checksum that a File item carries.
    Md5(u128), "{:032X}"
);

impl FileId {
    /// How many of an id's bits follow those of its shard.
    pub const BITS_AFTER_SHARD: u32 = 120;

    /// Returns the id's first byte, which says in which of the store's 256 folders of each kind the file is.
    pub fn shard(self) -> u8 {
        (self.0 >> Self::BITS_AFTER_SHARD) as u8
    }
}

impl TransactionId {
    const NODE_SHIFT_BITS: u32 = 96;
    const TIME_SHIFT_BITS: u32 = 64;

    /// Makes the id of a transaction that `node` begins at this time.
    pub fn new(node: NodeId, unix_seconds: u64, random: u64) -> Self {
        let node_bits = u128::from(node.0) << Self::NODE_SHIFT_BITS;
        let time_bits = u128::from(unix_seconds as u32) << Self::TIME_SHIFT_BITS;
        Self(node_bits | time_bits | u128::from(random))
    }

    /// Returns the node that owns the transaction.
    pub fn node(self) -> NodeId {
        NodeId((self.0 >> Self::NODE_SHIFT_BITS) as u32)
    }
}

/// A database name as it appears in keys: lower-case, since clients vary the case, and with
/// every byte that could mean something in a path written as `~xx`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Database(Arc<str>);

/// Begins the two hex digits of an escaped byte. On its own, it is the key of the empty name.
const ESCAPE: char = '~';

/// Returns whether a byte of a database's name stands for itself in the key.
fn is_plain(byte: u8) -> bool {
    matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-')
}

impl Database {
    /// Makes the key for a name as a client or an operator writes it.
    pub fn named(name: &str) -> Self {
        let mut key = String::new();
        for byte in name.to_lowercase().bytes() {
            if is_plain(byte) {
                key.push(byte.into());
            } else {
                _ = write!(key, "{ESCAPE}{byte:02x}");
            }
        }
        if key.is_empty() {
            key.push(ESCAPE);
        }
        Self(key.into())
    }

    /// Returns the lower-case name that this key stands for.
    pub fn name(&self) -> String {
        let mut pieces = self.0.split(ESCAPE);
        let mut name = pieces.next().unwrap_or_default().as_bytes().to_vec();
        for piece in pieces {
            let Some((hex_digits, plain)) = piece.split_at_checked(2) else { continue };
            if let Ok(escaped) = u8::from_str_radix(hex_digits, 16) {
                name.push(escaped);
            }
            name.extend(plain.bytes());
        }
        String::from_utf8_lossy(&name).into_owned()
    }
}

impl TryFrom<String> for Database {
    type Error = &'static str;

    /// Accepts a text that is a key already, such as the name of a folder in the store.
    fn try_from(key: String) -> Result<Self, Self::Error> {
        let is_allowed = |byte| is_plain(byte) || char::from(byte) == ESCAPE;
        if key.is_empty() || !key.bytes().all(is_allowed) {
            return Err("not a database key");
        }
        Ok(Self(key.into()))
    }
}

impl fmt::Display for Database {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// What a stored file is known by. An id is unique only within its database.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileKey {
    pub database: Database,
    pub id: FileId,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_take_any_case_and_nothing_but_hex() {
        let id: FileId = "00aa11bb22cc33dd44ee55ff66778899".parse().unwrap();
        assert_eq!(id.to_string(), "00AA11BB22CC33DD44EE55FF66778899");
        assert!("+0aa11bb22cc33dd44ee55ff66778899".parse::<FileId>().is_err());
        assert!("aa".parse::<FileId>().is_err());
    }

    #[test]
    fn database_names_cannot_leave_their_folder() {
        assert_eq!(Database::named("../Ü x").to_string(), "~2e~2e~2f~c3~bc~20x");
        assert_eq!(Database::named("../Ü x").name(), "../ü x");
        assert_eq!(Database::named("PLM"), Database::named("plm"));
        assert!(Database::try_from("a/b".to_string()).is_err());
    }
}
