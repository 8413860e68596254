//! What a check has been asked to do, and what it knows before it starts.

use std::collections::HashSet;

use chunkvault_base::{FileId, FileKey, NodeId};
use serde::{Deserialize, Serialize};

use crate::vault::background::Pace;

/// The flags of `chunkvault check`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CheckOptions {
    /// Reads every file against its digest.
    pub deep: bool,
    pub repair: bool,
    /// Files that the operator declares absent.
    pub ids: Vec<FileId>,
}

/// What stays the same through one database's check.
pub(super) struct Walk<'a> {
    pub options: &'a CheckOptions,
    /// Whether this vault has a service account for the database.
    pub can_ask: bool,
    /// Whether the item server shows every File, so that its silence is proof.
    pub is_built_in: bool,
    pub other_nodes: HashSet<NodeId>,
    pub pace: Option<&'a Pace>,
}

impl Walk<'_> {
    /// Whether the operator has named this file to `--repair`.
    pub fn names(&self, key: &FileKey) -> bool {
        self.options.repair && self.options.ids.contains(&key.id)
    }

    /// Whether `--repair` was given without ids, and so is for every file.
    pub fn repairs_all(&self) -> bool {
        self.options.repair && self.options.ids.is_empty()
    }

    /// Whether `--repair` covers this file, in either way.
    pub fn may_repair(&self, key: &FileKey) -> bool {
        self.names(key) || self.repairs_all()
    }
}
