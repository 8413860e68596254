//! How a record of the store is written: as one line of JSON that begins with its format, and may end with a check.
//!
//! ```text
//! {"format":2, ...the record's own members... ,"check":"<XXH3-64 of all before the comma>"}
//! ```

use object_store::path::Path;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Error, FORMAT, Result};

/// The members that any record may have, whatever its type.
#[derive(Deserialize)]
pub struct Version {
    pub format: u32,
    check: Option<IgnoredAny>,
}

#[derive(Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    record: T,
}

/// Writes a record in today's format, without a check.
pub fn encode(record: &impl Serialize) -> Result<Vec<u8>> {
    let json = serde_json::to_vec(&Versioned { format: FORMAT, record });
    let mut text = json.map_err(|error| Error::Damaged(format!("cannot write a record: {error}")))?;
    text.push(b'\n');
    Ok(text)
}

/// Writes a record whose last member is a hash of all that comes before it.
///
/// This is for the records that decide what becomes of a file, where one flipped bit could say something else that
/// makes sense.
pub fn encode_with_check(record: &impl Serialize) -> Result<Vec<u8>> {
    encode(record).map(add_check)
}

/// Parses a record. It refuses one that differs from its check, or has a newer format. `path` is only for errors.
pub fn decode<T: DeserializeOwned>(path: &Path, text: &[u8]) -> Result<T> {
    require_intact_and_known(path, text)?;
    serde_json::from_slice(text).map_err(|error| unreadable(path, &error))
}

fn require_intact_and_known(path: &Path, text: &[u8]) -> Result<()> {
    let version: Version = serde_json::from_slice(text).map_err(|error| unreadable(path, &error))?;
    if version.check.is_some() && !matches_its_check(text) {
        return Err(Error::Damaged(format!("{path} differs from its own check")));
    }
    if version.format > FORMAT {
        return Err(Error::NewerFormat { what: format!("the store's {path}"), found: version.format });
    }
    Ok(())
}

fn unreadable(path: &Path, error: &serde_json::Error) -> Error {
    Error::Damaged(format!("{path} is unreadable: {error}"))
}

fn add_check(mut text: Vec<u8>) -> Vec<u8> {
    text.truncate(text.len() - "}\n".len());
    let ending = ending_after(&text);
    text.extend(ending.bytes());
    text.push(b'\n');
    text
}

fn matches_its_check(text: &[u8]) -> bool {
    let text = text.trim_ascii_end();
    // Every ending has the same length.
    let ending_bytes = ending_after(b"").len();
    let (checked, ending) = text.split_at(text.len().saturating_sub(ending_bytes));
    ending == ending_after(checked).as_bytes()
}

/// Returns the check of this text as a last member, with the brace that closes the record.
fn ending_after(checked: &[u8]) -> String {
    format!(",\"check\":\"{:016x}\"}}", xxh3_64(checked))
}

#[cfg(test)]
mod tests {
    use chunkvault_base::BlobId;

    use super::*;
    use crate::store::Stamp;

    #[test]
    fn no_flipped_bit_makes_a_checked_record_say_something_else() {
        let record = Stamp { clock: BlobId(7), seconds: 1_800_000_000 };
        let text = encode_with_check(&record).unwrap();
        let path = Path::from("record");
        assert_eq!(decode::<Stamp>(&path, &text).unwrap(), record);
        for bit in 0..8 * text.len() {
            let mut flipped = text.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            match decode::<Stamp>(&path, &flipped) {
                Ok(read) => assert_eq!(read, record),
                Err(error) => assert!(matches!(error, Error::Damaged(_)), "{error}"),
            }
        }
    }
}
