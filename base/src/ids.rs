//! Identifiers and digests, all written as fixed-width hex.

use std::fmt::{self, Write};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("must be {digits} hex digits")]
pub struct BadId {
    digits: usize,
}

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
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

hex_id!(
    /// Chosen by the client.
    FileId(u128), "{:032X}"
);
hex_id!(VaultId(u128), "{:032X}");
hex_id!(
    /// The owning node (32 bits), the second it began (32 bits), then 64 random bits.
    TransactionId(u128), "{:032x}"
);
hex_id!(NodeId(u32), "{:08x}");
hex_id!(
    /// One attempt at a file's bytes. It names the staging file and makes the blob's key unique.
    BlobId(u64), "{:016x}"
);
hex_id!(Xxh3(u128), "{:032x}");
hex_id!(Md5(u128), "{:032X}");

impl FileId {
    /// Which of the store's 256 folders of each kind the file is in.
    pub fn shard(self) -> u8 {
        (self.0 >> 120) as u8
    }
}

impl TransactionId {
    pub fn new(node: NodeId, unix_seconds: u64, random: u64) -> Self {
        Self(u128::from(node.0) << 96 | u128::from(unix_seconds as u32) << 64 | u128::from(random))
    }

    pub fn node(self) -> NodeId {
        NodeId((self.0 >> 96) as u32)
    }
}

/// A database name as it appears in keys: lower-case, since clients vary the case, and with
/// every byte that could mean something in a path written as `~xx`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Database(Arc<str>);

impl Database {
    pub fn named(name: &str) -> Self {
        let mut key = String::new();
        for byte in name.to_lowercase().bytes() {
            match byte {
                b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' => key.push(byte.into()),
                _ => _ = write!(key, "~{byte:02x}"),
            }
        }
        Self(if key.is_empty() { "~".into() } else { key.into() })
    }

    /// The lower-case name that this key stands for.
    pub fn name(&self) -> String {
        let mut pieces = self.0.split('~');
        let mut name = pieces.next().unwrap_or_default().as_bytes().to_vec();
        for (code, rest) in pieces.filter_map(|piece| piece.split_at_checked(2)) {
            name.extend(u8::from_str_radix(code, 16));
            name.extend(rest.bytes());
        }
        String::from_utf8_lossy(&name).into_owned()
    }
}

impl TryFrom<String> for Database {
    type Error = &'static str;

    fn try_from(key: String) -> Result<Self, Self::Error> {
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'~');
        match !key.is_empty() && key.bytes().all(allowed) {
            true => Ok(Self(key.into())),
            false => Err("not a database key"),
        }
    }
}

impl fmt::Display for Database {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// What a stored file is known by.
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
