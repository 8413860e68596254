//! What load to make: how large the files are, how fast they come, and when to stop.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use bytesize::ByteSize;
use rand::seq::IndexedRandom;

use crate::client::transaction::Route;

/// A file size in a mix of sizes. It is chosen in proportion to its weight.
#[derive(Clone)]
pub struct WeightedSize {
    pub bytes: u64,
    pub weight: u32,
}

/// The load that one run puts on a vault.
pub struct Plan {
    pub route: Route,
    /// The share of the turns, from 0 to 1, that download a file and do not run a transaction. A read counts as a
    /// transaction in the number of connections, the limit and the rate.
    pub share_of_reads: f64,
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

    /// Tells whether the turn with this number is a read. The reads are spread evenly. The first turn is none, since
    /// there is nothing to read yet.
    pub(super) fn is_read(&self, number: u64) -> bool {
        let reads_before = |number: u64| (number as f64 * self.share_of_reads) as u64;
        number > 0 && reads_before(number + 1) > reads_before(number)
    }

    /// Tells whether the files of the transaction with this number are read back.
    pub(super) fn verifies(&self, number: u64) -> bool {
        number.checked_rem(self.verify_every) == Some(0)
    }
}

impl Display for Plan {
    /// Describes the load, in words that need no escaping.
    fn fmt(&self, text: &mut Formatter<'_>) -> fmt::Result {
        let describe = |WeightedSize { bytes, weight }: &WeightedSize| match self.sizes.len() {
            1 => ByteSize(*bytes).to_string(),
            _ => format!("{} (weight {weight})", ByteSize(*bytes)),
        };
        let sizes: Vec<_> = self.sizes.iter().map(describe).collect();
        let route = if self.route == Route::Soap { "SOAP" } else { "OData" };
        write!(text, "files of {}, {} in a transaction, by {route}", sizes.join(" and "), self.files_per_transaction)?;
        write!(text, ", on {} connections, with {}% reads", self.connections, (100.0 * self.share_of_reads) as f32)?;
        match self.transactions_per_second {
            Some(rate) => write!(text, ", at {rate} a second"),
            None => write!(text, ", as fast as possible"),
        }
    }
}
