//! Changes to the journal's records, and how a value is encoded.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// sled puts large pages in blob files that it never syncs, so values stay small.
const MAX_VALUE_BYTES: usize = 4000;

/// A change to one record.
pub(super) struct Change {
    pub key: String,
    /// The new value as JSON, or `None` to delete the record.
    pub value: Option<Vec<u8>>,
}

impl Change {
    /// Appends the change as a log holds it: the key, then a tab and the value unless it is a deletion, and a line
    /// break.
    pub fn write_line(&self, lines: &mut Vec<u8>) {
        lines.extend_from_slice(self.key.as_bytes());
        if let Some(value) = &self.value {
            lines.push(b'\t');
            lines.extend_from_slice(value);
        }
        lines.push(b'\n');
    }

    /// Reads such a line, without its line break.
    pub fn from_line(line: &str) -> Self {
        match line.split_once('\t') {
            Some((key, value)) => Self { key: key.into(), value: Some(value.into()) },
            None => Self { key: line.into(), value: None },
        }
    }
}

/// The latest change to each of a number of keys. As in a [`Change`], `None` is a deletion.
pub(super) type Changes = BTreeMap<String, Option<Vec<u8>>>;

/// Changes that land together or not at all.
#[derive(Default)]
pub struct Batch {
    changes: Vec<Change>,
    /// Set if a record could not be added. Writing the batch then fails with this error.
    fault: Option<Error>,
}

impl Batch {
    /// Adds or replaces a record. If the value is too long, or the key has a tab or a line break, writing the batch
    /// will fail.
    pub fn put(self, key: String, value: &impl Serialize) -> Self {
        self.put_json(key, serde_json::to_vec(value))
    }

    fn put_json(mut self, key: String, json: serde_json::Result<Vec<u8>>) -> Self {
        // The log separates keys from values, and changes from each other, by these two.
        let is_key_usable = !key.contains(['\t', '\n']);
        match json {
            Ok(json) if is_key_usable && json.len() <= MAX_VALUE_BYTES => {
                self.changes.push(Change { key, value: Some(json) });
            }
            _ => self.fault = Some(Error::Journal(format!("the record {key:?} is too long, or its key is unusable"))),
        }
        self
    }

    /// Deletes a record, which need not exist.
    pub fn delete(mut self, key: String) -> Self {
        self.changes.push(Change { key, value: None });
        self
    }

    /// Appends a line for each change, as a log holds it.
    pub(crate) fn write_lines(&self, lines: &mut Vec<u8>) {
        for change in &self.changes {
            change.write_line(lines);
        }
    }

    /// Adds the change that one such line stands for.
    pub(crate) fn with_line(mut self, line: &str) -> Self {
        self.changes.push(Change::from_line(line));
        self
    }

    /// Fails if one of the batch's records could not be added.
    pub(crate) fn require_valid(&self) -> Result<()> {
        match &self.fault {
            Some(fault) => Err(fault.clone()),
            None => Ok(()),
        }
    }

    /// Returns how many puts and deletions the batch has.
    pub(super) fn change_count(&self) -> usize {
        self.changes.len()
    }

    /// Returns the changes in the order in which they were added.
    pub(super) fn into_changes(self) -> Vec<Change> {
        self.changes
    }
}

/// Parses a record's value. The key is only for the error message.
pub(super) fn decode<T: DeserializeOwned>(key: &str, value: &[u8]) -> Result<T> {
    serde_json::from_slice(value).map_err(|error| Error::Journal(format!("record {key} is unreadable: {error}")))
}
