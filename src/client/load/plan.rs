//! What load to make: how large the files are, how fast they come, and when to stop.

use std::time::Duration;

use rand::seq::IndexedRandom;

/// A file size in a mix of sizes. It is chosen in proportion to its weight.
#[derive(Clone)]
pub struct WeightedSize {
    pub bytes: u64,
    pub weight: u32,
}

/// The load that one run puts on a vault.
pub struct Plan {
    pub sizes: Vec<WeightedSize>,
    pub files_per_transaction: usize,
    pub chunk_bytes: u64,
    /// How many transactions may be under way at one time.
    pub connections: usize,
    /// No transaction starts after this long.
    pub duration: Option<Duration>,
    pub max_transactions: Option<u64>,
    /// With none the loop is closed: each connection starts a transaction as soon as its last one has ended.
    pub transactions_per_second: Option<f64>,
    pub sends_last_chunk_first: bool,
    pub sends_checksums: bool,
    /// One transaction in this many is read back. With zero, none is.
    pub verify_every: u64,
    /// Whether each file is deleted after its commit.
    pub deletes_files: bool,
}

impl Plan {
    /// Draws the size of a file from the mix.
    pub(super) fn random_size(&self) -> u64 {
        let chosen = self.sizes.choose_weighted(&mut rand::rng(), |size| size.weight);
        chosen.map_or(0, |size| size.bytes)
    }

    /// Returns the length of the longest chunk that any file of the mix has.
    pub(super) fn longest_chunk_bytes(&self) -> u64 {
        let largest_file_bytes = self.sizes.iter().map(|size| size.bytes).max().unwrap_or(0);
        largest_file_bytes.min(self.chunk_bytes)
    }

    /// Tells whether the files of the transaction with this number are read back.
    pub(super) fn verifies(&self, number: u64) -> bool {
        number.checked_rem(self.verify_every) == Some(0)
    }
}
