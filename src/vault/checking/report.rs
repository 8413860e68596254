//! What a check has found.

use std::collections::BTreeMap;

use chunkvault_base::{Database, FileId, FileKey};
use serde::{Deserialize, Serialize};

const MAX_LISTED_OF_A_KIND: u64 = 10_000;

/// What is wrong with a file, or what a repair has done to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// A manifest without its bytes.
    Missing,
    /// Bytes that differ from their manifest, or a manifest that cannot be read.
    Damaged,
    /// A File that is Located here, with nothing in the store.
    NoBytes,
    /// Bytes that no File confirms.
    Orphaned,
    /// Bytes whose commit has had no clear answer yet.
    InDoubt,
    /// `--repair` has moved it to the trash.
    Trashed,
    /// `--repair` has given a File its bytes or its Located row back.
    Restored,
}

impl Kind {
    /// Whether a File cannot be read from this vault because of it.
    pub fn is_loss(self) -> bool {
        matches!(self, Self::Missing | Self::Damaged | Self::NoBytes)
    }

    /// A finding of this kind about one file.
    pub(super) fn of(self, key: &FileKey, detail: String) -> Finding {
        Finding { kind: self, database: key.database.clone(), id: key.id, detail }
    }
}

/// One thing that a check has to say about one file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Kind,
    pub database: Database,
    pub id: FileId,
    pub detail: String,
}

/// The result of a whole check.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    pub files: u64,
    pub bytes: u64,
    /// Without a service account the item server cannot be asked, and only the store is checked.
    pub asked_item_server: bool,
    pub counts: BTreeMap<Kind, u64>,
    /// The first of each kind.
    pub findings: Vec<Finding>,
}

/// The result for one id.
#[derive(Default)]
pub(super) struct Examined {
    /// The size of the id's file, if the store claims one.
    pub size: Option<u64>,
    pub findings: Vec<Finding>,
}

impl Report {
    /// How many findings are losses.
    pub fn losses(&self) -> u64 {
        self.counts.iter().filter(|(kind, _)| kind.is_loss()).map(|(_, count)| count).sum()
    }

    /// Whether a repair has moved this file to the trash.
    pub fn has_trashed(&self, id: FileId) -> bool {
        self.findings.iter().any(|finding| finding.id == id && finding.kind == Kind::Trashed)
    }

    pub(super) fn add(&mut self, examined: Examined) {
        if let Some(size) = examined.size {
            self.files += 1;
            self.bytes += size;
        }
        for finding in examined.findings {
            let count = self.counts.entry(finding.kind).or_default();
            *count += 1;
            if *count <= MAX_LISTED_OF_A_KIND {
                self.findings.push(finding);
            }
        }
    }
}

impl Examined {
    pub fn has_loss(&self) -> bool {
        self.findings.iter().any(|finding| finding.kind.is_loss())
    }

    pub fn is_restored(&self) -> bool {
        self.findings.iter().any(|finding| finding.kind == Kind::Restored)
    }
}
